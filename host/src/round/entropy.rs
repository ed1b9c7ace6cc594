//! The H of equation 1. Since ε is published, it is taken over values that are already public.

use std::collections::VecDeque;

use alpine_protocol::Field;
use alpine_runtime::signals::{Signal, Signals};
use serde::Deserialize;

const BINS: usize = 16;
const WINDOW: usize = 256;
/// Values between updates of the signal, and before the first.
const STRIDE: usize = 64;

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct EntropySettings {
    /// The values that it is taken over.
    pub source: EntropySource,
    /// The entropy, 0 to 1, until there are enough values.
    pub prior: f64,
}

impl Default for EntropySettings {
    fn default() -> Self {
        Self { source: EntropySource::Released, prior: 1.0 }
    }
}

impl EntropySettings {
    /// Registers each offered field's signal. Call it before making the loader, so that scorers can find them.
    pub(crate) fn register(self, signals: &mut Signals, offer: &[Field]) -> Vec<Signal> {
        let register = |field: &Field| {
            let signal = signals.register(&format!("entropy.{}", field.name()));
            signals.set(signal, Some(self.prior));
            signal
        };
        offer.iter().map(register).collect()
    }
}

/// The values that entropy is taken over.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum EntropySource {
    /// The noisy values that have left the terminal.
    Released,
    /// None: the prior stands.
    Prior,
    /// Raw readings, as in the paper. ε then leaks something about them that no budget covers.
    Raw,
}

/// The entropy of one field's recent values.
#[derive(Default)]
pub struct Entropy {
    recent: VecDeque<u8>,
    counts: [u16; BINS],
    fresh: usize,
}

impl Entropy {
    /// Adds a value's place in its range. Now and then, returns the entropy, scaled to [0, 1].
    pub fn add(&mut self, unit: f64) -> Option<f64> {
        if self.recent.len() == WINDOW {
            self.counts[usize::from(self.recent.pop_front()?)] -= 1;
        }
        let bin = ((unit * BINS as f64) as usize).min(BINS - 1);
        self.recent.push_back(bin as u8);
        self.counts[bin] += 1;
        self.fresh = (self.fresh + 1) % STRIDE;
        (self.fresh == 0).then(|| {
            let shares = self
                .counts
                .iter()
                .filter(|&&count| count > 0)
                .map(|&count| f64::from(count) / self.recent.len() as f64);
            shares.map(|p| -p * p.ln()).sum::<f64>() / (BINS as f64).ln()
        })
    }
}

/// Keeps the entropy signal of each offered field.
pub struct Entropies {
    pub(super) source: EntropySource,
    fields: Vec<(Signal, Entropy)>,
}

impl Entropies {
    pub fn new(settings: EntropySettings, signals: &mut Signals, offer: &[Field]) -> Self {
        let fields = settings.register(signals, offer).into_iter().map(|signal| (signal, Entropy::default()));
        Self { source: settings.source, fields: fields.collect() }
    }

    /// Adds a value's place in the range of the offered field with this index.
    pub(super) fn add(&mut self, offered: usize, unit: f64, signals: &mut Signals) {
        let (signal, entropy) = &mut self.fields[offered];
        if let Some(entropy) = entropy.add(unit) {
            signals.set(*signal, Some(entropy));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn follows_the_recent_values() {
        let mut entropy = Entropy::default();
        let mut last =
            |value: fn(usize) -> f64| (0..WINDOW).filter_map(|i| entropy.add(value(i))).last().unwrap();
        assert!((last(|i| (i % BINS) as f64 / BINS as f64) - 1.0).abs() < 1e-12);
        assert!((last(|i| (i % 2) as f64) - 0.25).abs() < 1e-12);
        assert_eq!(last(|_| 0.3), 0.0);
    }
}
