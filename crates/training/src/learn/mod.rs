//! Small neural networks on candle, and their export to ONNX.

mod mlp;
mod onnx;

use anyhow::Result;
use candle_core::{Device, Tensor, Var};
use candle_nn::{AdamW, Optimizer, ParamsAdamW};
pub use mlp::{Activation, Layer, Mlp};
pub use onnx::Graph;

/// A matrix with `columns` numbers in each row.
pub fn matrix(values: Vec<f32>, columns: usize) -> Result<Tensor> {
    let rows = values.len() / columns;
    Ok(Tensor::from_vec(values, (rows, columns), &Device::Cpu)?)
}

/// Adam, with a learning rate that falls along a cosine to a hundredth of its start.
pub struct Adam {
    optimiser: AdamW,
    rate: f64,
}

impl Adam {
    /// An optimiser of `variables` that starts at `rate`.
    pub fn new(variables: Vec<Var>, rate: f64) -> Result<Self> {
        Ok(Self {
            optimiser: AdamW::new(
                variables,
                ParamsAdamW { lr: rate, weight_decay: 0.0, beta2: 0.99, ..Default::default() },
            )?,
            rate,
        })
    }

    /// One step down `loss`, at `progress` from 0 to 1 through the training. Returns the loss.
    pub fn descend(&mut self, loss: &Tensor, progress: f64) -> Result<f32> {
        self.optimiser.set_learning_rate(
            self.rate * (0.01 + 0.99 * (1.0 + (std::f64::consts::PI * progress).cos()) / 2.0),
        );
        self.optimiser.backward_step(loss)?;
        Ok(loss.to_scalar()?)
    }
}
