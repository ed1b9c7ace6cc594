//! What the session tells the edge of the terminal, and when.

use std::time::Duration;

use alpine_privacy::PublicText;
use alpine_protocol::{Budget, Condition, Pacing, internal::Status};

use super::{Now, Running, Session};

/// It is always said, since it must not tell whether a sensor was ever silent.
pub(super) const TOO_OLD: &str =
    "this edge cannot read \"no value\", so its means are biased wherever a sensor is silent; upgrade it";

/// How long a new terminal first waits for an answer. The edge sends nothing to one that it has never heard.
pub(super) const FIRST_PATIENCE: Duration = Duration::from_secs(2);

impl Session {
    /// Whether a status is due, and waits only because many were sent just now.
    pub(crate) fn holds_back_status(&self) -> bool {
        self.online && self.announced.as_ref().is_none_or(|(last, _)| last != &self.state())
    }

    /// The status, if it has changed, has gone unanswered, or a heartbeat is due.
    pub(super) fn announce(&mut self, spooled: usize, Now { instant: now, unix }: Now) -> Option<Status> {
        let state = self.state();
        let is_unheard = self.instructed.is_none() && self.saved.task.is_none();
        let period = if is_unheard { self.patience } else { self.heartbeat.period() };
        let is_known = self.announced.as_ref().is_some_and(|(last, at)| last == &state && now - *at < period);
        if is_known || !self.announcements.admit_at(now) {
            return None;
        }
        if self.announced.is_some() {
            self.patience = (2 * self.patience).min(self.heartbeat.period());
        }
        self.announced = Some((state.clone(), now));
        let Running { spent, counters, .. } = self.running;
        Some(Status {
            spent,
            clock: Some(unix),
            withheld: counters.withheld(),
            faults: counters.faults,
            spooled: spooled as u64,
            ..state
        })
    }

    /// The part of the status whose every change the edge hears of at once.
    pub(super) fn state(&self) -> Status {
        let verifier = &self.saved.verifier;
        let task = self.saved.task.as_ref();
        let pacing = self.plan.pacing().or(self.owner.terms.pacing(task));
        let has_timing = pacing.is_some() || self.owner.has_recorded_times;
        let withholds_no_value = pacing.is_some() && task.is_some_and(|task| !task.reads_no_value);
        // An earlier release saved a secure task as one with no fields. Saying this has it sent again.
        let may_lack_offers = task.is_some_and(|task| task.fields.is_empty() && !task.reads_no_value);
        let notice = self.notice.clone().map(String::from);
        let notice = match notice {
            Some(other) if withholds_no_value => {
                Some(PublicText::about_the_edges_own(format!("{TOO_OLD}. {other}")).into())
            }
            notice => notice.or(withholds_no_value.then(|| TOO_OLD.into())),
        };
        Status {
            trust: verifier.trust.version,
            release: self.running.active.as_ref().map_or(0, |manifest| manifest.counter),
            seen: verifier.release,
            proven: self.running.proven,
            task: verifier.task,
            feedback: verifier.feedback,
            policy: self.running.policy,
            failure: self.saved.failure.clone(),
            notice,
            // An earlier edge would refuse a budget with an offset.
            pacing: pacing.map(|pacing| Pacing { budget: pacing.budget.map(Budget::in_utc), ..pacing }),
            unserved: self.plan.unserved(),
            plans: self.obstacles.plans,
            paused: self.obstacles.paused,
            has_quota: self.owner.terms.quota.is_some(),
            withholds_timing: has_timing && task.is_some_and(|task| !task.reads_timing),
            withholds_no_value: withholds_no_value || may_lack_offers,
            knows_secure_sums: true,
            heartbeat: Some(self.heartbeat),
            condition: Some(self.condition()),
            ..Status::default()
        }
    }

    fn condition(&self) -> Condition {
        let dead =
            self.plan.served().into_iter().filter(|&offered| self.obstacles.dead_sensors >> offered & 1 == 1);
        Condition {
            serving: self.saved.task.as_ref().map_or(0, |task| task.id),
            fields: self.plan.served().len() as u32,
            period_ms: self.owner.period.as_millis() as u64,
            dead_sensors: dead.map(|offered| self.owner.terms.offer[offered].name().into()).collect(),
            spool_full: self.obstacles.spool_full,
            broker_refuses: self.obstacles.broker_refuses,
        }
    }
}
