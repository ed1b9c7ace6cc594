//! The noise that an aggregator adds to a sum. It is drawn exactly, with whole numbers alone.

use alpine_protocol::internal::{Aggregation, Noise, Scale};
use anyhow::{Context, Result};
use num_rational::Ratio;
use prio::dp::distributions::DiscreteLaplace;
use rand_08::{Rng, SeedableRng, rngs::StdRng};

/// The noise for one sum, from a generator that is seeded by the operating system and by nothing else.
pub fn draw_noise(sum: &Aggregation) -> Result<Vec<i64>> {
    let rng = StdRng::from_rng(rand_08::rngs::OsRng);
    draw(sum.noise, sum.scale, sum.length(), &mut rng.context("the operating system gives no randomness")?)
}

pub(super) fn draw(
    noise: Noise,
    Scale(numerator, denominator): Scale,
    length: usize,
    rng: &mut impl Rng,
) -> Result<Vec<i64>> {
    let laplace = DiscreteLaplace::new(Ratio::new(numerator.into(), denominator.into()))?;
    match noise {
        Noise::Laplace => (0..length).map(|_| Ok(rng.sample(&laplace).try_into()?)).collect(),
        Noise::Cube => {
            let radius = radius(&laplace, length as i64, rng)?;
            Ok((0..length).map(|_| rng.gen_range(-radius..=radius)).collect())
        }
    }
}

/// A radius R with chance ∝ (2R + 1)^d · q^R, where q = exp(−1 / scale). A uniform point of that cube then has the
/// chance Σ q^R over R ≥ ‖y‖∞, which is ∝ q^‖y‖∞.
///
/// A sum of d + 1 geometric draws has the chance ∝ q^R · Π (2R + 2i), over i from 1 to d. Keeping it with the
/// chance Π (2R + 1) / (2R + 2i) leaves the law that is wanted. About exp(−d / (2 · scale)) of the draws are kept.
fn radius(laplace: &DiscreteLaplace, dimensions: i64, rng: &mut impl Rng) -> Result<i64> {
    loop {
        let radius = (0..=dimensions).map(|_| geometric(laplace, rng)).sum::<Result<i64>>()?;
        if (1..=dimensions).all(|i| rng.gen_range(0..2 * (radius + i)) <= 2 * radius) {
            return Ok(radius);
        }
    }
}

/// A number k from 0 up, with chance ∝ q^k: the first Laplace draw that is not negative.
fn geometric(laplace: &DiscreteLaplace, rng: &mut impl Rng) -> Result<i64> {
    loop {
        if let draw @ 0.. = i64::try_from(rng.sample(laplace))? {
            return Ok(draw);
        }
    }
}
