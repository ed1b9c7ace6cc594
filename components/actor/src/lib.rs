//! A policy that evaluates an ONNX actor: one risk in, one ε out.
//!
//! The built component is a shell. Packing adds the asset `actor.onnx` and, optionally, `preference`
//! (α and β) and `rescale` (a factor and an offset for the output), each two little-endian `f64`.

use alpine_sdk::{
    NoSettings, Policy, Preference, Result,
    host::{self, Model},
};

alpine_sdk::export_policy!(Actor);

const MODEL: &str = "actor.onnx";

struct Actor {
    model: Model,
    scale: f64,
    offset: f64,
}

impl Policy for Actor {
    type Settings = NoSettings;

    fn configure(_: NoSettings) -> Result<Self> {
        let (scale, offset) = pair("rescale").unwrap_or((1.0, 0.0));
        Ok(Self { model: Model::from_asset(MODEL)?, scale, offset })
    }

    fn preference(&self) -> Option<Preference> {
        pair("preference").map(|(alpha, beta)| Preference { alpha, beta })
    }

    fn as_actor(&self) -> Option<alpine_sdk::Actor> {
        Some(alpine_sdk::Actor { asset: MODEL.into(), scale: self.scale, offset: self.offset })
    }

    fn propose(&mut self, risk: f64) -> Result<f64> {
        match self.model.run(&[risk as f32])?[..] {
            [output] => Ok(f64::from(output) * self.scale + self.offset),
            _ => Err("the actor must output exactly one number".into()),
        }
    }
}

fn pair(asset: &str) -> Option<(f64, f64)> {
    match host::asset(asset)?.as_chunks() {
        (&[first, second], []) => Some((f64::from_le_bytes(first), f64::from_le_bytes(second))),
        _ => None,
    }
}
