//! Local noise against secure sums, for one fleet, and the range that suits each.
//!
//! A wider range takes more noise, and a narrower one cuts more off. What is cut off is worked out for readings
//! that are log-normal above the range's low end, as the loads of homes nearly are.

use alpine_protocol::{
    Length, Split,
    internal::{Design, Encoding, Noise},
};
use alpine_runtime::sandbox::Mechanism;
use anyhow::Result;
use serde::Serialize;
use statrs::distribution::{ContinuousCDF, Normal};
use utoipa::ToSchema;

use super::{Forecast, plan::Plan, sums};

/// The widths that are tried, in each power of ten.
const ROUND: [f64; 10] = [1.0, 1.2, 1.5, 2.0, 2.5, 3.0, 4.0, 5.0, 6.0, 8.0];

/// The error of one slot's mean under each design, against readings that are not clamped.
#[derive(Debug, Serialize, ToSchema)]
pub struct Comparison {
    /// The slot.
    pub slot: Length,
    /// The mean that is assumed of the readings.
    pub mean: f64,
    /// Their standard deviation.
    pub spread: f64,
    /// Local noise, and secure sums with each kind of noise that the plan allows.
    pub designs: Vec<Candidate>,
}

/// One design's root mean square errors.
#[derive(Debug, Serialize, ToSchema)]
pub struct Candidate {
    /// `local`, `laplace` or `cube`.
    pub design: &'static str,
    /// The same, in words.
    pub title: &'static str,
    /// With the field's own range.
    pub error: f64,
    /// The top of the range that gives the least error.
    pub advised_high: f64,
    /// That error.
    pub advised_error: f64,
}

impl Comparison {
    /// Compares the designs for a plan that has an outlook. Without a slot of its own, they report by the hour.
    pub fn of(plan: &Plan, mechanism: &mut Mechanism) -> Result<Self> {
        let ((low, high), window) = (plan.field.range(), plan.budget.window());
        let slot = plan.slot.unwrap_or(if Length::HOUR.divides(window) { Length::HOUR } else { window });
        let (mean, spread) = (plan.mean()? * (high - low), plan.spread() * (high - low));
        let candidate = |design, title, noise: &dyn Fn(f64) -> f64| {
            let error = |width: f64| noise(width).hypot(cut_off(mean, spread, width));
            let power = mean.log10().floor() as i32;
            let widths = (power..power + 4)
                .flat_map(|power| ROUND.map(|round| (round * 10_f64.powi(power + 6)).round() / 1e6));
            let widths = widths.filter(|&width| width > mean).chain([high - low]);
            let best = widths.map(|width| (error(width), width)).min_by(|a, b| a.0.total_cmp(&b.0));
            let (advised_error, width) = best.expect("the field's own range is among them");
            Candidate { design, title, error: error(high - low), advised_high: low + width, advised_error }
        };

        let (spending, table) = plan.spending(slot, mechanism)?;
        let forecast = Forecast::new(&table, spending, 1, 0.0);
        let (noise, sampling) =
            (forecast.error(plan.terminals), spread * forecast.sampling_error(plan.terminals));
        let mut designs = vec![candidate("local", "local noise", &|width| (noise * width).hypot(sampling))];
        let fields = vec![plan.field.clone(); plan.fields.unwrap_or(1) as usize];
        for (noise, design, title) in
            [(Noise::Laplace, "laplace", "secure sums"), (Noise::Cube, "cube", "secure sums, cube noise")]
        {
            let Ok(all) =
                Design::of(plan.portion()?.in_utc(), slot, noise).aggregations(&fields, &Split::Even)
            else {
                continue;
            };
            let deviation = |other: Encoding| {
                let sum = all.iter().find(|sum| sum.encoding != other);
                sum.map_or(0.0, |sum| sums::variance(sum, plan.terminals).sqrt() / plan.terminals as f64)
            };
            let (of_values, of_counts) = (deviation(Encoding::Counts), deviation(Encoding::Value));
            designs.push(candidate(design, title, &|width| {
                (of_values * width).hypot(of_counts * mean).min(width / 2.0)
            }));
        }
        Ok(Self { slot, mean: low + mean, spread, designs })
    }
}

/// How much of the mean of a log-normal law lies above `top`.
fn cut_off(mean: f64, spread: f64, top: f64) -> f64 {
    let sigma = (spread / mean).powi(2).ln_1p().sqrt().max(1e-9);
    let above = (mean / top).ln() / sigma + sigma / 2.0;
    mean * Normal::standard().cdf(above) - top * Normal::standard().cdf(above - sigma)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A law with σ = 1 and a median of 1 has e^½ · Φ(1) − ½ of its mean above 1.
    #[test]
    fn what_is_cut_off_is_the_log_normal_laws_tail() {
        let mean = 0.5_f64.exp();
        assert!((cut_off(mean, mean * 1_f64.exp_m1().sqrt(), 1.0) - 0.887_143).abs() < 1e-6);
        assert_eq!(cut_off(1.0, 0.0, 2.0), 0.0);
    }
}
