//! A multilayer perceptron.

use anyhow::Result;
use candle_core::{DType, Device, Tensor, Var};
use rand::Rng;

use super::matrix;

/// What follows a layer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Activation {
    /// Nothing.
    Linear,
    /// max(0, x).
    Relu,
    /// x · sigmoid(x): smooth, for networks whose slope matters.
    Silu,
}

/// One layer's parameters as plain numbers.
#[derive(Debug, Clone)]
pub struct Layer {
    /// One row for each input.
    pub weights: Vec<Vec<f32>>,
    /// One for each output.
    pub bias: Vec<f32>,
    /// What follows the layer.
    pub activation: Activation,
}

impl Layer {
    /// Makes the layer take `x` where it took `scale · x + shift`, for each input.
    pub fn absorb_input_scaling(&mut self, scaling: impl IntoIterator<Item = (f32, f32)>) {
        for (row, (scale, shift)) in self.weights.iter_mut().zip(scaling) {
            for (weight, bias) in row.iter_mut().zip(&mut self.bias) {
                *bias += *weight * shift;
                *weight *= scale;
            }
        }
    }

    /// Keeps only these outputs.
    pub fn keep_outputs(&mut self, kept: &[usize]) {
        for row in self.weights.iter_mut().chain([&mut self.bias]) {
            *row = kept.iter().map(|&i| row[i]).collect();
        }
    }
}

/// A trainable stack of dense layers.
pub struct Mlp {
    layers: Vec<(Var, Var, Activation)>,
}

impl Mlp {
    /// A network with these widths, from input to output, and `hidden` after all but the last layer.
    /// candle cannot seed its CPU generator, so the weights come from `rng`.
    pub fn new(widths: &[usize], hidden: Activation, rng: &mut impl Rng) -> Result<Self> {
        let layer = |(index, pair): (usize, &[usize])| {
            let bound = (pair[0] as f32).sqrt().recip();
            let mut row = || (0..pair[1]).map(|_| rng.random_range(-bound..bound)).collect::<Vec<_>>();
            let activation = if index + 2 == widths.len() { Activation::Linear } else { hidden };
            Layer { bias: row(), weights: (0..pair[0]).map(|_| row()).collect(), activation }
        };
        Self::from_layers(&widths.windows(2).enumerate().map(layer).collect::<Vec<_>>())
    }

    /// A network that starts from these parameters.
    pub fn from_layers(layers: &[Layer]) -> Result<Self> {
        let variable = |values, columns| anyhow::Ok(Var::from_tensor(&matrix(values, columns)?)?);
        let layers = layers.iter().map(|Layer { weights, bias, activation }| {
            Ok((variable(weights.concat(), bias.len())?, variable(bias.clone(), bias.len())?, *activation))
        });
        Ok(Self { layers: layers.collect::<Result<_>>()? })
    }

    /// The current parameters.
    pub fn layers(&self) -> Result<Vec<Layer>> {
        let layer = |(weights, bias, activation): &(Var, Var, _)| {
            Ok(Layer {
                weights: weights.to_vec2()?,
                bias: bias.flatten_all()?.to_vec1()?,
                activation: *activation,
            })
        };
        self.layers.iter().map(layer).collect()
    }

    /// An independent copy.
    pub fn duplicate(&self) -> Result<Self> {
        Self::from_layers(&self.layers()?)
    }

    /// The outputs for a batch of rows, with gradients for the parameters.
    pub fn forward(&self, input: &Tensor) -> Result<Tensor> {
        self.apply(input, |variable| variable.as_tensor().clone())
    }

    /// The same, with the parameters held constant.
    pub fn frozen(&self, input: &Tensor) -> Result<Tensor> {
        self.apply(input, |variable| variable.as_detached_tensor())
    }

    /// The parameters, for an optimiser.
    pub fn variables(&self) -> Vec<Var> {
        self.layers.iter().flat_map(|(weights, bias, _)| [weights.clone(), bias.clone()]).collect()
    }

    /// Moves the share `tau` of the way to `source`'s parameters.
    pub fn approach(&self, source: &Self, tau: f64) -> Result<()> {
        for (own, other) in self.variables().iter().zip(source.variables()) {
            own.set(&((own.as_detached_tensor() * (1.0 - tau))? + (other.as_detached_tensor() * tau)?)?)?;
        }
        Ok(())
    }

    fn apply(&self, input: &Tensor, parameter: impl Fn(&Var) -> Tensor) -> Result<Tensor> {
        // A product with ones spreads the bias, and sums its gradient, faster than candle's broadcast.
        let ones = Tensor::ones((input.dim(0)?, 1), DType::F32, &Device::Cpu)?;
        self.layers.iter().try_fold(input.clone(), |x, (weights, bias, activation)| {
            let sum = (x.matmul(&parameter(weights))? + ones.matmul(&parameter(bias))?)?;
            Ok(match activation {
                Activation::Linear => sum,
                Activation::Relu => sum.relu()?,
                Activation::Silu => sum.silu()?,
            })
        })
    }
}
