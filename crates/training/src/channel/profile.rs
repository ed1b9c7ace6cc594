//! Measures each variant, and sets each combination's threshold from the training trace alone.

use std::time::Instant;

use alpine_readings::statistics::quantiles;
use alpine_runtime::inference::Model;
use anyhow::{Result, ensure};
use candle_core::Tensor;
use candle_nn::loss::mse;
use detector::{Calibration, Family, Variant};
use rand::{rngs::StdRng, seq::IndexedRandom};

use super::{Detector, Trace};
use crate::learn::{Graph, Mlp};

const PROFILE_ROWS: usize = 4096;
const CALIBRATION_ROWS: usize = 30_000;
/// In a short trace, one incident is more than a thousandth of the rows, and must not set the threshold.
const INCIDENT_ROWS: f64 = 30.0;
const MAX_FALSE_ALARMS: f64 = 0.005;
/// No threshold is below the error of a sample that is 1.2 deviations off in one feature of three.
/// A channel drifts by that much after its trace ends. `detectors/validation.py` chose this.
const MIN_THRESHOLD: f32 = 0.5;

pub(super) fn profile(trace: &Trace, variants: &[Vec<Mlp>], rng: &mut StdRng) -> Result<Detector> {
    let (noisy, clean) = trace.batch(PROFILE_ROWS, rng)?;
    let error_with = |replaced: usize, variant: usize| {
        let chosen = variants
            .iter()
            .enumerate()
            .map(|(index, block)| &block[if index == replaced { variant } else { 0 }]);
        let output = chosen.into_iter().try_fold(noisy.clone(), |x, block| block.frozen(&x))?;
        anyhow::Ok(f64::from(mse(&output, &clean)?.to_scalar::<f32>()?))
    };
    let full_error = error_with(0, 0)?;
    ensure!(full_error.is_finite(), "the training diverged; try another --seed");

    let mut blocks = Vec::new();
    let mut models = Vec::new();
    for (block, family) in variants.iter().enumerate() {
        let mut profiles = Vec::new();
        for (variant, network) in family.iter().enumerate() {
            let asset = format!("block-{block}-{variant}.onnx");
            let layers = network.layers()?;
            let onnx = Graph::new(&asset, layers[0].weights.len()).layers(&layers).finish();
            let mut model = Model::load(&onnx)?;
            let memory_bytes = model.cost().memory as u32;
            let added_error = (error_with(block, variant)? - full_error).max(0.0);
            profiles.push(Variant {
                asset: asset.clone(),
                memory_bytes,
                latency_ns: latency_ns(&mut model)?,
                added_error,
            });
            models.push((asset, onnx));
        }
        blocks.push(profiles);
    }

    let rows: Vec<&Vec<f32>> = trace.rows.choose_multiple(rng, CALIBRATION_ROWS).collect();
    let mut calibrations = Vec::new();
    calibrate(variants, &trace.shown(rows.iter().copied())?, &rows, &mut calibrations)?;
    Ok(Detector {
        family: Family { format: 1, features: trace.features.clone(), blocks, calibrations },
        models,
    })
}

/// The fastest of several bursts, which is the one that other work disturbed least.
fn latency_ns(model: &mut Model) -> Result<u32> {
    const RUNS: u32 = 20;
    let input = vec![0.5; model.cost().inputs];
    (0..50).try_fold(u32::MAX, |fastest, _| {
        let started = Instant::now();
        (0..RUNS).try_for_each(|_| model.run(input.clone()).map(drop))?;
        Ok(fastest.min((started.elapsed() / RUNS).as_nanos() as u32))
    })
}

/// Visits the combinations in lexicographic order, so that they share the work on common prefixes.
fn calibrate(
    remaining: &[Vec<Mlp>],
    so_far: &Tensor,
    rows: &[&Vec<f32>],
    calibrations: &mut Vec<Calibration>,
) -> Result<()> {
    if let Some((block, rest)) = remaining.split_first() {
        return block
            .iter()
            .try_for_each(|variant| calibrate(rest, &variant.frozen(so_far)?, rows, calibrations));
    }
    let outputs = so_far.flatten_all()?.to_vec1::<f32>()?;
    let errors = rows
        .iter()
        .zip(outputs.chunks(rows[0].len()))
        .map(|(row, output)| Family::error(row, output))
        .collect();
    let mut tails = Calibration::TAILS;
    tails[3] = (INCIDENT_ROWS / rows.len() as f64).clamp(tails[3], MAX_FALSE_ALARMS);
    let mut knots = quantiles(errors, tails.map(|tail| 1.0 - tail)).map(|error| error as f32);
    knots[3] = knots[3].max(MIN_THRESHOLD);
    calibrations.push(Calibration(knots));
    Ok(())
}
