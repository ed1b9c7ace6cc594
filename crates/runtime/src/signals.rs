//! What scorers are shown: named numbers about the terminal and its surroundings, never readings.

use std::sync::{
    Arc, Mutex,
    atomic::{AtomicBool, Ordering},
};

use alpine_diagnostics::Lock;

/// The latest sample of every signal.
#[derive(Default)]
pub struct Signals {
    names: Vec<String>,
    values: Vec<Option<f64>>,
    /// The value of `clock` when each signal was last sampled.
    sampled: Vec<u64>,
    clock: u64,
    mailbox: Arc<Mailbox>,
}

/// Refers to one of the [`Signals`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Signal(usize);

/// Where other threads leave samples. A round pays one atomic load to find it empty.
#[derive(Default)]
pub struct Mailbox {
    samples: Mutex<Vec<(Signal, Option<f64>)>>,
    full: AtomicBool,
}

impl Signals {
    /// The signal called `name`, which is added, without a value, if it is new.
    pub fn register(&mut self, name: &str) -> Signal {
        let known = self.names.iter().position(|known| known == name);
        Signal(known.unwrap_or_else(|| {
            self.names.push(name.into());
            self.values.push(None);
            self.sampled.push(0);
            self.names.len() - 1
        }))
    }

    /// Records a sample. `None`, or a number that is not finite, means that measuring failed.
    pub fn set(&mut self, signal: Signal, value: Option<f64>) {
        self.clock += 1;
        self.values[signal.0] = value.filter(|value| value.is_finite());
        self.sampled[signal.0] = self.clock;
    }

    /// The signals' names.
    pub fn names(&self) -> &[String] {
        &self.names
    }

    /// A handle for threads that sample.
    pub fn mailbox(&self) -> Arc<Mailbox> {
        self.mailbox.clone()
    }

    /// Takes in what other threads have sampled.
    pub fn collect(&mut self) {
        if self.mailbox.full.load(Ordering::Acquire) {
            self.mailbox.full.store(false, Ordering::Release);
            let samples = std::mem::take(&mut *self.mailbox.samples.locked());
            samples.into_iter().for_each(|(signal, value)| self.set(signal, value));
        }
    }

    /// A copy that no longer changes.
    pub fn snapshot(&self) -> Self {
        let Self { names, values, sampled, clock, .. } = self;
        Self {
            names: names.clone(),
            values: values.clone(),
            sampled: sampled.clone(),
            clock: *clock,
            mailbox: Arc::default(),
        }
    }

    /// The same signals with made-up values, for trying components that must not see the real ones.
    pub fn made_up(&self) -> Self {
        Self { values: vec![Some(0.5); self.names.len()], ..self.snapshot() }
    }

    pub(crate) fn find(names: &[String], name: &str) -> Option<Signal> {
        names.iter().position(|known| known == name).map(Signal)
    }

    pub(crate) fn get(&self, signal: Signal) -> Option<f64> {
        self.values[signal.0]
    }

    /// Advances with every sample.
    pub(crate) fn clock(&self) -> u64 {
        self.clock
    }

    pub(crate) fn sampled_after(&self, signal: Signal, clock: u64) -> bool {
        self.sampled[signal.0] > clock
    }
}

impl Mailbox {
    /// Leaves samples for the next round, in place of any that it has not collected.
    pub fn post(&self, new: &[(Signal, Option<f64>)]) {
        let mut samples = self.samples.locked();
        samples.retain(|(signal, _)| new.iter().all(|(newer, _)| newer != signal));
        samples.extend(new);
        self.full.store(true, Ordering::Release);
    }
}
