//! The durable record of what was spent.
//!
//! The file always holds an account and a reservation that together cover every [`Charge`] handed
//! out. Charges come out of the reservation, so only renewing it costs a write. A clean stop
//! returns what is left of it; after a crash all of it counts as spent. Under a [`Budget`] reports are
//! few, so each is written by itself and a crash forfeits nothing.

mod record;

use std::{
    fs::{File, TryLockError},
    io::Write,
    path::{Path, PathBuf},
    time::Duration,
};

use alpine_protocol::{Budget, Epsilon, Span, internal::Cost};
use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;

use self::record::{MEND, Memory, Record};
use crate::{
    Limits, Timeline,
    account::Account,
    calendar::{Calendar, Portion, Room},
    clock::{Clock, unix_time},
    quota::{History, Quota},
};

const LEDGER: &str = "ledger.json";
/// Held while a host runs. It is not empty once a ledger exists, which exposes a deleted one.
const LOCK: &str = "lock";

/// A terminal's budget. One process at a time can hold it.
pub struct Ledger {
    path: PathBuf,
    limits: Limits,
    budget: Option<Budget>,
    quota: Option<Quota>,
    account: Account,
    calendar: Option<Calendar>,
    memory: Option<Memory>,
    reserved: u64,
    /// The size of the last reservation, and when it was made.
    renewed: (u64, u64),
    clock: Clock,
    _lock: File,
}

/// Permission to draw one report. Only the [`Ledger`] makes one.
#[derive(Debug)]
pub struct Charge {
    seq: u64,
    left: Cost,
    /// The whole steps that were paid for it.
    pub(crate) steps: u64,
}

/// What a ledger file says.
#[derive(Debug, Clone, Copy, Serialize)]
pub struct Statement {
    /// An upper bound on the ε of everything released.
    pub spent: f64,
    /// The part of `spent` that is only reserved, by a host that runs or has crashed.
    pub reserved: f64,
}

/// What a state folder was kept to in earlier runs.
#[derive(Debug, Clone, Copy, Default)]
pub struct Precedent {
    /// Whether it ever had a budget. A ledger of release 0.2 does not say which.
    pub had_budget: bool,
    /// Its last budget.
    pub budget: Option<Budget>,
    /// Its last quota.
    pub quota: Option<Quota>,
}

impl Ledger {
    /// Opens the ledger in `state`, or starts one. Refuses one that is damaged, missing or in use.
    pub fn open(state: &Path, limits: Limits) -> Result<Self> {
        let mut lock = Self::lock(state)?;
        let path = state.join(LEDGER);
        let used_before = lock.metadata()?.len() > 0;
        let record = Record::read(&path)?;
        ensure!(record.is_some() || !used_before, "the ledger {} is missing. {MEND}", path.display());
        let Record { mut account, reserved, clock, calendar, memory } = record.unwrap_or_default();
        let clock = Clock::resume(&clock);
        account.forfeit(reserved, &limits, clock.now());

        let mut ledger = Self {
            path,
            limits,
            budget: None,
            quota: None,
            account,
            calendar,
            memory,
            reserved: 0,
            renewed: (0, 0),
            clock,
            _lock: lock.try_clone()?,
        };
        ledger.reserve(0)?;
        if !used_before {
            lock.write_all(b"This folder has a ledger.\n").context("cannot write the state folder's lock")?;
        }
        Ok(ledger)
    }

    /// Takes the state folder's lock, which lasts as long as the file is open.
    pub fn lock(state: &Path) -> Result<File> {
        alpine_files::create_private_dir(state)?;
        let lock = File::options().append(true).create(true).open(state.join(LOCK));
        let lock = lock.with_context(|| {
            format!("cannot write in the state folder {}; choose another with --state", state.display())
        })?;
        match lock.try_lock() {
            Ok(()) => Ok(lock),
            Err(TryLockError::WouldBlock) => {
                bail!(
                    "another host is using the state folder {}; stop it, or give this one its own --state",
                    state.display()
                )
            }
            Err(TryLockError::Error(e)) => Err(e).with_context(|| format!("cannot lock {}", state.display())),
        }
    }

    /// Whether a running host holds the ledger in `state`.
    pub fn is_held(state: &Path) -> bool {
        File::open(state.join(LOCK))
            .is_ok_and(|lock| matches!(lock.try_lock_shared(), Err(TryLockError::WouldBlock)))
    }

    /// Reads the ledger in `state` without taking it.
    pub fn statement(state: &Path) -> Result<Option<Statement>> {
        let statement = |r: Record| Statement {
            spent: spent(r.account.total + r.reserved, r.calendar.as_ref()),
            reserved: to_epsilon(r.reserved),
        };
        Ok(Record::read(&state.join(LEDGER))?.map(statement))
    }

    /// Sets the owner's budget. With one, only [`Self::charge_slot`] charges.
    pub fn keep_to(&mut self, budget: Option<Budget>) {
        self.budget = budget;
        if let Some(budget) = budget {
            self.memory.get_or_insert(Memory { budget, quota: None, history: History::default() }).budget =
                budget;
        }
    }

    /// The budget that it keeps to.
    #[doc(hidden)]
    pub fn budget(&self) -> Option<Budget> {
        self.budget
    }

    /// Sets the owner's quota, which counts beside a budget.
    #[doc(hidden)]
    pub fn keep_within(&mut self, quota: Option<Quota>) {
        self.quota = quota;
        self.memory.iter_mut().for_each(|memory| memory.quota = quota.or(memory.quota));
    }

    /// The last budget and quota that were set. Setting none does not change them.
    #[doc(hidden)]
    pub fn precedent(&self) -> Precedent {
        Precedent {
            had_budget: self.calendar.is_some() || self.memory.is_some(),
            budget: self.memory.as_ref().map(|memory| memory.budget),
            quota: self.memory.as_ref().and_then(|memory| memory.quota),
        }
    }

    /// The most that the next report may cost, by the [`Limits`].
    pub fn allowance(&self) -> Option<Epsilon> {
        match self.limits.window {
            Some(_) => self.account.allowance(&self.limits, self.clock.now()),
            None => Some(self.limits.per_report),
        }
    }

    /// Charges one report, unless that would break a limit. When this returns, the disk covers it.
    pub fn charge(&mut self, epsilon: Epsilon) -> Result<Option<Charge>> {
        let amount = u64::from(epsilon.step());
        if self.budget.is_some() || self.allowance() < Some(epsilon) {
            return Ok(None);
        }
        if self.reserved < amount {
            let now = self.clock.now();
            let wanted = self.limits.reservation(self.renewed.0, now - self.renewed.1);
            self.renewed = (wanted.clamp(amount, self.account.left(&self.limits, now)), now);
            self.reserve(self.renewed.0)?;
        }
        self.reserved -= amount;
        Ok(Some(self.spend(epsilon.into(), amount)))
    }

    /// Charges the report of a slot, unless that would break a limit or the task's portion of its window. Even with no
    /// budget, it charges none for a time that an earlier budget has closed.
    #[doc(hidden)]
    pub fn charge_to(
        &mut self,
        portion: Portion,
        slot: Span,
        timeline: Timeline,
        epsilon: Epsilon,
    ) -> Result<Option<Charge>> {
        if self.budget.is_none() {
            return if self.is_closed(slot) { Ok(None) } else { self.charge(epsilon) };
        }
        Ok(self
            .charge_spans(portion, slot, timeline, &[(slot, epsilon.into())])?
            .and_then(|mut charges| charges.pop()))
    }

    /// Charges the report of a slot, unless that would break a limit, or its time is closed or has no budget left.
    pub fn charge_slot(
        &mut self,
        slot: Span,
        timeline: Timeline,
        epsilon: Epsilon,
    ) -> Result<Option<Charge>> {
        self.charge_to(Portion::WHOLE, slot, timeline, epsilon)
    }

    /// Charges all of the reports that are made when `slot` ends, or none. Each is of a span that ends with it.
    ///
    /// A window's budget is paid in whole steps, and the change goes to its later reports, so its sum is exact.
    /// A rolling window counts each report rounded up.
    pub(crate) fn charge_spans(
        &mut self,
        portion: Portion,
        slot: Span,
        timeline: Timeline,
        reports: &[(Span, Cost)],
    ) -> Result<Option<Vec<Charge>>> {
        let now = self.clock.now();
        let reach =
            Span { start: reports.iter().map(|(span, _)| span.start).fold(slot.start, i64::min), ..slot };
        let Some(Room { steps: left, mut change }) = self.room(portion, slot, reach, timeline) else {
            return Ok(None);
        };
        let rounded: u64 = reports.iter().map(|(_, cost)| cost.steps()).sum();
        if reports.iter().any(|&(_, cost)| cost > self.limits.per_report.into())
            || rounded > self.account.left(&self.limits, now)
        {
            return Ok(None);
        }
        let paid: Vec<u64> = reports.iter().map(|(_, cost)| cost.pay_from(&mut change)).collect();
        let steps = paid.iter().sum();
        if steps > left {
            return Ok(None);
        }
        if let Some(budget) = self.budget {
            let calendar = self.calendar.get_or_insert_default();
            calendar.spend((budget, portion), slot, (steps as u32, change), timeline, now);
            if let Some(Memory { history, .. }) = &mut self.memory {
                // Change may be spent anywhere in the window.
                history.spend(if change.is_nothing() { reach } else { budget.window_at(slot.start) }, steps);
                if let Some(quota) = self.quota.filter(|_| timeline == Timeline::Live) {
                    history.owe(quota, steps, now);
                }
            }
        }
        let charges = reports.iter().zip(paid).map(|(&(_, cost), steps)| self.spend(cost, steps)).collect();
        self.settle().map(|()| Some(charges))
    }

    /// What may be spent when `slot` ends, on reports that `reach` over some time; `None` if nothing may.
    fn room(&self, portion: Portion, slot: Span, reach: Span, timeline: Timeline) -> Option<Room> {
        let Some(budget) = self.budget else {
            return (!self.is_closed(reach)).then_some(Room { steps: u64::MAX, change: Cost::default() });
        };
        let is_in_one_window = budget.window_at(slot.start).contains(reach.start);
        let is_earned = timeline == Timeline::Recorded || self.is_earned(slot);
        let room = self.calendar.as_ref().unwrap_or(&Calendar::default()).room(budget, portion, slot)?;
        let steps = self.quota_steps(reach).map_or(room.steps, |left| left.min(room.steps));
        (is_in_one_window && is_earned).then_some(Room { steps, ..room })
    }

    /// The steps of ε that one task may still spend on the readings of `slot`; `None` if there is no budget.
    #[doc(hidden)]
    pub fn left_of(&self, portion: Portion, slot: Span) -> Option<u32> {
        let budget = self.budget?;
        let of_the_window =
            self.calendar.as_ref().unwrap_or(&Calendar::default()).left(budget, portion, slot);
        Some(self.quota_steps(slot).map_or(of_the_window, |left| left.min(of_the_window.into()) as u32))
    }

    /// The steps of ε that the readings of `slot` may still cost; `None` if there is no budget.
    pub fn left(&self, slot: Span) -> Option<u32> {
        self.left_of(Portion::WHOLE, slot)
    }

    /// Whether a budget has closed any of this time.
    #[doc(hidden)]
    pub fn is_closed(&self, time: Span) -> bool {
        self.calendar.as_ref().is_some_and(|calendar| calendar.is_closed(time, || unix_time() as i64))
    }

    /// The ε that is left of the quota at the time of `slot`, if there is a quota.
    #[doc(hidden)]
    pub fn quota_left(&self, slot: Span) -> Option<f64> {
        self.quota_steps(slot).map(to_epsilon)
    }

    /// The chance with which the window of `slot` should be reported, so that the quota lasts and every
    /// window of its period has the same (selection sampling). One that has been spent on goes on.
    pub(crate) fn chance_of(&self, slot: Span) -> f64 {
        let Some((budget, quota)) = self.budget.zip(self.quota) else { return 1.0 };
        let window = budget.window_at(slot.start);
        if self.calendar.as_ref().is_some_and(|calendar| calendar.is_open(window)) {
            return 1.0;
        }
        let affordable = self.quota_steps(window).unwrap_or(0) / u64::from(budget.steps());
        (affordable as f64 / quota.windows_from(window, budget.window()) as f64).min(1.0)
    }

    fn quota_steps(&self, slot: Span) -> Option<u64> {
        Some(self.memory.as_ref()?.history.left(self.quota?, slot, self.account.total))
    }

    /// Whether enough time has provably passed for a live slot's window to be spent on.
    pub fn is_earned(&self, slot: Span) -> bool {
        let known = self.budget.zip(self.calendar.as_ref());
        let now = self.clock.now();
        known.is_none_or(|(budget, calendar)| calendar.is_earned(budget.window_at(slot.start), now))
            && self
                .quota
                .zip(self.memory.as_ref())
                .is_none_or(|(quota, memory)| memory.history.is_earned(quota, now))
    }

    /// Writes the exact account, returning the unused reservation.
    pub fn settle(&mut self) -> Result<()> {
        self.reserve(0)
    }

    /// Never uses a sequence number below `seq` from now on.
    pub fn skip_to(&mut self, seq: u64) -> Result<()> {
        if self.account.next_seq >= seq {
            return Ok(());
        }
        self.account.next_seq = seq;
        self.settle()
    }

    /// The time that has provably passed since the last report, in this run or an earlier one.
    pub fn since_last_charge(&self) -> Option<Duration> {
        self.account.last_charge.map(|at| Duration::from_millis(self.clock.now().saturating_sub(at)))
    }

    /// The ε charged in all.
    pub fn spent(&self) -> f64 {
        spent(self.account.total, self.calendar.as_ref())
    }

    /// The owner's limits.
    pub fn limits(&self) -> Limits {
        self.limits
    }

    /// Ends all spending on a window of the budget's. The next write records it.
    pub(crate) fn close(&mut self, window: Span) {
        if self.budget.is_some() {
            self.calendar.get_or_insert_default().close(window);
        }
    }

    #[cfg(test)]
    pub(crate) fn skip(&mut self, ms: u64) {
        self.clock.skip(ms);
    }

    fn spend(&mut self, cost: Cost, steps: u64) -> Charge {
        self.account.spend(cost.steps(), &self.limits, self.clock.now());
        // The change of earlier reports is in the total already.
        self.account.total -= cost.steps() - steps;
        let seq = self.account.next_seq;
        self.account.next_seq += 1;
        Charge { seq, left: cost, steps }
    }

    fn reserve(&mut self, amount: u64) -> Result<()> {
        // If the write fails, either record may be on disk, so rely on neither.
        self.reserved = 0;
        let record = Record {
            account: self.account.clone(),
            reserved: amount,
            clock: self.clock.stamp(),
            calendar: self.calendar.clone(),
            memory: self.memory.clone(),
        };
        record.write(&self.path)?;
        self.reserved = amount;
        Ok(())
    }
}

impl Charge {
    /// The report's sequence number, which is never reused.
    pub fn seq(&self) -> u64 {
        self.seq
    }

    pub(crate) fn take(&mut self, cost: Cost) -> bool {
        self.left.less(cost).map(|left| self.left = left).is_some()
    }
}

/// The ε that `steps` have paid for, without the change that is still to be spent.
fn spent(steps: u64, calendar: Option<&Calendar>) -> f64 {
    to_epsilon(steps) - calendar.map_or(0.0, |calendar| calendar.change().get())
}

fn to_epsilon(steps: u64) -> f64 {
    steps as f64 / f64::from(Epsilon::STEPS_PER_UNIT)
}
