//! A trained family of blocks, as the asset `family.json` holds it.

use serde::{Deserialize, Serialize};

use crate::Budget;

/// The names under which tools give a link's speed.
const SPEEDS: [&str; 13] = [
    "bandwidth",
    "bit-rate",
    "bitrate",
    "data-rate",
    "link-rate",
    "link-speed",
    "receive-rate",
    "rx-bitrate",
    "rx-rate",
    "throughput",
    "transmit-rate",
    "tx-bitrate",
    "tx-rate",
];

/// An autoencoder's blocks and their descendants.
#[derive(Clone, Serialize, Deserialize)]
pub struct Family {
    /// Always 1.
    pub format: u32,
    pub features: Vec<Feature>,
    /// Each block's variants, from the original to the lightest.
    pub blocks: Vec<Vec<Variant>>,
    /// One for each combination, in lexicographic order: a lighter one errs more on normal samples too.
    pub calibrations: Vec<Calibration>,
}

/// One input, and how it is scaled.
#[derive(Clone, Serialize, Deserialize)]
pub struct Feature {
    pub signal: String,
    /// Whether ln(1 + x) is taken first.
    pub log: bool,
    pub mean: f64,
    pub deviation: f64,
    /// The scaled range that the network was trained on.
    pub range: (f32, f32),
}

/// A block or one of its descendants, with its profile: the paper's (M, T, U).
#[derive(Clone, Serialize, Deserialize)]
pub struct Variant {
    pub asset: String,
    pub memory_bytes: u32,
    pub latency_ns: u32,
    pub added_error: f64,
}

/// The errors that normal samples exceed at the rates [`Calibration::TAILS`].
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Calibration(pub [f32; 4]);

impl Feature {
    /// A value in the network's units.
    pub fn scale(&self, x: f64) -> f32 {
        let x = if self.log { x.max(0.0).ln_1p() } else { x };
        let scaled = ((x - self.mean) / self.deviation).clamp(-1e6, 1e6) as f32;
        // A better link is no attack: neither a faster one than ever, nor one with less delay.
        match scaled {
            _ if scaled > self.range.1 && self.is_speed() => self.range.1,
            _ if scaled < self.range.0 && self.log && !self.is_speed() => self.range.0,
            _ => scaled,
        }
    }

    /// A signal's strength is no speed. One that jumps is how an impostor nearby shows.
    fn is_speed(&self) -> bool {
        self.signal.strip_prefix("channel.").is_some_and(|name| SPEEDS.contains(&name))
    }

    /// What the network is shown of a scaled value. Left to extrapolate, it would reconstruct some
    /// far-off samples well; this way, all of the excess counts as error.
    pub fn confine(&self, scaled: f32) -> f32 {
        scaled.max(self.range.0).min(self.range.1)
    }
}

impl Calibration {
    /// The last sets the threshold. For a short trace, the trainer raises it to at most 0.005.
    pub const TAILS: [f64; 4] = [0.5, 0.1, 0.01, 0.001];

    /// The error above which a sample is an anomaly.
    pub fn threshold(&self) -> f64 {
        self.0[3].into()
    }

    /// Rises by a sixth for each tenfold rarity among normal samples, to 0.5 at the threshold, and
    /// from there toward 1.
    pub fn risk(&self, error: f64) -> f64 {
        let mut below = (0.0, 0.0);
        for (&knot, rarity) in self.0.iter().zip([std::f64::consts::LOG10_2, 1.0, 2.0, 3.0]) {
            let above = (f64::from(knot), rarity / 6.0);
            if error < above.0 {
                return below.1 + (above.1 - below.1) * (error - below.0) / (above.0 - below.0);
            }
            below = above;
        }
        1.0 - 0.5 * self.threshold() / error
    }
}

impl Family {
    /// The anomaly score: the mean squared difference.
    pub fn error(sample: &[f32], reconstruction: &[f32]) -> f64 {
        sample.iter().zip(reconstruction).map(|(a, b)| f64::from(a - b).powi(2)).sum::<f64>()
            / sample.len() as f64
    }

    /// What a combination takes.
    pub fn cost(&self, combination: &[usize]) -> Budget {
        let variants = || self.blocks.iter().zip(combination).map(|(block, &variant)| &block[variant]);
        Budget {
            memory: variants().map(|v| f64::from(v.memory_bytes)).sum(),
            latency: variants().map(|v| f64::from(v.latency_ns)).sum(),
        }
    }

    pub(crate) fn calibration(&self, combination: &[usize]) -> Calibration {
        self.calibrations[self
            .blocks
            .iter()
            .zip(combination)
            .fold(0, |index, (block, variant)| index * block.len() + variant)]
    }

    pub(crate) fn validate(&self) -> Result<(), String> {
        let combinations =
            self.blocks.iter().try_fold(1_usize, |product, block| product.checked_mul(block.len()));
        let whole = !self.blocks.is_empty()
            && !self.calibrations.is_empty()
            && combinations == Some(self.calibrations.len());
        if self.format == 1 && whole {
            Ok(())
        } else {
            Err("its family of blocks is damaged; train it again".into())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_better_side_of_a_speed_or_a_delay_is_excused() {
        let excused = |name: &str, log| {
            let feature = Feature {
                signal: format!("channel.{name}"),
                log,
                mean: 3.0,
                deviation: 1.0,
                range: (-1.0, 1.0),
            };
            [0.0, 1000.0].map(|x| feature.scale(x).abs() <= 1.0)
        };
        assert_eq!([excused("transmit-rate", false), excused("transmit-rate", true)], [[false, true]; 2]);
        assert_eq!(excused("rtt", true), [true, false]);
        assert_eq!([excused("rssi", false), excused("loss-rate", false)], [[false; 2]; 2]);
    }

    #[test]
    fn risk_rises_through_one_half_at_the_threshold() {
        let calibration = Calibration([1.0, 2.0, 4.0, 8.0]);
        let risks = [0.0, 1.5, 4.0, 8.0, 16.0, 1e12].map(|error| calibration.risk(error));
        assert!(risks.is_sorted() && risks[0] == 0.0 && risks[5] <= 1.0);
        assert!((risks[2] - 1.0 / 3.0).abs() < 1e-9 && risks[3] == 0.5 && risks[4] == 0.75);
    }
}
