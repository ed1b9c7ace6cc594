//! Draws the slots that a policy asks for, so that each one's overall chance is known.
//!
//! Whether a slot can be paid for depends on the draws before it. So this follows every way that those draws could
//! have gone, each with its chance, and hands a slot's chance out among them. The policy is told only their average.
//! Its answers therefore do not depend on the draws, and a slot's chance is exact for the course that the risks took.

use std::{collections::BTreeMap, fmt, str::FromStr};

use alpine_protocol::{Epsilon, internal::Chance};
use rand::Rng;
use serde::{Deserialize, Serialize};

/// The least chance that a slot has, as a share of one report a window.
#[derive(Debug, Clone, Copy, PartialEq, Deserialize)]
#[serde(try_from = "f64")]
pub struct Floor(f64);

/// One window's draws.
#[derive(Clone, Serialize, Deserialize)]
pub struct Odds {
    /// The chance that so many steps of ε are left.
    masses: BTreeMap<u32, f64>,
    /// What was left at first, and what is left in truth.
    whole: u32,
    own: u32,
}

impl Floor {
    /// The lowest that an owner can set. Estimates rely on it to bound a report's weight.
    pub const LOWEST: f64 = 0.05;

    /// As a number.
    pub fn get(self) -> f64 {
        self.0
    }
}

impl Odds {
    /// With so many steps of ε to spend.
    pub fn new(steps: u32) -> Self {
        Self { masses: [(steps, 1.0)].into(), whole: steps, own: steps }
    }

    /// The ε that is left, on average.
    pub fn left(&self) -> f64 {
        self.masses.iter().map(|(&steps, mass)| f64::from(steps) * mass).sum::<f64>()
            / f64::from(Epsilon::STEPS_PER_UNIT)
    }

    /// Draws one of a window's `slots`, which so many more follow. Gives its chance and its ε if it is picked.
    ///
    /// Enough of the ways in which nothing was spent are kept back to give each later slot its floor.
    pub fn draw(
        &mut self,
        (epsilon, asked): (Epsilon, f64),
        floor: Floor,
        (slots, following): (u32, u32),
        rng: &mut impl Rng,
    ) -> Option<(Chance, Epsilon)> {
        let epsilon = Epsilon::from_step(self.whole.min(epsilon.step().into()) as u8)?;
        let cost = u32::from(epsilon.step());
        let least = Chance::at_most(floor.0 / f64::from(slots)).get();
        let kept = |steps| if steps == self.whole { least * f64::from(following) } else { 0.0 };
        let free: Vec<_> = self
            .masses
            .range(cost..)
            .rev()
            .map(|(&steps, &mass)| (steps, mass, (mass - kept(steps)).max(0.0)))
            .collect();
        let chance = Chance::at_most(asked.min(free.iter().map(|&(.., free)| free).sum()).max(least));

        let (mut wanted, mut own_chance) = (chance.get(), 0.0);
        for (steps, mass, free) in free {
            let taken = wanted.min(free);
            if taken > 0.0 {
                wanted -= taken;
                *self.masses.entry(steps).or_default() -= taken;
                *self.masses.entry(steps - cost).or_default() += taken;
                own_chance += if steps == self.own { taken / mass } else { 0.0 };
            }
        }
        let is_picked = rng.random::<f64>() < own_chance;
        self.own -= if is_picked { cost } else { 0 };
        is_picked.then_some((chance, epsilon))
    }
}

impl Default for Floor {
    fn default() -> Self {
        Self(0.1)
    }
}

impl TryFrom<f64> for Floor {
    type Error = String;

    fn try_from(share: f64) -> Result<Self, String> {
        let floor = (Self::LOWEST..=1.0).contains(&share).then_some(Self(share));
        floor.ok_or_else(|| format!("the floor is a share from {} to 1", Self::LOWEST))
    }
}

impl FromStr for Floor {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.parse().unwrap_or(f64::NAN).try_into()
    }
}

impl fmt::Display for Floor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use rand::{SeedableRng, rngs::StdRng};

    use super::*;

    const SLOTS: usize = 8;
    const WINDOWS: u32 = 40_000;

    #[test]
    fn whatever_is_asked_each_slot_has_its_stated_chance_and_its_floor_within_the_budget() {
        let rng = &mut StdRng::seed_from_u64(0);
        for policy in 0..12 {
            let floor = Floor([0.05, 0.3, 1.0][policy % 3]);
            let asks: [_; SLOTS] = std::array::from_fn(|slot| {
                let epsilon = Epsilon::from_step(rng.random_range(1..=100)).unwrap();
                // The first policies aim at one slot.
                (epsilon, if policy < 6 { f64::from(slot == policy) } else { rng.random() })
            });
            let (mut picks, mut stated) = ([0; SLOTS], [None; SLOTS]);
            for _ in 0..WINDOWS {
                let (mut odds, mut spent) = (Odds::new(80), 0);
                for (slot, &ask) in asks.iter().enumerate() {
                    if let Some((chance, epsilon)) =
                        odds.draw(ask, floor, (SLOTS as u32, (SLOTS - 1 - slot) as u32), rng)
                    {
                        assert_eq!(
                            *stated[slot].get_or_insert(chance),
                            chance,
                            "it does not depend on the draws"
                        );
                        picks[slot] += 1;
                        spent += u32::from(epsilon.step());
                    }
                }
                assert!(spent <= 80);
            }
            for (picks, chance) in picks.into_iter().zip(stated.map(|chance| chance.unwrap().get())) {
                let deviation = (chance * (1.0 - chance) / f64::from(WINDOWS)).sqrt();
                assert!(
                    (f64::from(picks) / f64::from(WINDOWS) - chance).abs() <= 4.5 * deviation,
                    "{picks} for {chance}"
                );
                assert!(chance >= 0.989 * floor.0 / SLOTS as f64);
            }
        }
    }
}
