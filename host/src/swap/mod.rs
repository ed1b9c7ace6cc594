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
use alpine_runtime::{
    components::{Loader, Release},
    sandbox::{Sandbox, Surroundings},
    signals::Signals,
};
use anyhow::{Context, Result};

use crate::{
    config::Config,
    round::{Plan, Terminal},
};

/// A terminal, shared between its rounds and whatever swaps its components.
pub struct SharedTerminal {
    /// Locked for each round, so nothing changes in the middle of one.
    pub terminal: Mutex<Terminal>,
    /// Locked for each swap, so swaps happen one at a time.
    pub loader: Mutex<Loader>,
    /// Wakes the rounds when their plan or their components change, or they should stop.
    changed: Condvar,
    stopping: AtomicBool,
}

impl SharedTerminal {
    /// Opens the ledger and starts the owner's components. `signals` holds all but the entropies.
    pub fn open(settings: impl Into<Config>, mut signals: Signals) -> Result<Self> {
        let settings = &settings.into();
        let state = settings.state_dir()?;
        let mut ledger = Ledger::open(&state, settings.epsilon_limits()?)?;
        ledger.keep_to(settings.budget);
        Terminal::register_entropy(&mut signals, &settings.fields, settings.entropy);
        let sandbox = Sandbox::new(settings.sandbox_limits(), Some(state.join("cache")))?;
        let local = local::load(&sandbox, settings)?;
        let surroundings =
            Surroundings { fields: settings.categorised_fields(), signals: signals.names().into() };
        let ceiling = local::ceiling(&sandbox, settings, &surroundings)?;
        let mut loader = Loader::new(sandbox, surroundings, local, settings.settings.clone());
        let set = loader.assemble(Release::default())?;
        let mut terminal = Terminal::new(settings.fields.clone(), signals, settings.entropy, set, ledger)?;
        terminal.ceiling = ceiling;
        Ok(Self {
            terminal: Mutex::new(terminal),
            loader: Mutex::new(loader),
            changed: Condvar::new(),
            stopping: AtomicBool::new(false),
        })
    }

    /// Starts and tests a set while rounds go on, then swaps it in between two of them. Returns how
    /// long rounds were held up.
    pub fn swap(&self, loader: &mut Loader, release: Release) -> Result<Duration> {
        let mut set = loader.assemble(release)?;
        let terminal = self.terminal.locked();
        let signals = terminal.signals.made_up();
        let cap = terminal.ledger.limits().per_report;
        let domains = Plan::domains(terminal.offer());
        drop(terminal);
        set.self_test(&signals, cap, &domains).context("the self-test failed")?;

        let mut terminal = self.terminal.locked();
        let paused = Instant::now();
        let retired = terminal.install(set);
        let pause = paused.elapsed();
        drop(terminal);
        drop(retired);
        self.changed.notify_all();
        Ok(pause)
    }

    /// Reports by `plan` from the next round on.
    pub fn adopt(&self, plan: Plan) {
        self.terminal.locked().adopt(plan);
        self.changed.notify_all();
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
