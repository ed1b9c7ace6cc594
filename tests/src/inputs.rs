//! Generated inputs: readings, traces, models and misbehaving components.

use std::fs;

use alpine_protocol::component;
use alpine_runtime::builtin;
use alpine_training::learn::{Activation, Graph, Layer};
use rand::{Rng, SeedableRng, rngs::StdRng};

/// Settings under which the machine's load plays no part in ε.
pub const IGNORE_LOAD: &str = "[settings.fusion]\nweights = { resource = 0.0 }\n";

/// A table with the column `x`, and `value` in each of its rows.
pub fn readings(value: f64, rows: usize) -> String {
    format!("x\n{}", format!("{value}\n").repeat(rows))
}

/// The start of Monday 2018-10-29, in seconds since 1970.
pub const MONDAY: i64 = 1_540_771_200;
/// The seconds in a day.
pub const DAY: i64 = 86_400;

/// A table with the columns `time` and `x`, and a row for each of these hours after [`MONDAY`].
pub fn hourly(hours: impl IntoIterator<Item = i64>, value: impl Fn(i64) -> f64) -> String {
    let rows = hours.into_iter().map(|hour| format!("{},{}\n", MONDAY + 3600 * hour, value(hour)));
    format!("time,x\n{}", rows.collect::<String>())
}

/// A trace of a calm channel at about `rssi`, with no header.
pub fn channel(rssi: f64, rows: usize, seed: u64) -> String {
    let mut rng = StdRng::seed_from_u64(seed);
    let row = |_| {
        let rssi = rssi + f64::from(rng.random_range(-3..=3));
        format!("{rssi},{},{:.2}\n", rssi + 110.0, 3.0 + rng.random::<f64>() * 3.0)
    };
    (0..rows).map(row).collect()
}

/// A misbehaving component for `slot`; `components/rogue` lists the behaviours.
pub fn rogue(slot: &str, behaviour: &str) -> Vec<u8> {
    let shell = fs::read(crate::repo(&format!("tests/fixtures/rogue-{slot}.wasm"))).unwrap();
    let model = wide_model(1, 512).finish();
    component::pack(&shell, [("behaviour", behaviour.as_bytes()), ("model.onnx", &model)]).unwrap()
}

/// A policy that carries `onnx`.
pub fn actor(onnx: &[u8]) -> Vec<u8> {
    component::pack(builtin::ACTOR_SHELL.bytes, [("actor.onnx", onnx)]).unwrap()
}

/// A policy that always asks for `epsilon`.
pub fn flat_policy(epsilon: f32) -> Vec<u8> {
    actor(&Graph::new("flat", 1).scalar("Mul", 0.0).scalar("Add", epsilon + 0.001).finish())
}

/// A model of one layer, from `inputs` numbers to `outputs`.
pub fn wide_model(inputs: usize, outputs: usize) -> Graph {
    Graph::new("wide", inputs).layers(&[Layer {
        weights: vec![vec![0.01; outputs]; inputs],
        bias: vec![0.0; outputs],
        activation: Activation::Relu,
    }])
}

/// `component`, with `bytes` of ballast.
pub fn padded(component: &[u8], bytes: usize) -> Vec<u8> {
    let mut ballast = vec![0; bytes];
    StdRng::seed_from_u64(0).fill(&mut ballast[..]);
    component::pack(component, [("ballast", &ballast[..])]).unwrap()
}
