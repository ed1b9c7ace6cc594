//! The channel's risk, slot by slot.

use anyhow::{Result, ensure};
use rand::{Rng, SeedableRng, rngs::StdRng};

/// A slot's threat is its risk, or this share of the last slot's threat if that is more. So one sample that a detector
/// misses does not end an attack.
pub(super) const FADING: f64 = 0.75;
const MIN_WINDOWS: usize = 20;

/// Traces of risk, one after the other.
#[derive(Clone)]
pub struct Risks(Vec<f64>);

impl Risks {
    /// The most slots.
    pub const MAX_SLOTS: usize = 2_000_000;

    /// Recorded ones, for windows of so many slots.
    pub fn new(risks: Vec<f64>, slots: u32) -> Result<Self> {
        let least = MIN_WINDOWS * slots as usize;
        ensure!(
            (least..=Self::MAX_SLOTS).contains(&risks.len()),
            "the traces have {} risks, and need {least} to {}",
            risks.len(),
            Self::MAX_SLOTS
        );
        ensure!(risks.iter().all(|risk| (0.0..=1.0).contains(risk)), "a risk must be from 0 to 1");
        Ok(Self(risks))
    }

    /// Made-up sites, from calm ones to those that are always under attack. Bursts last 2 to 12 slots on average. A calm
    /// risk is mostly near 0.1 and an attack's near 1, and a tenth of the attacks' samples look calm.
    pub fn generated(seed: u64) -> Self {
        let rng = &mut StdRng::seed_from_u64(seed);
        let mut risks = Vec::new();
        for _ in 0..400 {
            let share = [0.0, 0.05, 0.1, 0.2, 0.2, 0.4, 0.7, 1.0][rng.random_range(0..8)];
            let (length, usual) = (rng.random_range(2.0..12.0), rng.random_range(0.03..0.25));
            let strength = if rng.random_bool(0.7) { 1.0 } else { rng.random_range(0.5..1.0) };
            let mut is_attacked = rng.random_bool(share);
            for _ in 0..240 {
                if rng.random_bool(f64::min(1.0 / (length * (1.0 - share)), 1.0)) {
                    is_attacked = rng.random_bool(share);
                }
                let calm = -usual * (1.0 - rng.random::<f64>()).ln() / 2.0 + usual / 2.0;
                let risk = if is_attacked && rng.random_bool(0.9) {
                    strength * rng.random_range(0.9..1.3)
                } else {
                    calm
                };
                risks.push(risk.min(1.0));
            }
        }
        Self(risks)
    }

    /// The first three quarters, to learn from, and the last, to judge by.
    pub fn split(&self) -> [Self; 2] {
        <[&[f64]; 2]>::from(self.0.split_at(self.0.len() / 4 * 3)).map(|part| Self(part.into()))
    }

    /// The threats of a window that begins anywhere.
    pub(super) fn any_window(&self, slots: u32, rng: &mut impl Rng) -> Vec<f64> {
        threats(&self.0[rng.random_range(0..=self.0.len() - slots as usize)..][..slots as usize])
    }

    /// The threats of each whole window.
    pub(super) fn windows(&self, slots: u32) -> Vec<Vec<f64>> {
        self.0.chunks_exact(slots as usize).map(threats).collect()
    }
}

fn threats(risks: &[f64]) -> Vec<f64> {
    let mut threat = 0.0;
    let next = |&risk: &f64| {
        threat = risk.max(FADING * threat);
        threat
    };
    risks.iter().map(next).collect()
}
