//! ONNX inference for components. The sandbox's limits do not reach into tract, so a model is
//! [vetted](Vetted) before tract sees any of it.

mod dense;
mod lower;
mod onnx;
mod shapes;
mod vet;
mod wire;

use std::panic::{AssertUnwindSafe, catch_unwind};

use anyhow::{Context, Result, anyhow, ensure};
use tract_core::prelude::*;
pub use vet::{Cost, MAX_MODEL_BYTES, Vetted};
pub use wire::structure_bytes;

use self::dense::Dense;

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
        let Self { graph, input, results, cost, .. } = self;
        let state =
            contained(|| lower::lower(&graph, &input, &results)?.into_optimized()?.into_runnable()?.spawn())?;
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

/// A stranger's model must not bring the host down through a bug in tract.
fn contained<T>(f: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(f)).unwrap_or_else(|_| Err(anyhow!("the inference engine panicked on it")))
}
