//! The demo's story: real hosts meet a hostile channel and a release, and the feedback loop steers them.

use std::{
    fs,
    io::Write,
    ops::Range,
    path::Path,
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::{Duration, Instant},
};

use alpine_analysis::estimate::{Weigh, internal::Estimate};
use alpine_privacy::unix_time;
use alpine_protocol::{Name, internal::Task};
use alpine_readings::statistics::mean;
use alpine_runtime::builtin;
use alpine_server::internal::{
    fleet::{
        Fleet,
        queries::Selection,
        releases::NewRelease,
        roster::Enrolling,
        tasks::NewTask,
        watches::{NewWatch, Thresholds},
    },
    records::{self, Act, EventFilter},
};
use anyhow::{Result, ensure};
use serde_json::{Value, json};

use super::{PATIENCE, homes, terminal::Terminal, world};

pub(super) const READINGS_PER_SECOND: usize = 20;
const READING: Duration = Duration::from_millis(1000 / READINGS_PER_SECOND as u64);
/// The most rounds that a rollout may add to the story.
const OVERTIME: usize = PATIENCE.as_secs() as usize * READINGS_PER_SECOND;
const PRIVACY_THRESHOLD: f64 = 0.2;
const UTILITY_THRESHOLD: f64 = 0.925;

pub(super) struct Story<'a> {
    fleet: &'a Fleet,
    task: Task,
    terminals: Vec<Terminal>,
    /// The release that the terminals begin with.
    first_release: u32,
    rounds: usize,
    /// The rounds in which the channel is hostile, and the one of the release.
    hostile: Range<usize>,
    push: usize,
    /// The time of the next reading.
    clock: u64,
    /// The sum of the readings, and their number.
    truth: (f64, u32),
    /// The last event that was told.
    told: i64,
}

impl<'a> Story<'a> {
    /// Enrols and starts the hosts, and gives them their task.
    pub(super) fn cast(fleet: &'a Fleet, terminals: u8, seconds: u16, folder: &Path) -> Result<Self> {
        let rounds = usize::from(seconds) * READINGS_PER_SECOND;
        let act = (rounds / 8).min(3 * READINGS_PER_SECOND);
        let hostile = act..2 * act - act / 3;
        let trace = folder.join("channel.csv");
        fs::write(&trace, world::channel(rounds + OVERTIME, hostile.clone()))?;

        let names =
            (1..=terminals).map(|number| format!("room-{number}").parse()).collect::<Result<_, _>>()?;
        let rooms = Enrolling {
            names,
            group: Some(Name::default_group()),
            label: "generated readings".into(),
            expires: None,
        };
        let invitations = fleet.roster.invite(&Act::now(), &rooms)?;
        let first_release = homes::equip(
            fleet,
            &Name::default_group(),
            &["builtin:best-mechanism"],
            "the best mechanism for each ε",
        )?;
        let task = NewTask { name: "room temperatures".into(), ..NewTask::of(vec![world::FIELD.parse()?]) };
        Ok(Self {
            fleet,
            task: fleet.tasks.launch(&Act::now(), task)?,
            terminals: invitations
                .iter()
                .map(|invitation| Terminal::start(folder, invitation, &trace))
                .collect::<Result<_>>()?,
            first_release,
            rounds,
            hostile,
            push: 3 * act - act / 3,
            // Even the last hour must lie in the past, or its slot would not be over.
            clock: (unix_time() / world::WINDOW_SECONDS - (rounds + OVERTIME) as u64) * world::WINDOW_SECONDS,
            truth: (0.0, 0),
            told: 0,
        })
    }

    /// Plays the story, and if the demo `stays`, goes on until it is interrupted. Gives the summary.
    pub(super) fn play(
        mut self,
        text: &mut dyn Write,
        interrupted: &AtomicBool,
        stays: bool,
    ) -> Result<Value> {
        let goes_on = || !interrupted.load(Ordering::Relaxed);
        let started = Instant::now();
        while goes_on() && self.rooms()?.iter().any(|room| room.status.task != self.task.id) {
            ensure!(started.elapsed() < PATIENCE, "the terminals did not connect");
            thread::sleep(READING);
        }

        let started = Instant::now();
        let mut is_watched = false;
        for round in (0..self.rounds + OVERTIME).take_while(|_| goes_on()) {
            let is_settled = self.swapped()? == self.terminals.len();
            if round >= self.rounds && is_settled {
                break;
            } else if round == self.hostile.start {
                writeln!(text, "-- the channel turns hostile")?;
            } else if round == self.hostile.end {
                writeln!(text, "-- the channel is calm again")?;
            } else if round == self.push {
                writeln!(text, "-- the operator pushes two signed, privacy-heavy policies")?;
                self.push()?;
            } else if is_settled && !std::mem::replace(&mut is_watched, true) {
                let aim = format!("privacy at {PRIVACY_THRESHOLD} and utility at {UTILITY_THRESHOLD}");
                writeln!(text, "-- all terminals have swapped; the edge now keeps {aim}")?;
                self.watch()?;
            }
            self.feed()?;
            self.tell_events(text)?;
            if (round + 1).is_multiple_of(READINGS_PER_SECOND) {
                self.tell_state(text, (round + 1) / READINGS_PER_SECOND)?;
            }
            thread::sleep((READING * (round as u32 + 1)).saturating_sub(started.elapsed()));
        }

        if stays && goes_on() {
            writeln!(text, "-- the story is over; the fleet goes on until Ctrl-C")?;
        }
        // The rooms catch up with the present, and then keep its pace.
        while stays && goes_on() {
            if self.clock <= unix_time() {
                self.feed()?;
            }
            self.tell_events(text)?;
            thread::sleep(READING);
        }
        self.finish(text)
    }

    fn feed(&mut self) -> Result<()> {
        for terminal in &mut self.terminals {
            let (_, temperature) = world::room(&mut rand::rng());
            terminal.feed(self.clock, temperature)?;
            self.truth = (self.truth.0 + temperature, self.truth.1 + 1);
        }
        self.clock += world::WINDOW_SECONDS;
        Ok(())
    }

    fn push(&self) -> Result<()> {
        let act = &Act::now();
        let sign = |name: &str| {
            Ok(self.fleet.components.add(act, &builtin::read(name.as_ref())?, true, None)?.artifact.digest)
        };
        let components = ["builtin:a40-b5", "builtin:a20-b5"].into_iter().map(sign).collect::<Result<_>>()?;
        // Here the edge trains on the terminals' own processors, which they would take for an attack.
        let settings = serde_json::from_value(json!({"fusion": {"weights": {"resource": 0}}}))?;
        let note = "privacy-heavy policies".into();
        self.fleet
            .releases
            .release(act, NewRelease { components, settings, note, ..NewRelease::default() })
            .map(drop)
    }

    fn watch(&self) -> Result<()> {
        let request = NewWatch {
            reference: world::reference(self.task.fields[0].clone()),
            row_interval: Some(Duration::from_secs(world::WINDOW_SECONDS)),
            model: None,
            thresholds: Thresholds {
                privacy: PRIVACY_THRESHOLD,
                utility: UTILITY_THRESHOLD,
                ..Thresholds::default()
            },
            interval: Duration::from_millis(600),
            rollout: Default::default(),
        };
        self.fleet.watches.watch(&Act::now(), &self.task.group, request).map(drop)
    }

    fn finish(mut self, text: &mut dyn Write) -> Result<Value> {
        let swapped = self.swapped()?;
        let terminals = self.terminals.len();
        self.terminals.iter_mut().for_each(Terminal::end_input);
        let sent: u64 = self.terminals.drain(..).map(Terminal::finish).sum::<Result<_>>()?;
        let stored: u64 = self.rooms()?.iter().map(|room| room.progress.reports).sum();
        writeln!(
            text,
            "\n{sent} reports sent, {stored} stored; {swapped} of {terminals} terminals run the new release"
        )?;
        let window = Selection { quantiles: Some(String::new()), ..Selection::default() };
        for Estimate { mean, noise_interval: [low, high], .. } in
            self.fleet.queries.estimates(self.task.id, &window, Weigh::Terminal, unix_time())?
        {
            let truth = self.truth.0 / f64::from(self.truth.1);
            writeln!(
                text,
                "from the noise, the edge puts the mean at {mean:.1} °C ({low:.1} to {high:.1}); it was {truth:.1}"
            )?;
        }
        Ok(json!({"terminals": terminals, "sent": sent, "stored": stored, "swapped": swapped}))
    }

    fn tell_events(&mut self, text: &mut dyn Write) -> Result<()> {
        let events = self.fleet.journal.events(&EventFilter::default(), i64::MAX, 20)?;
        let told = self.told;
        for event in
            events.iter().rev().filter(|event| event.id > told && event.group == self.task.group.as_str())
        {
            writeln!(text, "   {}: {}", event.kind, event.message)?;
            self.told = event.id;
        }
        Ok(())
    }

    fn tell_state(&self, text: &mut dyn Write, second: usize) -> Result<()> {
        let rooms = self.rooms()?;
        let epsilon = mean(rooms.iter().filter_map(records::Terminal::epsilon)).max(0.0);
        let release = rooms.iter().map(|room| room.status.release).min().unwrap_or(0);
        let bar = "█".repeat((epsilon * 8.0).round() as usize);
        Ok(writeln!(text, "{second:4} s  release {release}  ε {epsilon:.2} {bar}")?)
    }

    /// How many rooms run their newest release.
    fn swapped(&self) -> Result<usize> {
        let view = self.fleet.view();
        let newest =
            view.groups.get(&self.task.group).map(|wanted| wanted.group.live.max(wanted.group.trial));
        Ok(self
            .rooms()?
            .iter()
            .filter(|room| Some(room.status.release) == newest.filter(|&id| id > self.first_release))
            .count())
    }

    fn rooms(&self) -> Result<Vec<records::Terminal>> {
        self.fleet.queries.each_terminal(Some(&self.task.group), |room| room)
    }
}
