//! LightAE on the terminal. The trainer writes a [`Family`]; a [`Detector`] runs the combination of
//! its blocks that fits the moment's budgets.

mod family;
mod selection;
mod site;

use baseline::Baseline;
pub use family::{Calibration, Family, Feature, Variant};
pub use selection::{Budget, Selection};
use serde::Deserialize;
use site::Site;

/// Loads and runs blocks. Dropping a block frees its memory.
pub trait Runtime {
    type Block;

    fn load(&self, asset: &str) -> Result<Self::Block, String>;
    /// Passes `input` through the blocks in turn.
    fn run(&self, blocks: &mut [Self::Block], input: Vec<f32>) -> Result<Vec<f32>, String>;
    fn info(&self, message: &str);
    fn warn(&self, message: &str);
}

/// The owner's or the release's choices.
#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// The signals to read the features from, in place of those named at training.
    pub signals: Option<Vec<String>>,
    /// The memory budget at rest, as a share of the full autoencoder's.
    pub memory_budget: f64,
    /// The latency budget at rest, as a share of the full autoencoder's.
    pub latency_budget: f64,
    /// Whether the budgets tighten as memory and the processor fill up.
    pub follow_load: bool,
    /// The most blocks to exchange for one sample.
    pub max_changes: usize,
    /// Whether the statistical scorer takes over at a site that the detector does not fit.
    pub fall_back: bool,
    /// The statistical scorer's settings.
    pub baseline: baseline::Settings,
}

impl Default for Settings {
    fn default() -> Self {
        let baseline = baseline::Settings::default();
        Self {
            signals: None,
            memory_budget: 1.0,
            latency_budget: 1.0,
            follow_load: true,
            max_changes: 2,
            fall_back: true,
            baseline,
        }
    }
}

/// A running detector.
pub struct Detector<R: Runtime> {
    runtime: R,
    family: Family,
    settings: Settings,
    combination: Vec<usize>,
    blocks: Vec<R::Block>,
    /// The tightening of (memory, latency), in steps.
    pressure: [u8; 2],
    /// Whether the combination is the one that the current budgets call for.
    settled: bool,
    warned: bool,
    site: Site,
    baseline: Baseline,
    samples: u32,
    scaled: Vec<f32>,
}

/// While the detector is at home, the statistical scorer keeps up on one sample in this many.
const STANDBY_STRIDE: u32 = 16;

/// Each step takes a fifth off a budget.
const PRESSURE_STEPS: u8 = 4;

impl<R: Runtime> Detector<R> {
    /// A detector for samples of `signals` numbers, of which the first are the family's features.
    pub fn new(runtime: R, family: Family, settings: Settings, signals: usize) -> Result<Self, String> {
        family.validate()?;
        if !(settings.memory_budget > 0.0 && settings.latency_budget > 0.0 && settings.max_changes > 0) {
            return Err("the budgets and `max_changes` must be positive".into());
        }
        let mut detector = Self {
            baseline: Baseline::new(settings.baseline, signals)?,
            runtime,
            family,
            settings,
            combination: Vec::new(),
            blocks: Vec::new(),
            pressure: [0; 2],
            settled: false,
            warned: false,
            site: Site::default(),
            samples: 0,
            scaled: Vec::new(),
        };
        detector.rescale()?;
        Ok(detector)
    }

    /// The risk of a sample, and whether it is an anomaly. `load` is the share of (memory, processor)
    /// in use. The statistical scorer answers for a sample that lacks a feature.
    pub fn assess(&mut self, sample: &[Option<f64>], load: [Option<f64>; 2]) -> Result<(f64, bool), String> {
        if self.settings.follow_load {
            let pressure = [0, 1]
                .map(|i| load[i].map_or(self.pressure[i], |load| pressure_step(load, self.pressure[i])));
            self.settled &= std::mem::replace(&mut self.pressure, pressure) == pressure;
        }
        if !self.settled {
            self.rescale()?;
        }

        let Some(error) = self.reconstruction_error(sample)? else { return Ok(self.baseline.assess(sample)) };
        let calibration = self.family.calibration(&self.combination);
        let anomaly = error > calibration.threshold();
        let was_foreign = self.site.is_foreign();
        self.site.observe(anomaly);
        let foreign = self.settings.fall_back && self.site.is_foreign();
        if foreign && !was_foreign {
            self.runtime.warn(
                "this channel is unlike the detector's training trace; the statistical scorer takes over",
            );
        }
        self.samples = self.samples.wrapping_add(1);
        let is_due = !self.site.is_home() || self.samples.is_multiple_of(STANDBY_STRIDE);
        let statistical = is_due.then(|| self.baseline.assess(sample));
        statistical.iter().for_each(|&(_, anomaly)| self.site.observe_statistically(anomaly));
        Ok(statistical.filter(|_| foreign).unwrap_or_else(|| (calibration.risk(error), anomaly)))
    }

    fn reconstruction_error(&mut self, sample: &[Option<f64>]) -> Result<Option<f64>, String> {
        let features = &self.family.features;
        self.scaled.clear();
        self.scaled.extend(features.iter().zip(sample).filter_map(|(feature, x)| Some(feature.scale((*x)?))));
        if self.scaled.len() < features.len() {
            return Ok(None);
        }
        let input = features.iter().zip(&self.scaled).map(|(feature, &x)| feature.confine(x)).collect();
        let output = self.runtime.run(&mut self.blocks, input)?;
        Ok(Some(Family::error(&self.scaled, &output)))
    }

    fn rescale(&mut self) -> Result<(), String> {
        let share =
            |at_rest: f64, step: u8| at_rest * (1.0 - f64::from(step) / f64::from(PRESSURE_STEPS + 1));
        let full = self.family.cost(&vec![0; self.family.blocks.len()]);
        let budget = Budget {
            memory: full.memory * share(self.settings.memory_budget, self.pressure[0]),
            latency: full.latency * share(self.settings.latency_budget, self.pressure[1]),
        };
        let Selection { combination, possible } =
            self.family.select(budget, &self.combination, self.settings.max_changes);
        if !possible && !self.warned {
            self.runtime.warn("no combination of blocks fits the budgets; using the lightest");
        }
        (self.warned, self.settled) = (!possible, combination == self.combination);
        if self.settled {
            return Ok(());
        }

        for (index, &variant) in combination.iter().enumerate() {
            if self.combination.get(index) != Some(&variant) {
                let block = self.runtime.load(&self.family.blocks[index][variant].asset)?;
                match self.blocks.get_mut(index) {
                    Some(old) => *old = block,
                    None => self.blocks.push(block),
                }
            }
        }
        if !self.combination.is_empty() {
            let kilobytes = self.family.cost(&combination).memory / 1000.0;
            self.runtime
                .info(&format!("now running the block variants {combination:?}, in {} kB", kilobytes as u64));
        }
        self.combination = combination;
        Ok(())
    }
}

/// One step for each tenth of load above 0.55. Stepping back takes a margin, so that a load on a
/// boundary does not exchange blocks at every sample.
fn pressure_step(load: f64, current: u8) -> u8 {
    let step = |load: f64| (((load - 0.55) * 10.0) as u8).min(PRESSURE_STEPS);
    current.clamp(step(load), step(load + 0.05))
}
