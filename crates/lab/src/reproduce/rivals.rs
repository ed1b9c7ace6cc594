//! Mechanisms to compare with. Their tables pass the same check, and feed the same sampler.

use std::{collections::HashMap, sync::Arc};

use alpine_analysis::verification::Tabulate;
use alpine_privacy::CheckedTable;
use alpine_protocol::{Domain, Share};
use anyhow::Result;

/// AP-LDP's number of categories. Basic RAPPOR then has 2^8 outputs, the most that a table holds.
const BINS: usize = 8;
const LAPLACE_OUTPUTS: usize = 64;

/// An output's values, and a row of probabilities for an input from 0 to 1.
type Rows = fn(f64, f64) -> Vec<(f64, f64)>;

pub(super) struct Rival {
    row: Rows,
    tables: HashMap<(Share, Domain), Arc<CheckedTable>>,
}

impl Rival {
    /// Plain Laplace noise, with what falls outside the range moved to its ends.
    pub(super) fn clamped_laplace() -> Self {
        let row: Rows = |epsilon, x| {
            let step = 1.0 / (LAPLACE_OUTPUTS - 1) as f64;
            let below = |edge: usize| match edge {
                0 => 0.0,
                LAPLACE_OUTPUTS => 1.0,
                _ => {
                    let distance = (edge as f64 - 0.5) * step - x;
                    0.5 - 0.5 * distance.signum() * (-epsilon * distance.abs()).exp_m1()
                }
            };
            (0..LAPLACE_OUTPUTS)
                .map(|output| (output as f64 * step, below(output + 1) - below(output)))
                .collect()
        };
        Self { row, tables: HashMap::new() }
    }

    /// A Bloom filter of 8 bits, in which each of 16 bins sets two. Two filters differ in up to four bits,
    /// so each bit is flipped with a quarter of ε.
    pub(super) fn bloom_filter() -> Self {
        const CLASSES: usize = 2 * BINS;
        let row: Rows = |epsilon, x| {
            let class = ((x * CLASSES as f64) as usize).min(CLASSES - 1);
            let filter = 1_u32 << (class % BINS) | 1 << ((class + 1 + class / BINS) % BINS);
            let odds = (epsilon / 4.0).exp();
            let output = |bits: u32| {
                let kept = BINS as i32 - (bits ^ filter).count_ones() as i32;
                (f64::from(bits) / 255.0, odds.powi(kept) / (odds + 1.0).powi(BINS as i32))
            };
            (0..1 << BINS).map(output).collect()
        };
        Self { row, tables: HashMap::new() }
    }

    /// k-ary randomised response or basic RAPPOR, whichever estimates frequencies with less error.
    pub(super) fn ap_ldp() -> Self {
        let row: Rows = |epsilon, x| {
            let truth = ((x * BINS as f64) as usize).min(BINS - 1);
            let centre = |bin: usize| (bin as f64 + 0.5) / BINS as f64;
            let whole = epsilon.exp();
            let half = (epsilon / 2.0).exp();
            let k = BINS as f64;
            if (whole + k - 2.0) / (whole - 1.0).powi(2) <= half / (half - 1.0).powi(2) {
                return (0..BINS)
                    .map(|bin| (centre(bin), if bin == truth { whole } else { 1.0 } / (whole + k - 1.0)))
                    .collect();
            }
            // A vector of bits stands for the mean of the bins that it marks.
            let output = |bits: u32| {
                let marked = (0..BINS).filter(|bin| bits >> bin & 1 == 1).map(centre);
                let flips = (bits ^ 1 << truth).count_ones() as i32;
                (
                    if bits == 0 { 0.5 } else { alpine_readings::statistics::mean(marked) },
                    half.powi(BINS as i32 - flips) / (half + 1.0).powi(BINS as i32),
                )
            };
            (0..1 << BINS).map(output).collect()
        };
        Self { row, tables: HashMap::new() }
    }
}

impl Tabulate for Rival {
    fn table(&mut self, share: Share, domain: Domain) -> Result<Arc<CheckedTable>> {
        if !self.tables.contains_key(&(share, domain)) {
            let rows: Vec<_> = (0..domain.levels)
                .map(|level| (self.row)(share.get(), level as f64 / (domain.levels - 1) as f64))
                .collect();
            let values = rows[0].iter().map(|cell| cell.0).collect();
            let probabilities = rows.iter().flatten().map(|cell| cell.1).collect::<Vec<_>>();
            self.tables.insert(
                (share, domain),
                Arc::new(CheckedTable::check(share, domain, values, &probabilities)?),
            );
        }
        Ok(self.tables[&(share, domain)].clone())
    }
}
