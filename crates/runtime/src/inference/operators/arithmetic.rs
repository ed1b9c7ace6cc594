//! Operators that work number by number, and sums along axes.

use anyhow::{Context, Result, bail, ensure};
use tract_core::prelude::DatumType;

use super::call::{Call, axes};
use crate::inference::{
    onnx::{self, AttributeType},
    pointwise::{Binary, Unary},
    step::{Id, Reduction},
};

pub(super) fn function(call: &mut Call<'_>) -> Result<Id> {
    let function = match call.operator {
        "Abs" => Unary::Abs,
        "Cos" => Unary::Cos,
        "Elu" => Unary::Elu { alpha: call.float("alpha", 1.0)? },
        "Erf" => Unary::Erf,
        "Exp" => Unary::Exp,
        "Gelu" => match call.attribute("approximate", AttributeType::String)?.map(|a| &a.s[..]) {
            None | Some(b"none") => Unary::Gelu,
            Some(b"tanh") => Unary::GeluByTanh,
            Some(_) => bail!("its attribute `approximate` must be `none` or `tanh`"),
        },
        "HardSigmoid" => {
            Unary::HardSigmoid { alpha: call.float("alpha", 0.2)?, beta: call.float("beta", 0.5)? }
        }
        "LeakyRelu" => Unary::LeakyRelu { alpha: call.float("alpha", 0.01)? },
        "Log" => Unary::Log,
        "Neg" => Unary::Neg,
        "Reciprocal" => Unary::Reciprocal,
        "Relu" => Unary::Relu,
        "Sigmoid" => Unary::Sigmoid,
        "Sin" => Unary::Sin,
        "Softplus" => Unary::Softplus,
        "Sqrt" => Unary::Sqrt,
        "Tanh" => Unary::Tanh,
        other => unreachable!("{other} is no simple function"),
    };
    let x = call.operand(0)?;
    call.program.map(function, x)
}

pub(super) fn compound_function(call: &mut Call<'_>) -> Result<Id> {
    let x = call.floats(0)?;
    match call.operator {
        "HardSwish" => {
            let gate = call.program.map(Unary::HardSigmoid { alpha: 1.0 / 6.0, beta: 0.5 }, x)?;
            call.program.zip(Binary::Mul, x, gate)
        }
        "Mish" => {
            let softened = call.program.map(Unary::Softplus, x)?;
            let gate = call.program.map(Unary::Tanh, softened)?;
            call.program.zip(Binary::Mul, x, gate)
        }
        "Selu" => {
            let (alpha, gamma) =
                if call.is_before(6, &[]) { (1.6732, 1.0507) } else { (1.673_263_2, 1.050_701) };
            let alpha = call.float("alpha", alpha)?;
            let gamma = call.float("gamma", gamma)?;
            let unscaled = call.program.map(Unary::Elu { alpha }, x)?;
            call.program.with_number(Binary::Mul, unscaled, gamma.into())
        }
        "Softsign" => {
            let size = call.program.map(Unary::Abs, x)?;
            let divisor = call.program.with_number(Binary::Add, size, 1.0)?;
            call.program.zip(Binary::Div, x, divisor)
        }
        other => unreachable!("{other} is no compound function"),
    }
}

pub(super) fn pair(call: &mut Call<'_>) -> Result<Id> {
    let function = match call.operator {
        "Add" => Binary::Add,
        "Div" => Binary::Div,
        "Mul" => Binary::Mul,
        _ => Binary::Sub,
    };
    let a = call.operand(0)?;
    let b = call.operand(1)?;
    call.program.zip(function, a, b)
}

pub(super) fn many(call: &mut Call<'_>) -> Result<Id> {
    let function = match call.operator {
        "Max" => Binary::Max,
        "Min" => Binary::Min,
        _ => Binary::Add,
    };
    let operands = call.all()?;
    let total = operands[1..].iter().try_fold(operands[0], |a, &b| call.program.zip(function, a, b))?;
    if call.operator == "Mean" {
        call.program.with_number(Binary::Div, total, operands.len() as f64)
    } else {
        Ok(total)
    }
}

pub(super) fn cast(call: &mut Call<'_>) -> Result<Id> {
    // These concern 8-bit floats alone.
    call.ignore(&["saturate", "round_mode"]);
    let x = call.operand(0)?;
    let kind = if call.operator == "CastLike" {
        call.operand(1).map(|model| call.program.kind(model))?
    } else {
        let to = call.integer("to")?.context("it lacks the attribute `to`")?;
        i32::try_from(to)
            .ok()
            .and_then(onnx::kind)
            .context("it may only cast to float32, float64, int32 or int64")?
    };
    call.program.cast(x, kind)
}

pub(super) fn clip(call: &mut Call<'_>) -> Result<Id> {
    let mut x = call.operand(0)?;
    let as_attributes = call.is_before(11, &["min", "max"]);
    // A bound that is not given is the type's largest number, which is not infinity.
    let largest = match call.program.kind(x) {
        DatumType::F64 if !as_attributes => Some(f64::MAX),
        kind => kind.is_float().then_some(f32::MAX.into()),
    };
    for (position, name, sign, function) in [(1, "min", -1.0, Binary::Max), (2, "max", 1.0, Binary::Min)] {
        let mut number = largest.map(|largest| sign * largest);
        if as_attributes {
            number = call.attribute(name, AttributeType::Float)?.map(|a| a.f.into()).or(number);
        } else if let Some(bound) = call.optional(position) {
            let scalar =
                call.program.reshape(bound, Vec::new()).context("its bounds must be single numbers")?;
            x = call.program.zip(function, x, scalar)?;
            continue;
        }
        if let Some(number) = number {
            x = call.program.with_number(function, x, number)?;
        }
    }
    Ok(x)
}

/// The exponent may have another type than the base, whose type the result has.
pub(super) fn power(call: &mut Call<'_>) -> Result<Id> {
    let base = call.operand(0)?;
    let exponent = call.operand(1)?;
    let exponent = call.program.cast(exponent, call.program.kind(base))?;
    call.program.zip(Binary::Pow, base, exponent)
}

pub(super) fn leaky_by_weights(call: &mut Call<'_>) -> Result<Id> {
    ensure!(!call.is_before(7, &[]), "it needs opset 7 or later, which defines how its slope is broadcast");
    let x = call.floats(0)?;
    let slope = call.operand(1)?;
    let program = &mut *call.program;
    let above = program.with_number(Binary::Max, x, 0.0)?;
    let below = program.with_number(Binary::Min, x, 0.0)?;
    let leaked = program.zip(Binary::Mul, below, slope)?;
    program.zip(Binary::Add, above, leaked)
}

pub(super) fn reduce(call: &mut Call<'_>) -> Result<Id> {
    let x = call.operand(0)?;
    let is_mean = call.operator == "ReduceMean";
    let moved = if is_mean { 18 } else { 13 };
    let none_means_none = !call.is_before(moved, &["axes"]) && call.flag("noop_with_empty_axes", false)?;
    let listed = call.moved_list("axes", 1, moved)?.unwrap_or_default();
    let keeps_axes = call.flag("keepdims", true)?;

    let program = &mut *call.program;
    let rank = program.rank(x);
    let along =
        if listed.is_empty() && !none_means_none { (0..rank).collect() } else { axes(&listed, rank)? };
    let reduced = if is_mean { program.mean(x, &along) } else { program.reduce(Reduction::Sum, x, &along) }?;
    call.work = program.len(x) / program.len(reduced);
    let kept = (0..rank).filter(|axis| keeps_axes || !along.contains(axis));
    let shape = kept.map(|axis| program.shape(reduced)[axis]).collect();
    program.reshape(reduced, shape)
}
