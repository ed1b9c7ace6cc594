#![deprecated(note = "it is kept for programs that were written against release 0.1 or 0.2")]

use std::{
    mem,
    sync::Mutex,
    time::{Duration, Instant},
};

use alpine_diagnostics::Lock;
use alpine_privacy::{CheckedTable, Ledger, Reading};
use alpine_protocol::{
    Budget, Failure, Field, Pace, PacedTask, Pacing, Preference, Report, Risk, Task, Timing, internal,
};
use alpine_runtime::{
    components::{ComponentSet, Loader, Release},
    signals::{Signal, Signals},
};
use anyhow::{Context, Result};

use super::settings::Config;
use crate::internal::{
    output,
    round::{self, Chooser, Counters, Entropies, EntropySettings, Occasion, Plan, Reporter, Terms},
    swap,
};

/// The owner's say in how reports are spaced.
#[derive(Debug, Clone, Copy, Default)]
pub struct OwnerPace {
    /// The budget.
    pub budget: Option<Budget>,
    /// The shortest slot, and the summary for a task that names none.
    pub pace: Pace,
}

pub struct Terminal {
    /// Lent to the chooser for each round.
    pub signals: Signals,
    pub ledger: Ledger,
    pub sets: Succession,
    offer: Vec<Field>,
    entropies: Entropies,
    reporter: Reporter,
    last: Option<Report>,
}

pub struct Succession(Chooser);

pub struct Released<'a> {
    pub report: &'a Report,
    pub timing: Timing,
    pub risk: Risk,
    pub mechanism: &'a str,
    present: round::Released<'a>,
}

#[non_exhaustive]
pub struct SharedTerminal {
    pub terminal: Mutex<Terminal>,
    pub loader: Mutex<Loader>,
}

pub fn write_line(released: &Released<'_>, out: &mut Vec<u8>) -> serde_json::Result<()> {
    let report = (released.report.clone(), released.timing).into();
    let mut present = released.present;
    (present.report, present.risk, present.mechanism) = (&report, released.risk, released.mechanism);
    output::write_line(present, out)
}

impl OwnerPace {
    pub fn with(self, Pace { slot, summary }: Pace) -> Option<Pacing> {
        self.terms(&[]).pacing(Some(&internal::Task { slot, summary, ..internal::Task::of(0, Vec::new()) }))
    }

    fn terms(self, offer: &[Field]) -> Terms {
        let Pace { slot, summary } = self.pace;
        Terms { offer: offer.into(), budget: self.budget, slot, summary, ..Terms::default() }
    }
}

impl Plan {
    #[doc(hidden)]
    pub fn for_task(offer: &[Field], task: &Task) -> Self {
        let task = PacedTask { task: task.clone(), pace: Pace::default(), reads_timing: true };
        Self::for_paced_task(offer, OwnerPace::default(), &task)
    }

    #[doc(hidden)]
    pub fn for_paced_task(offer: &[Field], owner: OwnerPace, task: &PacedTask) -> Self {
        owner.terms(offer).plan(&task.clone().into())
    }
}

impl Terminal {
    pub fn register_entropy(
        signals: &mut Signals,
        offer: &[Field],
        settings: EntropySettings,
    ) -> Vec<Signal> {
        settings.register(signals, offer)
    }

    pub fn new(
        offer: Vec<Field>,
        mut signals: Signals,
        entropy: EntropySettings,
        set: ComponentSet,
        ledger: Ledger,
    ) -> Result<Self> {
        let entropies = Entropies::new(entropy, &mut signals, &offer);
        let chooser = Chooser::new(signals, set, None);
        Ok(Self::of(round::Terminal { offer, chooser, ledger, entropies, reporter: Reporter::new()? }))
    }

    pub fn round(&mut self, readings: &[Option<Reading>]) -> Result<Option<Released<'_>>> {
        let Self { signals, ledger, sets: Succession(chooser), entropies, reporter, last, .. } = self;
        mem::swap(signals, &mut chooser.signals);
        let released = reporter.release(chooser, ledger, entropies, readings, Occasion::Now);
        mem::swap(signals, &mut chooser.signals);
        Ok(released?.map(|present| {
            let (report, timing) = present.report.clone().into();
            Released {
                report: last.insert(report),
                timing,
                risk: present.risk,
                mechanism: present.mechanism,
                present,
            }
        }))
    }

    #[must_use]
    pub fn install(&mut self, set: ComponentSet) -> Option<ComponentSet> {
        self.sets.0.install(set)
    }

    pub fn follow(&mut self, preference: Option<Preference>) {
        self.sets.0.follow(preference);
    }

    pub fn adopt(&mut self, plan: Plan) {
        self.reporter.adopt(plan);
    }

    pub fn plan(&self) -> &Plan {
        self.reporter.plan()
    }

    pub fn offer(&self) -> &[Field] {
        &self.offer
    }

    pub fn counters(&self) -> Counters {
        self.reporter.counters(&self.sets.0)
    }

    fn of(round::Terminal { offer, mut chooser, ledger, entropies, reporter }: round::Terminal) -> Self {
        let signals = mem::take(&mut chooser.signals);
        Self { signals, ledger, sets: Succession(chooser), offer, entropies, reporter, last: None }
    }
}

impl Succession {
    pub fn active(&self) -> &ComponentSet {
        self.0.sets.active()
    }

    pub fn fallback(&self) -> Option<&ComponentSet> {
        self.0.sets.fallback()
    }

    pub fn is_proven(&self) -> bool {
        self.0.sets.is_proven()
    }

    pub fn vouch(&mut self) {
        self.0.sets.vouch();
    }

    pub fn take_failure(&mut self) -> Option<Failure> {
        self.0.sets.take_failure()
    }
}

impl Released<'_> {
    pub fn fields(&self) -> impl Iterator<Item = (&Field, &CheckedTable, u8)> {
        self.present.fields()
    }
}

impl SharedTerminal {
    pub fn open(settings: impl Into<Config>, signals: Signals) -> Result<Self> {
        let (terminal, loader) =
            swap::SharedTerminal::open(&settings.into().present(), signals)?.into_parts();
        Ok(Self { terminal: Mutex::new(Terminal::of(terminal)), loader: Mutex::new(loader) })
    }

    pub fn swap(&self, loader: &mut Loader, release: Release) -> Result<Duration> {
        let mut set = loader.assemble(release)?;
        let terminal = self.terminal.locked();
        let (signals, cap) = (terminal.signals.made_up(), terminal.ledger.limits().per_report);
        let domains = Plan::domains(&terminal.offer);
        drop(terminal);
        set.self_test(&signals, cap, &domains).context("the self-test failed")?;
        let paused = Instant::now();
        let _retired = self.terminal.locked().install(set);
        Ok(paused.elapsed())
    }

    pub fn adopt(&self, plan: Plan) {
        self.terminal.locked().adopt(plan);
    }
}
