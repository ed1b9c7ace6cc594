//! A statistical anomaly score that learns what is normal from the signals it is shown.
//!
//! Each signal's centre and spread are the median and the median absolute deviation of its recent
//! samples, so anomalies do not become the baseline until they are the majority.

use serde::Deserialize;

/// Samples of a signal needed before it is judged, and between refits.
const WARM_UP: usize = 16;
/// Scales a median absolute deviation to a normal distribution's standard deviation.
const MAD_TO_SIGMA: f64 = 1.4826;
/// The least spread: about 3% of the signal, so that one step of a steady integer is no anomaly.
const MIN_SPREAD: f64 = 0.03;

/// How a [`Baseline`] learns and judges.
#[derive(Clone, Copy, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// How many recent samples define normal.
    pub window: usize,
    /// The deviation, in spreads, that is an anomaly and scores 0.5.
    pub threshold: f64,
    /// The risk when no signal is measured, or none is learned yet.
    pub unmeasured: f64,
}

impl Default for Settings {
    fn default() -> Self {
        Self { window: 256, threshold: 5.0, unmeasured: 0.25 }
    }
}

/// The learned normal of several signals.
pub struct Baseline {
    settings: Settings,
    signals: Vec<History>,
}

impl Baseline {
    /// A baseline for `signals` signals, with nothing learned.
    pub fn new(settings: Settings, signals: usize) -> Result<Self, String> {
        if !(WARM_UP..=4096).contains(&settings.window) {
            return Err(format!("`window` must be from {WARM_UP} to 4096"));
        }
        if settings.threshold <= 0.0 || !(0.0..=1.0).contains(&settings.unmeasured) {
            return Err("`threshold` must be positive, and `unmeasured` from 0 to 1".into());
        }
        Ok(Self { settings, signals: (0..signals).map(|_| History::default()).collect() })
    }

    /// The risk of a sample and whether it is an anomaly. The sample then joins the baseline.
    pub fn assess(&mut self, sample: &[Option<f64>]) -> (f64, bool) {
        let Settings { window, threshold, unmeasured } = self.settings;
        // asinh is a logarithm for delays, which are heavy-tailed, yet accepts zero and dBm.
        let deviations = self.signals.iter_mut().zip(sample);
        let deviations = deviations.filter_map(|(history, x)| history.observe((*x)?.asinh(), window));
        match deviations.reduce(f64::max) {
            Some(deviation) => {
                let odds = (deviation / threshold).powi(4);
                (1.0 - 1.0 / (1.0 + odds), deviation > threshold)
            }
            None => (unmeasured, false),
        }
    }
}

#[derive(Default)]
struct History {
    recent: Vec<f64>,
    seen: usize,
    centre_and_spread: Option<(f64, f64)>,
}

impl History {
    fn observe(&mut self, x: f64, window: usize) -> Option<f64> {
        let deviation = self.centre_and_spread.map(|(centre, spread)| (x - centre).abs() / spread);
        match self.recent.get_mut(self.seen % window) {
            Some(oldest) => *oldest = x,
            None => self.recent.push(x),
        }
        self.seen = self.seen.wrapping_add(1);
        if self.seen.is_multiple_of(WARM_UP) {
            let mut values = self.recent.clone();
            let centre = median(&mut values);
            values.iter_mut().for_each(|value| *value = (*value - centre).abs());
            self.centre_and_spread = Some((centre, (MAD_TO_SIGMA * median(&mut values)).max(MIN_SPREAD)));
        }
        deviation
    }
}

/// The upper median of a slice that is not empty, which it reorders.
pub fn median(values: &mut [f64]) -> f64 {
    *values.select_nth_unstable_by(values.len() / 2, f64::total_cmp).1
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_jump_is_an_anomaly_until_it_becomes_the_norm() {
        let mut baseline = Baseline::new(Settings::default(), 1).unwrap();
        for i in 0..300 {
            assert!(!baseline.assess(&[Some(-50.0 - f64::from(i % 3))]).1);
        }
        let verdicts: Vec<bool> = (0..300).map(|_| baseline.assess(&[Some(-85.0)]).1).collect();
        assert!(verdicts[..100].iter().all(|&anomaly| anomaly));
        assert!(!verdicts[299]);
    }
}
