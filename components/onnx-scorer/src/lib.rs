//! A scorer that evaluates an ONNX model: signals in, and the risk as the last number out.
//!
//! The built component is a shell. `alpine-kit pack scorer` adds `scorer.onnx` and `scorer.json`.

use alpine_sdk::{
    Assessment, NoSettings, Result, Scorer, Settings as _, Subscription, Terminal,
    host::{self, Model},
};
use serde::Deserialize;

alpine_sdk::export_scorer!(OnnxScorer);

#[derive(Deserialize)]
struct Wiring {
    dimension: String,
    signals: Vec<String>,
    scale: f64,
    offset: f64,
    /// The risk while a signal is not measured.
    unmeasured: f64,
}

struct OnnxScorer {
    model: Model,
    wiring: Wiring,
}

impl Scorer for OnnxScorer {
    type Settings = NoSettings;

    fn configure(_: NoSettings, _: &Terminal) -> Result<(Self, Subscription)> {
        let wiring =
            host::asset("scorer.json").ok_or("it carries no model; add one with `alpine-kit pack scorer`")?;
        let wiring = Wiring::parse(&String::from_utf8_lossy(&wiring))?;
        let subscription = Subscription::new(&wiring.dimension, &wiring.signals);
        Ok((Self { model: Model::from_asset("scorer.onnx")?, wiring }, subscription))
    }

    fn score(&mut self, signals: &[Option<f64>]) -> Result<Assessment> {
        let Wiring { scale, offset, unmeasured, .. } = self.wiring;
        let input: Option<Vec<f32>> =
            signals.iter().map(|signal| signal.map(|x| x.clamp(-1e9, 1e9) as f32)).collect();
        let Some(input) = input else { return Ok(unmeasured.into()) };
        let output = self.model.run(&input)?.pop().ok_or("the model gives no number")?;
        Ok((f64::from(output) * scale + offset).clamp(0.0, 1.0).into())
    }
}
