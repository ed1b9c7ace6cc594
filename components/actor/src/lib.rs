//! A policy that evaluates an ONNX actor: one risk in, one ε out.
//!
//! The built component is a shell. Packing adds the asset `actor.onnx` and, optionally, `preference`
//! (α and β) and `rescale` (a factor and an offset for the output), each two little-endian `f64`.

use alpine::plugin::{assets, inference::Model};
use exports::alpine::plugin::policy::{About, Guest, Preference};
use guest::Configured;

wit_bindgen::generate!({ path: "../../wit/1.0.0", world: "budget-policy" });
export!(Actor);

static ACTOR: Configured<(Model, (f64, f64))> = Configured::empty();

struct Actor;

impl Guest for Actor {
    fn describe() -> About {
        guest::about!()
    }

    fn configure(settings: String) -> Result<Option<Preference>, String> {
        guest::no_settings(&settings)?;
        ACTOR.set((Model::from_asset("actor.onnx")?, pair("rescale").unwrap_or((1.0, 0.0))));
        Ok(pair("preference").map(|(alpha, beta)| Preference { alpha, beta }))
    }

    fn propose(risk: f64) -> Result<f64, String> {
        ACTOR.with(|(model, (scale, offset))| match model.run(&[risk as f32])?[..] {
            [output] => Ok(f64::from(output) * *scale + *offset),
            _ => Err("the actor must output exactly one number".into()),
        })?
    }
}

fn pair(asset: &str) -> Option<(f64, f64)> {
    match assets::read(asset)?.as_chunks() {
        (&[first, second], []) => Some((f64::from_le_bytes(first), f64::from_le_bytes(second))),
        _ => None,
    }
}
