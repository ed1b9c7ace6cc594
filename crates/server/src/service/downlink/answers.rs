//! Hears what terminals say of themselves, and tells each device whether it is heard.

use std::collections::{BTreeMap, HashMap, HashSet};

use alpine_diagnostics::{Throttle, printable};
use alpine_protocol::{
    Name, Rejection,
    internal::{Coming, Farewell, Heartbeat, Received, Standing, Status, StatusMessage},
};
use anyhow::Result;

use super::{TICK, publisher::Publisher};
use crate::internal::{
    clock,
    fleet::{Lack, Statement, View},
    lineage::{Heard, Numbers, Position},
    records::{Act, Departure},
};

pub(super) struct Answers {
    /// Devices whose names are not on the roster, and that are yet to be told so.
    strangers: Vec<(Name, Received)>,
    /// Terminals that are to be told that they are heard, once they have the delegation to believe it by.
    unanswered: HashSet<Name>,
    /// A rejection costs a signature, and anyone can ask for one.
    rejections: Throttle,
    stranger_events: Throttle,
    /// The last failed release that was logged for each terminal.
    failed: HashMap<Name, u32>,
}

impl Default for Answers {
    fn default() -> Self {
        Self {
            strangers: Vec::new(),
            unanswered: HashSet::new(),
            rejections: Throttle::new(200.0, 50.0),
            stranger_events: Throttle::new(20.0, 0.1),
            failed: HashMap::new(),
        }
    }
}

impl Answers {
    pub(super) fn meet_stranger(&mut self, name: Name, received: Received) {
        if received.message != StatusMessage::Gone && self.rejections.admit() {
            self.strangers.push((name, received));
        }
    }

    /// Records and answers statements. Returns where each terminal stands whose status was among them.
    pub(super) fn hear(
        &mut self,
        publisher: &mut Publisher<'_>,
        mut statements: Vec<Statement>,
    ) -> Result<BTreeMap<Name, Position>> {
        let act = &Act::now();
        self.turn_strangers_away(act, publisher, &mut statements)?;
        let mut positions = BTreeMap::new();
        if statements.is_empty() {
            return Ok(positions);
        }
        let fleet = &publisher.edge.fleet;
        let view = fleet.view();
        let outcomes = fleet.intake.hear(act, &statements)?;
        let mut losses = None::<(Name, Numbers)>;
        for (Statement { name, member, received }, heard) in statements.into_iter().zip(outcomes) {
            let Heard { rejection, awaits_answer, position, lost, .. } = heard;
            if rejection.is_some() {
                publisher.edge.metrics.refuse("not authenticated");
            }
            if let (StatusMessage::Leave { erase, .. }, true) = (&received.message, awaits_answer) {
                // It asks until it has a farewell, which it gets as a stranger.
                fleet.departures.grant(act, &name, *erase)?;
                continue;
            }
            let awaits_answer =
                awaits_answer || (position.is_some() && keeps_another_heartbeat(&view, &received));
            let is_due = match &position {
                Some(position) if position.has.trust != view.trust() => {
                    self.unanswered.extend(awaits_answer.then(|| name.clone()));
                    false
                }
                Some(_) => self.unanswered.remove(&name) || awaits_answer,
                None => awaits_answer,
            };
            if is_due || (rejection.is_some() && self.rejections.admit()) {
                let lack = position.as_ref().map(|position| view.lack(&name, position));
                answer(publisher, &view, &name, &received, rejection.map_or(Ok(member.group), Err), lack);
            }
            if let Some(lost) = lost {
                let (_, highest) = losses.get_or_insert_with(|| (name.clone(), lost));
                *highest = highest.max(lost);
            }
            if let (Some(position), StatusMessage::Status(status)) = (position, &received.message) {
                status.clock.into_iter().for_each(|time| clock::witness(member.id.0, time));
                self.log_failure(&view, &name, status);
                positions.insert(name, position);
            }
        }
        losses.iter().try_for_each(|(name, lost)| fleet.restores.note_loss(act, name, *lost))?;
        Ok(positions)
    }

    /// Another replica may have enrolled one just now, which is then heard after all.
    fn turn_strangers_away(
        &mut self,
        act: &Act,
        publisher: &mut Publisher<'_>,
        statements: &mut Vec<Statement>,
    ) -> Result<()> {
        let strangers = std::mem::take(&mut self.strangers);
        let edge = publisher.edge;
        let fleet = &edge.fleet;
        if !strangers.is_empty() {
            fleet.replica.refresh(act)?;
        }
        let view = fleet.view();
        for (name, received) in strangers {
            if let Some(member) = view.roster.get(&name).cloned() {
                statements.push(Statement { name, member, received });
                continue;
            }
            let departure =
                received.sender.map(|sender| fleet.departures.of(sender.device)).transpose()?.flatten();
            if let (
                &StatusMessage::Leave { trust, .. },
                Some(sender),
                Some((Departure { erased, time }, is_done)),
            ) = (&received.message, received.sender, departure)
            {
                if is_done {
                    bid_farewell(
                        publisher,
                        &view,
                        trust,
                        &Farewell { terminal: name, device: sender.device, erased, time },
                    )?;
                }
                continue;
            }
            if departure.is_none() && self.stranger_events.admit() {
                fleet.restores.note_stranger(act, &name)?;
            }
            answer(publisher, &view, &name, &received, Err(Rejection::NotEnrolled), None);
        }
        Ok(())
    }

    fn log_failure(&mut self, view: &View, name: &Name, status: &Status) {
        let wanted = view.release_for(name).map(|release| release.id);
        if let Some(failure) = status.failure.as_ref().filter(|failure| Some(failure.release) == wanted)
            && self.failed.insert(name.clone(), failure.release) != wanted
        {
            let reason = printable(&failure.reason, 512);
            tracing::warn!("the terminal `{name}` gave up release {}: {reason}", failure.release);
        }
    }
}

fn keeps_another_heartbeat(view: &View, received: &Received) -> bool {
    let StatusMessage::Status(status) = &received.message else { return false };
    status.heartbeat.is_some_and(|kept| kept != Heartbeat::for_fleet(view.roster.len()))
}

/// A broker that the edge runs shuts the device out only once this has passed through it.
fn bid_farewell(publisher: &mut Publisher<'_>, view: &View, trust: u32, farewell: &Farewell) -> Result<()> {
    publisher.send_all(&farewell.terminal, view.delegations_after(trust));
    publisher.send_signed(view, &farewell.terminal, farewell);
    publisher.edge.mosquitto.iter().for_each(|_| std::thread::sleep(4 * TICK));
    publisher.edge.admit_roster()
}

/// Tells a device its group, or why it is not heard, after the delegations that it needs to believe that.
fn answer(
    publisher: &mut Publisher<'_>,
    view: &View,
    name: &Name,
    received: &Received,
    verdict: Result<Name, Rejection>,
    lack: Option<Lack>,
) {
    let trust = match &received.message {
        StatusMessage::Status(status) => status.trust,
        StatusMessage::Hello { trust } | StatusMessage::Leave { trust, .. } => *trust,
        StatusMessage::Gone => return,
    };
    let standing = Standing {
        terminal: name.clone(),
        run: received.sender.map(|sender| sender.run),
        rejection: verdict.as_ref().err().copied(),
        group: verdict.ok(),
        coming: lack.map(|Lack { release, task, feedback, .. }| {
            let [release, task, feedback] = [release, task, feedback].map(Option::unwrap_or_default);
            Coming { release, task, feedback }
        }),
        heartbeat: Heartbeat::for_fleet(view.roster.len()),
    };
    publisher.send_all(name, view.delegations_after(trust));
    publisher.send_signed(view, name, &standing);
}
