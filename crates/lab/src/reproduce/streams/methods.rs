//! Ways to report a stream of readings.
//!
//! The papers of R-DP, UD-LDP, ASRT and SPPA were not at hand. Each is our reading of the one sentence in which
//! the ALPINE paper describes it, with constants of our own choice. None is its authors' method.

use std::{collections::HashMap, f64::consts::TAU, sync::Arc};

use alpine_analysis::verification::Tabulate;
use alpine_privacy::CheckedTable;
use alpine_protocol::{Domain, Epsilon, Share};
use alpine_readings::statistics::mean;
use anyhow::{Context, Result};
use rand::{Rng, rngs::StdRng};

use crate::reproduce::{eavesdropper::Heard, rivals::Rival};

/// Readings in a day, and in an hour.
pub(super) const DAY: usize = 96;
pub(super) const HOUR: usize = DAY / 24;

/// One report.
pub(super) struct Sent {
    /// The readings that it stands for.
    pub span: std::ops::Range<usize>,
    /// What it says of them, from 0 to 1.
    pub meaning: f64,
    /// Its table and output, unless it has no noise.
    pub drawn: Option<(Arc<CheckedTable>, u8)>,
    pub epsilon: f64,
}

/// What a terminal draws with.
pub(super) struct Noise<'a> {
    pub rng: StdRng,
    laplace: &'a mut dyn Tabulate,
    bloom: Rival,
    heard: HashMap<(Share, bool), Heard>,
}

/// Turns readings from 0 to 1 into reports, for this ε a day.
pub(super) type Method = fn(&[f64], f64, &mut Noise<'_>) -> Result<Vec<Sent>>;

pub(super) const PACED: &str = "ALPINE with a daily budget";
pub(super) const METHODS: [(&str, Method); 6] = [
    (PACED, one_hour_a_day),
    ("ALPINE, every reading", every_reading),
    ("R-DP, our reading", r_dp),
    ("UD-LDP, our reading", ud_ldp),
    ("ASRT, our reading", asrt),
    ("SPPA, our reading", sppa),
];

impl<'a> Noise<'a> {
    pub(super) fn new(laplace: &'a mut dyn Tabulate, rng: StdRng) -> Self {
        Self { rng, laplace, bloom: Rival::bloom_filter(), heard: HashMap::new() }
    }

    fn laplace(&mut self, span: std::ops::Range<usize>, reading: f64, epsilon: f64) -> Result<Sent> {
        self.draw(false, span, reading, epsilon)
    }

    fn draw(
        &mut self,
        is_bloom: bool,
        span: std::ops::Range<usize>,
        reading: f64,
        epsilon: f64,
    ) -> Result<Sent> {
        let share = Share::nearest(epsilon.min(Epsilon::MAX.get())).context("a budget is too small")?;
        if !self.heard.contains_key(&(share, is_bloom)) {
            let mechanism: &mut dyn Tabulate = if is_bloom { &mut self.bloom } else { self.laplace };
            self.heard.insert((share, is_bloom), Heard::new(mechanism.table(share, Domain::NUMERIC)?));
        }
        let Heard { table, meanings } = &self.heard[&(share, is_bloom)];
        let output = table.simulate(reading, &mut self.rng);
        Ok(Sent {
            span,
            meaning: meanings[usize::from(output)],
            drawn: Some((table.clone(), output)),
            epsilon: share.get(),
        })
    }
}

/// What `--budget E/day --slot 1h` does when the policy proposes all of it.
fn one_hour_a_day(readings: &[f64], daily: f64, noise: &mut Noise<'_>) -> Result<Vec<Sent>> {
    let report = |day: usize| {
        let start = day * DAY + HOUR * noise.rng.random_range(0..24);
        noise.laplace(start..start + HOUR, mean(readings[start..start + HOUR].iter().copied()), daily)
    };
    (0..readings.len() / DAY).map(report).collect()
}

/// The channel is calm throughout, so ε is level.
fn every_reading(readings: &[f64], daily: f64, noise: &mut Noise<'_>) -> Result<Vec<Sent>> {
    readings.iter().zip(0..).map(|(&x, at)| noise.laplace(at..at + 1, x, daily / DAY as f64)).collect()
}

/// A noisy Bloom filter of each reading. Its loop sets ε from the risk, which is level here.
fn r_dp(readings: &[f64], daily: f64, noise: &mut Noise<'_>) -> Result<Vec<Sent>> {
    readings.iter().zip(0..).map(|(&x, at)| noise.draw(true, at..at + 1, x, daily / DAY as f64)).collect()
}

/// Any day's worth of readings in a row shares the budget. A reading gets less of it when the latest reports
/// have a higher entropy than usual, and more when they have a lower.
fn ud_ldp(readings: &[f64], daily: f64, noise: &mut Noise<'_>) -> Result<Vec<Sent>> {
    const RECENT: usize = 8;
    /// Budgets are counted in quarters of an even share.
    const EVEN: usize = 4;
    let mut sent: Vec<Sent> = Vec::new();
    let mut quarters: Vec<usize> = Vec::new();
    let mut usual = 0.0;
    for (at, &reading) in readings.iter().enumerate() {
        let entropy = entropy(&sent[sent.len().saturating_sub(RECENT)..]);
        usual += (entropy - usual) / (at + 1) as f64;
        let wanted = (EVEN as f64 * (1.0 + 2.0 * (usual - entropy))).round().clamp(2.0, 6.0) as usize;
        let spent: usize = quarters[at.saturating_sub(DAY - 1)..].iter().sum();
        let granted = wanted.min(EVEN * DAY - spent);
        quarters.push(granted);
        if granted > 0 {
            sent.push(noise.laplace(at..at + 1, reading, daily * granted as f64 / (EVEN * DAY) as f64)?);
        }
    }
    Ok(sent)
}

/// The entropy of the reports' outputs over four bins, from 0 to 1.
fn entropy(recent: &[Sent]) -> f64 {
    let mut counts = [0.0_f64; 4];
    for (table, output) in recent.iter().filter_map(|sent| sent.drawn.as_ref()) {
        counts[usize::from(*output) * counts.len() / table.values().len()] += 1.0;
    }
    let shares = counts.into_iter().filter(|&count| count > 0.0).map(|count| count / recent.len() as f64);
    shares.map(|share| -share * share.log2()).sum::<f64>() / 2.0
}

/// Samples less often while its reports change little, and gives each what the skipped readings save.
fn asrt(readings: &[f64], daily: f64, noise: &mut Noise<'_>) -> Result<Vec<Sent>> {
    const LONGEST: usize = 16;
    const CHANGE: f64 = 0.2;
    let each = daily / DAY as f64;
    // Past this, more of a wait would save budget that no table can use.
    let longest = 1 << ((Epsilon::MAX.get() / each) as usize).clamp(1, LONGEST).ilog2();
    let mut sent: Vec<Sent> = Vec::new();
    let mut at = 0;
    let mut interval = 1;
    while at < readings.len() {
        let end = readings.len().min(at + interval);
        let report = noise.laplace(at..end, readings[at], each * (end - at) as f64)?;
        let has_changed = sent.last().is_some_and(|last| (report.meaning - last.meaning).abs() > CHANGE);
        interval = if has_changed { interval / 2 } else { interval * 2 }.clamp(1, longest);
        at = end;
        sent.push(report);
    }
    Ok(sent)
}

/// Adds Laplace noise to the sampling period of each block, and sends the block's Fourier interpolation at the
/// shifted times. Its ε bounds what is learned of the period, and nothing bounds what is learned of the values.
fn sppa(readings: &[f64], daily: f64, noise: &mut Noise<'_>) -> Result<Vec<Sent>> {
    const BLOCK: usize = 8;
    let each = daily / DAY as f64;
    let mut sent = Vec::new();
    for (block, first) in readings.chunks(BLOCK).zip((0..).step_by(BLOCK)) {
        let mut exponential = || -(1.0 - noise.rng.random::<f64>()).ln();
        let period = 1.0 + (exponential() - exponential()) / (each * block.len() as f64);
        sent.extend((0..block.len()).map(|index| Sent {
            span: first + index..first + index + 1,
            meaning: interpolate(block, index as f64 * period).clamp(0.0, 1.0),
            drawn: None,
            epsilon: each,
        }));
    }
    Ok(sent)
}

/// The trigonometric polynomial through an even number of `samples`, at any `time`.
fn interpolate(samples: &[f64], time: f64) -> f64 {
    let count = samples.len();
    let kernel = |lag: f64| {
        let wave = |cycles: usize| (TAU * cycles as f64 * lag / count as f64).cos();
        (1.0 + 2.0 * (1..count / 2).map(wave).sum::<f64>() + wave(count / 2)) / count as f64
    };
    samples.iter().enumerate().map(|(index, x)| x * kernel(time - index as f64)).sum()
}
