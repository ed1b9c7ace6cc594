//! What the session tells the edge of the terminal, and when.

use std::time::{Duration, Instant};

use alpine_protocol::{Announcement, Condition, Pace, Status};

use super::{Running, Session};

const HEARTBEAT: Duration = Duration::from_secs(300);

impl Session {
    /// Whether a status is due, and waits only because many were sent just now.
    pub fn holds_back_status(&self) -> bool {
        self.online && self.announced.as_ref().is_none_or(|(last, _)| last != &self.state())
    }

    /// The status, if it has changed or a heartbeat is due.
    pub(super) fn announce(&mut self, spooled: usize, now: Instant) -> Option<Announcement> {
        let state = self.state();
        let is_known =
            self.announced.as_ref().is_some_and(|(last, at)| last == &state && now - *at < HEARTBEAT);
        if is_known || !self.announcements.admit_at(now) {
            return None;
        }
        self.announced = Some((state.clone(), now));
        let Running { spent, withheld, faults, .. } = self.running;
        let status = Status { spent, withheld, faults, spooled: spooled as u64, ..state.status };
        Some(Announcement { status, ..state })
    }

    /// The part of the status whose every change the edge hears of at once.
    pub(super) fn state(&self) -> Announcement {
        let verifier = &self.saved.verifier;
        let status = Status {
            trust: verifier.trust.version,
            release: self.running.active.as_ref().map_or(0, |manifest| manifest.counter),
            seen: verifier.release,
            proven: self.running.proven,
            task: verifier.task,
            feedback: verifier.feedback,
            policy: self.running.policy,
            failure: self.saved.failure.clone(),
            notice: self.notice.clone().map(Into::into),
            ..Status::default()
        };
        let task = self.saved.task.as_ref();
        let pacing = self.owner.pace.with(task.map_or(Pace::default(), |task| task.pace));
        let has_timing = pacing.is_some() || self.owner.has_recorded_times;
        Announcement {
            status,
            pacing,
            withholds_timing: has_timing && task.is_some_and(|task| !task.reads_timing),
            condition: Some(self.condition()),
        }
    }

    fn condition(&self) -> Condition {
        let dead = self.plan.served().filter(|&offered| self.running.dead_sensors >> offered & 1 == 1);
        Condition {
            serving: self.saved.task.as_ref().map_or(0, |paced| paced.task.id),
            fields: self.plan.served().count() as u32,
            period_ms: self.owner.period.as_millis() as u64,
            dead_sensors: dead.map(|offered| self.owner.offer[offered].name().into()).collect(),
            spool_full: self.running.spool_full,
            broker_refuses: self.running.broker_refuses,
        }
    }
}
