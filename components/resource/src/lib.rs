//! Resource risk, R_res (equation 2): the worse of processor and memory load, each measured from its
//! normal level to its maximum.

use alpine_sdk::{Assessment, Result, Scorer, Subscription, Terminal, require};
use serde::Deserialize;

alpine_sdk::export_scorer!(Resource);

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Settings {
    cpu_normal: f64,
    cpu_max: f64,
    memory_normal: f64,
    memory_max: f64,
}

impl Default for Settings {
    fn default() -> Self {
        Self { cpu_normal: 0.3, cpu_max: 1.0, memory_normal: 0.5, memory_max: 1.0 }
    }
}

struct Resource {
    /// The normal level and the maximum, of the processor and of memory.
    spans: [(f64, f64); 2],
}

impl Scorer for Resource {
    type Settings = Settings;

    fn configure(settings: Settings, _: &Terminal) -> Result<(Self, Subscription)> {
        let spans = [(settings.cpu_normal, settings.cpu_max), (settings.memory_normal, settings.memory_max)];
        require(
            spans.iter().all(|&(normal, max)| 0.0 <= normal && normal < max && max <= 1.0),
            "each load needs 0 <= normal < max <= 1",
        )?;
        Ok((Self { spans }, Subscription::new("resource", ["cpu", "memory"])))
    }

    fn score(&mut self, loads: &[Option<f64>]) -> Result<Assessment> {
        let excess = loads.iter().zip(self.spans);
        let excess = excess.filter_map(|(load, (normal, max))| Some(((*load)? - normal) / (max - normal)));
        Ok(excess.fold(0.0, f64::max).min(1.0).into())
    }
}
