//! A terminal's status says what it has. It is sent what it lacks, and again, ever more rarely, until a
//! status says otherwise.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    time::{Duration, Instant},
};

use alpine_diagnostics::Throttle;
use alpine_protocol::Name;
use anyhow::Result;

use super::publisher::Publisher;
use crate::internal::{
    clock,
    fleet::{Lack, View, Wanted},
    lineage::{Numbers, Position},
    records::{Act, TerminalId},
};

const RETRY: (Duration, Duration) = (Duration::from_secs(2), Duration::from_secs(300));
/// How many terminals are instructed unasked in a second, unless it would then take longer than
/// `LONGEST_SWEEP` to reach them all. If a whole fleet fetched a release together, its reports would queue
/// behind the chunks.
const PACE: f64 = 200.0;
const LONGEST_SWEEP: Duration = Duration::from_secs(180);
/// As many as this much time allows are instructed at once.
const BURST: Duration = Duration::from_millis(160);
/// A large roster is looked through a page at a time, with this pause, so that statuses are answered meanwhile.
const PAGE_PAUSE: Duration = Duration::from_millis(50);

pub(super) struct Instructions {
    /// What each terminal that is behind was last sent.
    sent: HashMap<Name, Sent>,
    /// When to look at each of those again.
    retries: BTreeSet<(Instant, Name)>,
    /// Terminals that the sweep has found behind, and that are yet to be instructed.
    behind: Vec<(Name, Position)>,
    pace: Throttle,
    pass: Option<Pass>,
    /// The generation at which the last pass began.
    swept: Option<u64>,
    calls_the_roll: bool,
}

/// One look through the roster. A change that comes meanwhile is followed by another.
struct Pass {
    after: TerminalId,
    due: Instant,
    calls_the_roll: bool,
    /// The newest live release when it began.
    release: u32,
    /// For each group, the numbers that its instructions must rise above.
    blockages: BTreeMap<Name, Numbers>,
}

struct Sent {
    lack: Lack,
    /// Whether it was only asked for its status.
    was_doubted: bool,
    at: Instant,
    /// How long to wait before sending that again.
    wait: Duration,
}

impl Default for Instructions {
    fn default() -> Self {
        Self {
            sent: HashMap::new(),
            retries: BTreeSet::new(),
            behind: Vec::new(),
            pace: pace_for(0),
            pass: None,
            swept: None,
            calls_the_roll: false,
        }
    }
}

impl Instructions {
    /// Asks every terminal for its status at the next sweep. After an outage, statuses were missed and
    /// terminals have reports to resend.
    pub(super) fn call_the_roll(&mut self) {
        self.calls_the_roll = true;
        self.swept = None;
    }

    /// Sends what a status lacks. The terminal is there, so a retry need not wait longer than the first.
    pub(super) fn answer(&mut self, publisher: &mut Publisher<'_>, name: &Name, position: &Position) {
        if let Some(mut sent) = self.forget(name) {
            sent.wait = RETRY.0;
            self.remember(name, sent);
        }
        self.instruct(publisher, &publisher.edge.fleet.view(), name, position);
    }

    /// Instructs terminals that have not asked: after a change, which the leader looks for, and in retries.
    pub(super) fn sweep(&mut self, publisher: &mut Publisher<'_>) -> Result<()> {
        let edge = publisher.edge;
        let view = edge.fleet.view();
        if edge.metrics.trouble().is_some() {
            return Ok(());
        }
        if !edge.leads() {
            (self.swept, self.pass) = (None, None);
            self.behind.clear();
        } else {
            self.look_further(publisher, &view)?;
        }
        while !self.behind.is_empty() && self.pace.admit() {
            while self
                .behind
                .pop()
                .is_some_and(|(name, position)| !self.instruct(publisher, &view, &name, &position))
            {
            }
        }
        while let Some((_, name)) = self.retries.first().filter(|(due, _)| *due <= Instant::now()).cloned()
            && self.pace.admit()
        {
            // Its status may have gone to another replica.
            match edge.fleet.queries.terminal(&name)? {
                Some(terminal) => drop(self.instruct(publisher, &view, &name, &terminal.position())),
                None => drop(self.forget(&name)),
            }
        }
        Ok(())
    }

    /// Finds who is behind on the next page of the roster, once those of the last have been instructed.
    fn look_further(&mut self, publisher: &mut Publisher<'_>, view: &View) -> Result<()> {
        // Those that were told of a release first must be the first to hear that it is taken back.
        let release = view.groups.values().map(|wanted| wanted.group.live).max().unwrap_or(0);
        if let Some(overtaken) = self.pass.take_if(|pass| pass.release != release) {
            self.calls_the_roll |= overtaken.calls_the_roll;
            self.behind.clear();
        }
        if self.pass.is_none() && self.swept.replace(view.generation) != Some(view.generation) {
            let calls_the_roll = std::mem::take(&mut self.calls_the_roll);
            let (after, due) = (TerminalId::BEFORE_ALL, Instant::now());
            self.pass = Some(Pass { after, due, calls_the_roll, release, blockages: BTreeMap::new() });
            self.pace = pace_for(view.roster.len());
        }
        let Some(pass) =
            self.pass.as_mut().filter(|pass| self.behind.is_empty() && pass.due <= Instant::now())
        else {
            return Ok(());
        };
        let fleet = &publisher.edge.fleet;
        let (terminals, next) = fleet.queries.page_of_terminals(pass.after)?;
        for terminal in terminals {
            let position = terminal.position();
            if pass.calls_the_roll {
                publisher.send_all(&terminal.name, view.roll_call(&position));
            }
            pass.note_blockage(view, &terminal.name, &position);
            // One that has never spoken asks when it comes. Retries to all such would hold up those that are there.
            if terminal.last_seen().is_some() && !view.lack(&terminal.name, &position).is_nothing() {
                self.behind.push((terminal.name, position));
            }
        }
        if let Some(after) = next {
            (pass.after, pass.due) = (after, Instant::now() + PAGE_PAUSE);
            return Ok(());
        }
        while let Some(blockage) = pass.blockages.first_entry() {
            fleet.restores.renumber(&Act::now(), blockage.key(), *blockage.get())?;
            blockage.remove();
        }
        self.pass = None;
        Ok(())
    }

    /// Returns whether anything was sent.
    fn instruct(
        &mut self,
        publisher: &mut Publisher<'_>,
        view: &View,
        name: &Name,
        position: &Position,
    ) -> bool {
        let lack = view.lack(name, position);
        let was_doubted = position.doubt.is_some();
        let same = self.forget(name).filter(|sent| (sent.lack, sent.was_doubted) == (lack, was_doubted));
        let wait = match same {
            _ if lack.is_nothing() => return false,
            Some(sent) if sent.at.elapsed() < sent.wait => {
                self.remember(name, sent);
                return false;
            }
            Some(sent) => (sent.wait * 2).min(RETRY.1),
            None => RETRY.0,
        };
        self.remember(name, Sent { lack, was_doubted, at: Instant::now(), wait });
        publisher.send_all(name, view.instructions(name, position, clock::now()));
        true
    }

    fn remember(&mut self, name: &Name, sent: Sent) {
        self.retries.insert((sent.at + sent.wait, name.clone()));
        self.sent.insert(name.clone(), sent);
    }

    fn forget(&mut self, name: &Name) -> Option<Sent> {
        self.sent.remove(name).inspect(|sent| _ = self.retries.remove(&(sent.at + sent.wait, name.clone())))
    }
}

impl Pass {
    fn note_blockage(&mut self, view: &View, name: &Name, position: &Position) {
        let Some(Wanted { group, .. }) = view.wanted(name) else { return };
        let mut blockage = Numbers { trust: 0, ..view.blockage(name, position) };
        if group.is_rolling_out() {
            blockage.release = 0;
        }
        if !blockage.are_zero() {
            let all = self.blockages.entry(group.name.clone()).or_default();
            *all = all.max(blockage);
        }
    }
}

fn pace_for(terminals: usize) -> Throttle {
    let per_second = PACE.max(terminals as f64 / LONGEST_SWEEP.as_secs_f64());
    Throttle::new(per_second * BURST.as_secs_f64(), per_second)
}
