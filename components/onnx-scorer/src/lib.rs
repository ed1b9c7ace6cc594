//! A scorer that evaluates an ONNX model: signals in, and the risk as the last number out.
//!
//! The built component is a shell. `alpine-kit pack scorer` adds `scorer.onnx` and `scorer.json`.

use alpine::plugin::{assets, inference::Model};
use exports::alpine::plugin::scorer::{About, Assessment, Guest, Subscription, Terminal};
use guest::Configured;
use serde::Deserialize;

wit_bindgen::generate!({ path: "../../wit/1.0.0", world: "risk-scorer" });
export!(OnnxScorer);

static STATE: Configured<(Model, Wiring)> = Configured::empty();

#[derive(Deserialize)]
struct Wiring {
    dimension: String,
    signals: Vec<String>,
    scale: f64,
    offset: f64,
    /// The risk while a signal is not measured.
    unmeasured: f64,
}

struct OnnxScorer;

impl Guest for OnnxScorer {
    fn describe() -> About {
        guest::about!()
    }

    fn configure(settings: String, _: Terminal) -> Result<Subscription, String> {
        guest::no_settings(&settings)?;
        let wiring = assets::read("scorer.json")
            .ok_or("it carries no model; add one with `alpine-kit pack scorer`")?;
        let wiring: Wiring = guest::settings(&String::from_utf8_lossy(&wiring))?;
        let subscription =
            Subscription { dimension: wiring.dimension.clone(), signals: wiring.signals.clone() };
        STATE.set((Model::from_asset("scorer.onnx")?, wiring));
        Ok(subscription)
    }

    fn score(signals: Vec<Option<f64>>) -> Result<Assessment, String> {
        let input: Option<Vec<f32>> =
            signals.iter().map(|signal| signal.map(|x| x.clamp(-1e9, 1e9) as f32)).collect();
        STATE.with(|(model, wiring)| {
            let output =
                input.map(|input| model.run(&input)).transpose()?.and_then(|mut output| output.pop());
            let risk = output.map_or(wiring.unmeasured, |output| {
                (f64::from(output) * wiring.scale + wiring.offset).clamp(0.0, 1.0)
            });
            Ok(Assessment { risk, anomaly: None })
        })?
    }
}
