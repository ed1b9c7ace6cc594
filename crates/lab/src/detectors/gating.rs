//! An autoencoder with channel gating (CGNet; Hua et al., 2019), as we read the ALPINE paper's use of it.
//!
//! CGNet computes each output of a convolution from a part of the input channels first, and from the rest only where that
//! partial sum passes a threshold. Samples here have no extent, so the layers are dense and a channel is a unit.

use alpine_readings::statistics::{mean_and_deviation, quantiles};
use alpine_training::learn::{Activation, Adam, Mlp, matrix};
use anyhow::Result;
use candle_core::Tensor;
use rand::{SeedableRng, rngs::StdRng, seq::IndexedRandom};

const WIDTH: usize = 64;
/// The channels that are always used.
const BASE: usize = WIDTH / 4;
const CODE: usize = 2;
const STEPS: usize = 3000;
const BATCH: usize = 128;
/// The weight of the share of open gates in the loss.
const THRIFT: f64 = 1e-3;

/// Its layers. Each half has one to widen, a gated one's two paths, and one to narrow.
struct Autoencoder([[Mlp; 4]; 2]);

impl Autoencoder {
    fn new(features: usize, rng: &mut StdRng) -> Result<Self> {
        let mut half = |inputs, outputs| {
            let mut layer = |widths: [usize; 2]| Mlp::new(&widths, Activation::Linear, rng);
            anyhow::Ok([
                layer([inputs, WIDTH])?,
                layer([BASE, WIDTH])?,
                layer([WIDTH - BASE, WIDTH])?,
                layer([WIDTH, outputs])?,
            ])
        };
        Ok(Self([half(features, CODE)?, half(CODE, features)?]))
    }

    /// Each row's squared error, and the share of the gates that are open.
    fn run(&self, rows: &Tensor) -> Result<(Tensor, Tensor)> {
        let (mut x, mut open) = (rows.clone(), Vec::new());
        for [widen, base, rest, narrow] in &self.0 {
            let wide = widen.forward(&x)?.relu()?;
            let partial = base.forward(&wide.narrow(1, 0, BASE)?.contiguous()?)?;
            // The threshold is the base path's bias. A gate is a step, whose gradient is taken to be a sigmoid's.
            let smooth = partial.tanh()?.affine(0.5, 0.5)?;
            let gate = (partial.gt(0_f32)?.to_dtype(partial.dtype())? + (&smooth - smooth.detach())?)?;
            let conditional = rest.forward(&wide.narrow(1, BASE, WIDTH - BASE)?.contiguous()?)?;
            x = narrow.forward(&(partial + (conditional * &gate)?)?.relu()?)?;
            open.push(gate.mean_all()?);
        }
        Ok(((x - rows)?.sqr()?.mean(1)?, Tensor::stack(&open, 0)?.mean_all()?))
    }
}

/// Whether each test row is an anomaly: whether its error is above that of 99.9% of the training rows.
pub(super) fn verdicts(train: &[Vec<f64>], test: &[Vec<f64>], seed: u64) -> Result<Vec<bool>> {
    let rng = &mut StdRng::seed_from_u64(seed);
    let features = train.first().map_or(0, Vec::len);
    let spreads: Vec<_> =
        (0..features).map(|feature| mean_and_deviation(train.iter().map(|row| row[feature]))).collect();
    let standardised = |rows: Vec<&Vec<f64>>| {
        let cells = rows.into_iter().flat_map(|row| row.iter().zip(&spreads));
        matrix(cells.map(|(x, (mean, deviation))| ((x - mean) / deviation) as f32).collect(), features)
    };
    let network = Autoencoder::new(features, rng)?;
    let mut adam = Adam::new(network.0.iter().flatten().flat_map(Mlp::variables).collect(), 3e-3)?;
    for step in 0..STEPS {
        let (errors, open) = network.run(&standardised(train.choose_multiple(rng, BATCH).collect())?)?;
        adam.descend(&(errors.mean_all()? + (open * THRIFT)?)?, step as f64 / STEPS as f64)?;
    }
    let errors = |rows: &[Vec<f64>]| {
        let of_chunk =
            |rows: &[Vec<f64>]| Ok(network.run(&standardised(rows.iter().collect())?)?.0.to_vec1::<f32>()?);
        anyhow::Ok(
            rows.chunks(4096).map(of_chunk).collect::<Result<Vec<_>>>()?.concat().into_iter().map(f64::from),
        )
    };
    let [threshold] = quantiles(errors(train)?.collect(), [0.999]);
    Ok(errors(test)?.map(|error| error > threshold).collect())
}
