//! What a study asks besides a mean: shares beyond a threshold, and differences between sides.
//!
//! Each side's average is a sum of one part for each terminal. A difference adds up each terminal's parts before it
//! squares them. So a terminal that is on both sides is paired with itself, and its usual level drops out.

use std::collections::BTreeMap;

use serde::Serialize;
use utoipa::ToSchema;

use super::{
    Weigh,
    average::{Average, NORMAL, reach},
    debias::Scorer,
    influence,
    sample::Sample,
};

/// The names of the shares beyond a threshold.
pub(super) const ABOVE: &str = "above";
pub(super) const BELOW: &str = "below";

/// The questions of a study.
#[derive(Debug, Clone, Default)]
pub struct Study {
    /// The value whose share of the slots above it is wanted.
    pub above: Option<f64>,
    /// The same, below.
    pub below: Option<f64>,
    /// The sides of a comparison, each with its name, and the sign that it has in the difference.
    pub sides: Vec<(String, f64)>,
}

/// The answers to a study's questions. All intervals are 95%, and for terminals like these.
#[derive(Debug, Clone, Default, Serialize, ToSchema)]
#[serde(default)]
pub struct Findings {
    /// The share of the values above the threshold.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub share_above: Option<f64>,
    /// Its interval.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub share_above_interval: Option<[f64; 2]>,
    /// The share of the values below the threshold.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub share_below: Option<f64>,
    /// Its interval.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub share_below_interval: Option<[f64; 2]>,
    /// For a number, the means of the sides, added up by their signs. It is absent where a side has no report.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub difference: Option<f64>,
    /// Its interval.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub difference_interval: Option<[f64; 2]>,
    /// The same for each category's share, or for the shares `above` and `below`.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub share_differences: BTreeMap<String, Difference>,
    /// The sides that have reports.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub sides: Vec<Side>,
}

/// How much a share differs between the sides.
#[derive(Debug, Clone, Copy, Serialize, ToSchema)]
pub struct Difference {
    /// The difference.
    pub difference: f64,
    /// Its interval.
    pub interval: [f64; 2],
}

/// One side of a comparison.
#[derive(Debug, Clone, Serialize, ToSchema)]
pub struct Side {
    /// Which terminals and times it is of.
    pub name: String,
    /// Whether it is added to the difference, or taken from it.
    pub sign: f64,
    /// Its mean; for categories, of their index.
    pub mean: f64,
    /// Its interval.
    pub mean_interval: [f64; 2],
    /// How many terminals it rests on.
    pub terminals: usize,
    /// How many reports.
    pub reports: u64,
}

/// A statistic's average over a sample, in which no few terminals have much influence.
pub(super) struct Measured {
    pub average: Average,
    /// The share of the weight that was moved for that.
    pub moved: f64,
    /// The terminals, in rising order.
    pub terminals: Vec<u32>,
    pub reports: u64,
}

impl Study {
    /// One that compares the terminals `who` with the rest, the times `when` with the others, or both or neither.
    pub fn comparing(who: Option<&str>, when: Option<&str>) -> Self {
        let halves = |name: &str| [(name.to_owned(), 1.0), (format!("not {name}"), -1.0)];
        let sides = match (who.map(halves), when.map(halves)) {
            (Some(who), Some(when)) => {
                let of_cohort = |(who, sign): (String, f64)| {
                    when.clone().map(|(when, other)| (format!("{who}, {when}"), sign * other))
                };
                who.into_iter().flat_map(of_cohort).collect()
            }
            (who, when) => who.or(when).into_iter().flatten().collect(),
        };
        Self { sides, ..Self::default() }
    }

    /// The place among its sides of what is, or is not, of those terminals and of those times.
    pub fn side(is_of_them: Option<bool>, is_of_the_times: Option<bool>) -> Option<usize> {
        [is_of_them, is_of_the_times]
            .into_iter()
            .flatten()
            .map(|is| usize::from(!is))
            .reduce(|who, when| 2 * who + when)
    }
}

impl Findings {
    /// Each finding as a name, a value and its interval.
    pub(super) fn figures(&self) -> Vec<(String, f64, [f64; 2])> {
        let plain = [
            ("share_above", self.share_above.zip(self.share_above_interval)),
            ("share_below", self.share_below.zip(self.share_below_interval)),
            ("difference", self.difference.zip(self.difference_interval)),
        ];
        let plain = plain
            .into_iter()
            .filter_map(|(name, found)| found.map(|(value, interval)| (name.into(), value, interval)));
        let shares = self
            .share_differences
            .iter()
            .map(|(of, found)| (format!("difference:{of}"), found.difference, found.interval));
        let sides =
            self.sides.iter().map(|side| (format!("side:{}", side.name), side.mean, side.mean_interval));
        plain.chain(shares).chain(sides).collect()
    }
}

impl Measured {
    /// `None` if the sample is empty.
    pub(super) fn of(sample: &Sample, weigh: Weigh, scorers: &[Scorer]) -> Option<Self> {
        let mut sample = (!sample.cells().is_empty()).then(|| sample.weighted(weigh, scorers.len()))?;
        let tables: Vec<usize> = sample.tables().collect();
        let moved = influence::bound(&mut sample, scorers);
        let average = Average::of(&sample, scorers, &tables);
        Some(Self {
            moved: moved / average.presence,
            average,
            reports: sample.reports,
            terminals: sample.terminals,
        })
    }

    /// It as a share from 0 to 1, with its interval.
    pub(super) fn share(&self) -> (f64, [f64; 2]) {
        let share = self.average.value.clamp(0.0, 1.0);
        let margin = self.average.margin().hypot(NORMAL * self.moved);
        (share, [(share - margin).max(0.0), (share + margin).min(1.0)])
    }
}

/// The sides' averages, added up by their signs, as a share of the range.
pub(super) fn difference(sides: &[(f64, &Measured)]) -> Difference {
    // Each with its terminal, and the square of that one's weight.
    let mut parts: Vec<(u32, f64, f64)> = Vec::new();
    let (mut unpaired, mut least, mut bias) = (0.0_f64, 0.0_f64, 0.0);
    for (sign, Measured { average, moved, terminals, .. }) in sides {
        let square = (average.clusters * terminals.len() as f64).recip();
        parts.extend(
            terminals.iter().zip(&average.parts).map(|(&terminal, part)| (terminal, sign * part, square)),
        );
        // One terminal has no spread to show, and an average that may be of nothing has no margin.
        if average.parts.is_empty() {
            unpaired = unpaired.hypot(average.noise_margin);
        }
        least = least.hypot(average.least_margin);
        bias += average.bias_margin.hypot(NORMAL * moved);
    }
    // Each side's terminals are in order already, which a merging sort makes use of.
    parts.sort_by_key(|&(terminal, ..)| terminal);
    let (mut variance, mut squares, mut fourths) = (0.0, 0.0, 0.0);
    for own in parts.chunk_by(|a, b| a.0 == b.0) {
        let (part, square) =
            own.iter().fold((0.0, 0.0), |sums, &(_, part, square)| (sums.0 + part, sums.1 + square));
        variance += part * part;
        squares += square;
        fourths += square * square;
    }
    // A small side has few terminals to show its spread, however large the other is (Satterthwaite).
    let paired =
        if parts.is_empty() { 0.0 } else { reach(squares * squares / fourths) * f64::sqrt(variance) };
    let margin = paired.hypot(unpaired).hypot(bias).max(least);
    let most = sides.len() as f64 / 2.0;
    let difference =
        sides.iter().map(|(sign, side)| sign * side.average.value).sum::<f64>().clamp(-most, most);
    Difference { difference, interval: [(difference - margin).max(-most), (difference + margin).min(most)] }
}

/// For each of so many levels, how much of the half step on either side of it lies above the place `unit`.
pub(super) fn above(unit: f64, levels: usize) -> Vec<f64> {
    let place = unit * (levels - 1) as f64;
    (0..levels)
        .map(|level| if unit >= 1.0 { 0.0 } else { (level as f64 - place + 0.5).clamp(0.0, 1.0) })
        .collect()
}
