//! The layers of a network: products, normalisation and softmax.

use anyhow::{Result, ensure};

use super::call::{Call, axis};
use crate::inference::{
    pointwise::{Binary, Unary},
    program::Program,
    step::{Id, Reduction},
};

pub(super) fn gemm(call: &mut Call<'_>) -> Result<Id> {
    let mut matrix = |position, flag| {
        let x = call.operand(position)?;
        ensure!(call.program.rank(x) == 2, "its operands must have two axes");
        if call.flag(flag, false)? { call.program.transpose(x, vec![1, 0]) } else { Ok(x) }
    };
    let a = matrix(0, "transA")?;
    let b = matrix(1, "transB")?;
    let alpha = call.float("alpha", 1.0)?;
    let beta = call.float("beta", 1.0)?;
    // ONNX Runtime does not look at a bias whose weight is 0.
    let bias = call.optional(2).filter(|_| beta != 0.0);
    if call.is_before(7, &["broadcast"]) {
        // It only permits what later versions always do.
        call.ignore(&["broadcast"]);
    }

    let program = &mut *call.program;
    call.work = program.shape(a)[1];
    let product = program.product(a, b)?;
    let product = scaled(program, product, alpha)?;
    let Some(bias) = bias else { return Ok(product) };
    let bias = scaled(program, bias, beta)?;
    onto(program, Binary::Add, product, bias)
}

/// As NumPy's: a vector on the left is a row, and one on the right is a column.
pub(super) fn matmul(call: &mut Call<'_>) -> Result<Id> {
    let a = call.operand(0)?;
    let b = call.operand(1)?;
    let program = &mut *call.program;
    let left = if program.rank(a) == 1 { program.reshape(a, vec![1, program.len(a)])? } else { a };
    let right = if program.rank(b) == 1 { program.reshape(b, vec![program.len(b), 1])? } else { b };
    let product = program.product(left, right)?;
    call.work = program.shape(left)[program.rank(left) - 1];

    let mut shape = program.shape(product).to_vec();
    if left != a {
        shape.remove(shape.len() - 2);
    }
    if right != b {
        shape.pop();
    }
    program.reshape(product, shape)
}

/// Before opset 13 it works on all axes from `axis` on together, and since then on that one alone.
pub(super) fn softmax(call: &mut Call<'_>) -> Result<Id> {
    let x = call.floats(0)?;
    let named = call.integer("axis")?;
    let rank = call.program.rank(x);
    let older = axis(named.unwrap_or(1), rank).map(|first| (first..rank).collect::<Vec<_>>());
    let newer = axis(named.unwrap_or(-1), rank).map(|axis| vec![axis]);
    let differ = matches!((&older, &newer), (Ok(older), Ok(newer)) if older != newer);
    ensure!(call.opset.is_some() || !differ, "its meaning depends on the opset, and the model states none");
    let along = if call.is_before(13, &[]) { older? } else { newer? };

    let program = &mut *call.program;
    let largest = program.reduce(Reduction::Max, x, &along)?;
    let shifted = program.zip(Binary::Sub, x, largest)?;
    let powers = program.map(Unary::Exp, shifted)?;
    let total = program.reduce(Reduction::Sum, powers, &along)?;
    if call.operator == "Softmax" {
        return program.zip(Binary::Div, powers, total);
    }
    let logarithm = program.map(Unary::Log, total)?;
    program.zip(Binary::Sub, shifted, logarithm)
}

pub(super) fn layer_normalisation(call: &mut Call<'_>) -> Result<Id> {
    let x = call.floats(0)?;
    let scale = call.operand(1)?;
    let bias = call.optional(2);
    let rank = call.program.rank(x);
    let along: Vec<usize> = (axis(call.integer("axis")?.unwrap_or(-1), rank)?..rank).collect();
    let epsilon = call.float("epsilon", 1e-5)?;
    ensure!(call.integer("stash_type")?.is_none_or(|kind| kind == 1), "its `stash_type` must be float32");

    let program = &mut *call.program;
    // Runtimes disagree on what weights for the other axes mean.
    let fits = |weights: Id| program.shape(weights).iter().rev().skip(along.len()).all(|&size| size == 1);
    ensure!(fits(scale) && bias.is_none_or(fits), "its scale or bias spans axes that it does not normalise");
    let mean = program.mean(x, &along)?;
    let centred = program.zip(Binary::Sub, x, mean)?;
    let squares = program.zip(Binary::Mul, centred, centred)?;
    let variance = program.mean(squares, &along)?;
    normalised(program, centred, variance, epsilon, scale, bias)
}

pub(super) fn batch_normalisation(call: &mut Call<'_>) -> Result<Id> {
    let x = call.floats(0)?;
    let is_training = if call.is_before(7, &["is_test"]) {
        !call.flag("is_test", false)?
    } else {
        call.flag("training_mode", false)?
    };
    ensure!(!is_training, "it is set for training; export the model in evaluation mode");
    ensure!(call.flag("spatial", true)?, "it must be `spatial`");
    ensure!(call.program.rank(x) >= 2, "its input needs an axis of channels");
    let epsilon = call.float("epsilon", 1e-5)?;
    call.ignore(&["momentum"]);

    let channels = call.program.shape(x)[1];
    let mut per_channel = |position| {
        let weights = call.floats(position)?;
        let program = &mut *call.program;
        ensure!(program.shape(weights) == [channels], "its weights must hold one number for each channel");
        let mut shape = vec![1; program.rank(x) - 1];
        shape[0] = channels;
        let weights = program.cast(weights, program.kind(x))?;
        program.reshape(weights, shape)
    };
    let scale = per_channel(1)?;
    let bias = per_channel(2)?;
    let mean = per_channel(3)?;
    let variance = per_channel(4)?;
    let centred = call.program.zip(Binary::Sub, x, mean)?;
    normalised(call.program, centred, variance, epsilon, scale, Some(bias))
}

/// It does nothing outside training, and the operand that asks for training is refused.
pub(super) fn dropout(call: &mut Call<'_>) -> Result<Id> {
    ensure!(!call.is_before(7, &[]), "it needs opset 7 or later");
    call.ignore(&["ratio", "seed"]);
    let _ratio = call.optional(1);
    call.floats(0)
}

fn normalised(
    program: &mut Program,
    centred: Id,
    variance: Id,
    epsilon: f32,
    scale: Id,
    bias: Option<Id>,
) -> Result<Id> {
    let padded = program.with_number(Binary::Add, variance, epsilon.into())?;
    let deviation = program.map(Unary::Sqrt, padded)?;
    let standard = program.zip(Binary::Div, centred, deviation)?;
    let scaled = onto(program, Binary::Mul, standard, scale)?;
    bias.map_or(Ok(scaled), |bias| onto(program, Binary::Add, scaled, bias))
}

fn scaled(program: &mut Program, x: Id, factor: f32) -> Result<Id> {
    if factor == 1.0 { Ok(x) } else { program.with_number(Binary::Mul, x, factor.into()) }
}

/// Broadcasts one way only: `weights` may not make `x` larger.
fn onto(program: &mut Program, function: Binary, x: Id, weights: Id) -> Result<Id> {
    let result = program.zip(function, x, weights)?;
    ensure!(program.shape(result) == program.shape(x), "its scale or bias is larger than its input");
    Ok(result)
}
