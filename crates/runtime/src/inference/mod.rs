//! ONNX inference for components. A model gives ONNX Runtime's answer, or is refused.
//!
//! The sandbox's limits do not reach into tract, so a model is first [vetted](Vetted), and rewritten as
//! a program of simple steps whose sizes are known.

mod dense;
mod lower;
mod onnx;
mod operators;
mod pointwise;
mod program;
mod step;
mod vet;
mod wire;

use anyhow::{Context, Result, ensure};
use tract_core::prelude::*;
pub use vet::{Cost, MAX_MODEL_BYTES, Vetted};
pub use wire::structure_bytes;

use self::{dense::Dense, lower::contained, program::Program};

/// A loaded model.
pub struct Model {
    engine: Engine,
    cost: Cost,
}

enum Engine {
    Dense(Dense),
    Tract(Box<TypedSimpleState>, Vec<usize>),
}

impl Vetted {
    /// Makes the model ready to run.
    pub fn load(mut self) -> Result<Model> {
        match self.dense.take() {
            Some(dense) => Ok(Model { engine: Engine::Dense(dense), cost: self.cost }),
            None => self.load_in_tract(),
        }
    }

    /// Hands the model to tract, even if it is small enough for the direct path.
    pub fn load_in_tract(self) -> Result<Model> {
        let Self { program, output, cost, .. } = self;
        let state =
            contained(|| lower::lower(&program.values, output)?.into_optimized()?.into_runnable()?.spawn())?;
        let input = program.shape(Program::INPUT).to_vec();
        let mut model = Model { engine: Engine::Tract(Box::new(state), input), cost };
        let outputs = model.run(vec![0.0; cost.inputs]).context("it does not run")?.len();
        ensure!(
            outputs == cost.outputs,
            "it gives {outputs} numbers, where its graph calls for {}",
            cost.outputs
        );
        Ok(model)
    }
}

impl Model {
    /// Vets and loads a model.
    pub fn load(onnx: &[u8]) -> Result<Self> {
        Vetted::new(onnx)?.load()
    }

    /// Evaluates the model on one flat input.
    pub fn run(&mut self, mut input: Vec<f32>) -> Result<Vec<f32>> {
        ensure!(
            input.len() == self.cost.inputs,
            "the model takes {} numbers, not {}",
            self.cost.inputs,
            input.len()
        );
        match &mut self.engine {
            Engine::Dense(dense) => {
                dense.run(&mut input);
                Ok(input)
            }
            Engine::Tract(state, shape) => contained(|| {
                let outputs = state.run(tvec![Tensor::from_shape(shape, &input)?.into()])?;
                Ok(outputs[0].try_as_plain_ram()?.as_slice::<f32>()?.to_vec())
            }),
        }
    }

    /// What the model takes to hold and to run.
    pub fn cost(&self) -> Cost {
        self.cost
    }
}
