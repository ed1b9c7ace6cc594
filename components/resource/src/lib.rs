//! Resource risk, R_res (equation 2): the worse of processor and memory load, each measured from its
//! normal level to its maximum.

use exports::alpine::plugin::scorer::{About, Assessment, Guest, Subscription, Terminal};
use guest::Configured;
use serde::Deserialize;

wit_bindgen::generate!({ path: "../../wit/1.0.0", world: "risk-scorer" });
export!(Resource);

static SPANS: Configured<[(f64, f64); 2]> = Configured::empty();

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

struct Resource;

impl Guest for Resource {
    fn describe() -> About {
        guest::about!()
    }

    fn configure(settings: String, _: Terminal) -> Result<Subscription, String> {
        let s: Settings = guest::settings(&settings)?;
        let spans = [(s.cpu_normal, s.cpu_max), (s.memory_normal, s.memory_max)];
        guest::require(
            spans.iter().all(|&(normal, max)| 0.0 <= normal && normal < max && max <= 1.0),
            "each load needs 0 <= normal < max <= 1",
        )?;
        SPANS.set(spans);
        Ok(Subscription { dimension: "resource".into(), signals: vec!["cpu".into(), "memory".into()] })
    }

    fn score(loads: Vec<Option<f64>>) -> Result<Assessment, String> {
        SPANS.with(|spans| {
            let excess = loads.iter().zip(spans.iter());
            let excess =
                excess.filter_map(|(load, (normal, max))| Some(((*load)? - normal) / (max - normal)));
            Assessment { risk: excess.fold(0.0, f64::max).min(1.0), anomaly: None }
        })
    }
}
