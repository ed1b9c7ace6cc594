//! All that a component can ask of its host. Outside WebAssembly, stand-ins answer.

#[cfg(feature = "direct-inference")]
mod direct;

use crate::Result;

#[allow(missing_docs, reason = "the WIT does not describe each level")]
mod bindings {
    wit_bindgen::generate!({ path: "wit/1.0.0", world: "imports" });
}

pub use bindings::alpine::plugin::log::Level;
use bindings::alpine::plugin::{assets, inference, log};

const IS_COMPONENT: bool = cfg!(target_family = "wasm");

/// Writes a line to the terminal's own log; in a native test, to standard error.
pub fn log(level: Level, message: &str) {
    if IS_COMPONENT { log::write(level, message) } else { eprintln!("{message}") }
}

/// A file that was packed from the project's `assets` folder. A native test reads it from there.
pub fn asset(name: &str) -> Option<Vec<u8>> {
    if IS_COMPONENT { assets::read(name) } else { std::fs::read(format!("assets/{name}")).ok() }
}

/// An ONNX model, which the host runs. Dropping it frees its memory.
pub struct Model(inference::Model);

impl Model {
    /// Loads a packed model. This fails in a native test, which has no host.
    pub fn from_asset(name: &str) -> Result<Self> {
        crate::require(IS_COMPONENT, "models need a host; test with `alpine-kit check --cases`")?;
        inference::Model::from_asset(name).map(Self)
    }

    /// Evaluates the model. Both tensors are flat, row after row.
    pub fn run(&self, input: &[f32]) -> Result<Vec<f32>> {
        self.0.run(input)
    }

    /// Evaluates up to 8 models in one call, each on the output of the one before.
    pub fn chain(models: &[Self], input: &[f32]) -> Result<Vec<f32>> {
        #[cfg(feature = "direct-inference")]
        if let Some(output) = direct::chain(models, input) {
            return Ok(output);
        }
        inference::Model::chain(&models.iter().map(|model| &model.0).collect::<Vec<_>>(), input)
    }
}
