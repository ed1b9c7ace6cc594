//! Changes a running terminal's components between two rounds.

pub(crate) mod local;

use std::{
    sync::{
        Condvar, Mutex, MutexGuard,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};

use alpine_diagnostics::Lock;
use alpine_privacy::Ledger;
use alpine_protocol::{Budget, Preference};
use alpine_runtime::{
    components::{Loader, Release},
    sandbox::{Role, Sandbox, Surroundings},
    signals::Signals,
};
use anyhow::{Context, Result};

use crate::internal::{
    config::Config,
    round::{Chooser, Entropies, Plan, Reporter, Running, Terminal},
    wishes::Wishes,
};

/// A terminal, shared between its rounds and whatever instructs it.
pub struct SharedTerminal {
    /// Locked for each round, so nothing changes in the middle of one.
    terminal: Mutex<Terminal>,
    /// Locked for each swap, so swaps happen one at a time.
    loader: Mutex<Loader>,
    /// Wakes the rounds when their plan or their components change, or they should stop.
    changed: Condvar,
    stopping: AtomicBool,
    /// How this run gives more away than earlier ones in its state folder.
    pub(crate) loosenings: Vec<String>,
}

impl SharedTerminal {
    /// Opens the ledger and starts the owner's components. `signals` holds all but the entropies.
    pub fn open(settings: &Config, mut signals: Signals) -> Result<Self> {
        let state = settings.state_dir()?;
        let mut ledger = Ledger::open(&state, settings.epsilon_limits()?)?;
        let loosenings = settings.loosenings(ledger.precedent(), ledger.limits().per_report);
        loosenings.iter().for_each(|loosening| tracing::warn!("{loosening}"));
        ledger.keep_to(settings.budget);
        ledger.keep_within(settings.quota);
        let offer = settings.fields.clone();
        let entropies = Entropies::new(settings.entropy, &mut signals, &offer);
        let sandbox = Sandbox::new(settings.sandbox_limits(), Some(state.join("cache")))?;
        let local = local::load(&sandbox, settings)?;
        let surroundings =
            Surroundings { fields: settings.categorised_fields(), signals: signals.names().into() };
        let ceiling = local::ceiling(&sandbox, settings, &surroundings)?;
        let mut loader = Loader::new(sandbox, surroundings, local, settings.settings.clone());
        let chooser = Chooser::new(signals, loader.assemble(Release::default())?, ceiling);
        Ok(Self {
            terminal: Mutex::new(Terminal { offer, chooser, ledger, entropies, reporter: Reporter::new()? }),
            loader: Mutex::new(loader),
            changed: Condvar::new(),
            stopping: AtomicBool::new(false),
            loosenings,
        })
    }

    pub(crate) fn into_parts(self) -> (Terminal, Loader) {
        let poisoned = "another thread panicked";
        (self.terminal.into_inner().expect(poisoned), self.loader.into_inner().expect(poisoned))
    }

    /// The terminal, for a round or for a look at it.
    pub fn lock(&self) -> MutexGuard<'_, Terminal> {
        self.terminal.locked()
    }

    pub(crate) fn sandbox(&self) -> Sandbox {
        self.loader.locked().sandbox().clone()
    }

    pub(crate) fn has_own_mechanism(&self) -> bool {
        self.loader.locked().local.iter().any(|component| component.role() == Role::Mechanism)
    }

    /// Starts and tests a set while rounds go on, then swaps it in between two of them. Returns how
    /// long rounds were held up.
    pub fn swap(&self, release: Release) -> Result<Duration> {
        self.swap_with(&mut self.loader.locked(), release)
    }

    fn swap_with(&self, loader: &mut Loader, release: Release) -> Result<Duration> {
        let mut set = loader.assemble(release)?;
        let terminal = self.lock();
        let signals = terminal.chooser.signals.made_up();
        let cap = terminal.ledger.limits().per_report;
        let domains = Plan::domains(&terminal.offer);
        drop(terminal);
        set.self_test(&signals, cap, &domains).context("the self-test failed")?;

        let mut terminal = self.lock();
        let paused = Instant::now();
        let retired = terminal.chooser.install(set);
        let pause = paused.elapsed();
        drop(terminal);
        drop(retired);
        self.changed.notify_all();
        Ok(pause)
    }

    /// Reports by `plan` from the next round on.
    pub fn adopt(&self, plan: Plan) {
        self.lock().reporter.adopt(plan);
        self.changed.notify_all();
    }

    /// Keeps to the resident's wishes from the next round on, and to the `budget` that follows from them.
    pub(crate) fn heed(&self, wishes: Wishes, budget: Option<Budget>) {
        let mut terminal = self.lock();
        terminal.ledger.keep_to(budget);
        terminal.reporter.wishes = wishes;
    }

    pub(crate) fn wishes(&self) -> Wishes {
        self.lock().reporter.wishes.clone()
    }

    /// Has the policies follow the edge's feedback.
    pub(crate) fn follow(&self, preference: Preference) {
        self.lock().chooser.follow(Some(preference));
    }

    /// Counts the running set as good, because it was before a restart.
    pub(crate) fn vouch(&self) {
        self.lock().chooser.sets.vouch();
    }

    /// Never uses a sequence number below `seq` from now on.
    pub(crate) fn skip_to(&self, seq: u64) -> Result<()> {
        self.lock().ledger.skip_to(seq)
    }

    pub(crate) fn observe(&self) -> Running {
        self.lock().observe()
    }

    /// Unlocks the terminal until its plan or its components change, it should stop, or `limit` has passed.
    pub(crate) fn wait<'a>(
        &self,
        terminal: MutexGuard<'a, Terminal>,
        limit: Duration,
    ) -> MutexGuard<'a, Terminal> {
        self.changed.wait_timeout(terminal, limit).expect("another thread panicked").0
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::Relaxed)
    }

    pub(crate) fn stop(&self) {
        let _terminal = self.terminal.locked();
        self.stopping.store(true, Ordering::Relaxed);
        self.changed.notify_all();
    }
}
