//! A policy that evaluates an ONNX actor: one risk in, one ε out.
//!
//! The built component is a shell. Packing adds the asset `actor.onnx` and, optionally, `preference`
//! (α and β) and `rescale` (a factor and an offset for the output), each two little-endian `f64`.
//!
//! With the assets `planner.onnx` and `planner`, it also plans a window. That model is given the threat, the logarithm
//! of the budget that is left over an even share of it, and the share of the window that comes after this slot. It gives ε,
//! and the slot's spending over an even share. The threat is the channel's risk, or the last slot's threat times the first
//! number of `planner` if that is more. The second number bounds the logarithm.

use alpine_sdk::{
    Intent, NoSettings, Policy, Preference, Result, Situation,
    host::{self, Model},
};

alpine_sdk::export_policy!(Actor);

const MODEL: &str = "actor.onnx";

struct Actor {
    model: Model,
    scale: f64,
    offset: f64,
    planner: Option<Planner>,
}

struct Planner {
    model: Model,
    fading: f64,
    bound: f64,
    threat: f64,
}

impl Policy for Actor {
    type Settings = NoSettings;

    fn configure(_: NoSettings) -> Result<Self> {
        let (scale, offset) = pair("rescale").unwrap_or((1.0, 0.0));
        let planner = pair("planner").map(|(fading, bound)| {
            Model::from_asset("planner.onnx").map(|model| Planner { model, fading, bound, threat: 0.0 })
        });
        Ok(Self { model: Model::from_asset(MODEL)?, scale, offset, planner: planner.transpose()? })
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

    fn plan(&mut self, situation: &Situation) -> Result<Option<Intent>> {
        self.planner.as_mut().map(|planner| planner.plan(situation)).transpose()
    }
}

impl Planner {
    fn plan(&mut self, situation: &Situation) -> Result<Intent> {
        let &Situation { risk, budget, budget_left, slots, slots_left, .. } = situation;
        let remembered = if slots_left < slots { self.threat * self.fading } else { 0.0 };
        self.threat = situation.risk_of("channel").unwrap_or(risk).max(remembered);
        let (slots, slots_left) = (f64::from(slots), f64::from(slots_left));
        let surplus = (budget_left / budget * slots / slots_left).ln().max(-self.bound).min(self.bound);
        let state = [self.threat, surplus, (slots_left - 1.0) / slots].map(|number| number as f32);
        let [epsilon, pace] = self.model.run(&state)?[..] else {
            return Err("the planner must output two numbers".into());
        };
        // The budget is divided evenly, since a remainder would be lost.
        let epsilon = budget / (budget / f64::from(epsilon)).round().max(1.0);
        Ok(Intent { epsilon, chance: (f64::from(pace) * budget / slots / epsilon).min(1.0) })
    }
}

fn pair(asset: &str) -> Option<(f64, f64)> {
    match host::asset(asset)?.as_chunks() {
        (&[first, second], []) => Some((f64::from_le_bytes(first), f64::from_le_bytes(second))),
        _ => None,
    }
}
