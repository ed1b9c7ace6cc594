//! Operators that make tensors, or move their numbers without changing them.

use anyhow::{Context, Result, bail, ensure};
use tract_core::prelude::{Tensor, tensor0, tensor1};

use super::call::{Call, axes, axis, position};
use crate::inference::{
    onnx::AttributeType,
    program::{self, MAX_RANK},
    step::Id,
};

pub(super) fn constant(call: &mut Call<'_>) -> Result<Id> {
    let tensor = if let Some(tensor) = call.tensor("value")? {
        tensor.read()?
    } else if let Some(attribute) = call.attribute("value_float", AttributeType::Float)? {
        tensor0(attribute.f)
    } else if let Some(attribute) = call.attribute("value_floats", AttributeType::Floats)? {
        program::elements(&[attribute.floats.len()])?;
        tensor1(&attribute.floats)
    } else if let Some(integer) = call.integer("value_int")? {
        tensor0(integer)
    } else {
        tensor1(&call.list("value_ints")?.context("it must hold numbers")?)
    };
    Ok(call.program.constant(tensor))
}

pub(super) fn constant_of_shape(call: &mut Call<'_>) -> Result<Id> {
    let shape = sizes(call, 0)?;
    let value = call.tensor("value")?.map_or_else(|| Ok(Tensor::from(0.0_f32)), |tensor| tensor.read())?;
    let value = call.program.constant(value);
    let scalar = call.program.reshape(value, Vec::new()).context("its value must be one number")?;
    call.program.expand(scalar, &shape)
}

pub(super) fn expand(call: &mut Call<'_>) -> Result<Id> {
    let x = call.operand(0)?;
    let wanted = sizes(call, 1)?;
    let shape = program::broadcast(call.program.shape(x), &wanted)?;
    call.program.expand(x, &shape)
}

pub(super) fn shape(call: &mut Call<'_>) -> Result<Id> {
    let x = call.operand(0)?;
    let rank = call.program.rank(x) as i64;
    let start = clamped(call.integer("start")?.unwrap_or(0), rank, 0, rank);
    let end = clamped(call.integer("end")?.unwrap_or(rank), rank, 0, rank);
    let sizes: Vec<i64> = (start..end).map(|axis| call.program.shape(x)[axis as usize] as i64).collect();
    Ok(call.program.constant(tensor1(&sizes)))
}

pub(super) fn flatten(call: &mut Call<'_>) -> Result<Id> {
    let x = call.operand(0)?;
    let named = call.integer("axis")?.unwrap_or(1);
    let shape = call.program.shape(x);
    let split = if named == shape.len() as i64 { shape.len() } else { axis(named, shape.len())? };
    let flat = vec![shape[..split].iter().product(), shape[split..].iter().product()];
    call.program.reshape(x, flat)
}

pub(super) fn reshape(call: &mut Call<'_>) -> Result<Id> {
    let x = call.operand(0)?;
    let target = call.moved_list("shape", 1, 5)?.context("it lacks a shape")?;
    let zero_is_zero = call.flag("allowzero", false)?;
    let size = |(axis, &size): (usize, &i64)| match size {
        -1 => Some(1),
        0 if !zero_is_zero => call.program.shape(x).get(axis).copied(),
        _ => usize::try_from(size).ok(),
    };
    let shape: Option<Vec<usize>> = target.iter().enumerate().map(size).collect();
    let mut shape = shape.context("its shape is invalid")?;
    let mut free = (0..target.len()).filter(|&axis| target[axis] == -1);
    if let Some(axis) = free.next() {
        ensure!(free.next().is_none(), "its shape leaves more than one size open");
        shape[axis] = call.program.len(x) / program::elements(&shape)?;
    }
    call.program.reshape(x, shape)
}

pub(super) fn squeeze(call: &mut Call<'_>) -> Result<Id> {
    let x = call.operand(0)?;
    let listed = call.moved_list("axes", 1, 13)?;
    let shape = call.program.shape(x);
    let dropped = match listed {
        None => (0..shape.len()).filter(|&axis| shape[axis] == 1).collect(),
        Some(listed) if listed.is_empty() => {
            bail!("its list of axes is empty, which runtimes read differently")
        }
        Some(listed) => axes(&listed, shape.len())?,
    };
    ensure!(dropped.iter().all(|&axis| shape[axis] == 1), "it names an axis whose size is not 1");
    let kept = (0..shape.len()).filter(|axis| !dropped.contains(axis)).map(|axis| shape[axis]).collect();
    call.program.reshape(x, kept)
}

pub(super) fn unsqueeze(call: &mut Call<'_>) -> Result<Id> {
    let x = call.operand(0)?;
    let listed = call.moved_list("axes", 1, 13)?.context("it lacks its axes")?;
    let mut shape = call.program.shape(x).to_vec();
    ensure!(shape.len() + listed.len() <= MAX_RANK, "its result would have over {MAX_RANK} axes");
    let mut added = axes(&listed, shape.len() + listed.len())?;
    added.sort_unstable();
    added.into_iter().for_each(|axis| shape.insert(axis, 1));
    call.program.reshape(x, shape)
}

pub(super) fn transpose(call: &mut Call<'_>) -> Result<Id> {
    let x = call.operand(0)?;
    let order = match call.list("perm")? {
        Some(order) => order.into_iter().map(usize::try_from).collect::<Result<_, _>>().unwrap_or_default(),
        None => (0..call.program.rank(x)).rev().collect(),
    };
    call.program.transpose(x, order)
}

pub(super) fn concat(call: &mut Call<'_>) -> Result<Id> {
    let parts = call.all()?;
    let default = call.is_before(4, &[]).then_some(1);
    let named = call.integer("axis")?.or(default).context("it lacks the attribute `axis`")?;
    let along = axis(named, call.program.rank(parts[0]))?;
    call.program.concat(parts, along)
}

pub(super) fn gather(call: &mut Call<'_>) -> Result<Id> {
    let x = call.operand(0)?;
    let indices = call.operand(1)?;
    let along = axis(call.integer("axis")?.unwrap_or(0), call.program.rank(x))?;
    let mut shape = call.program.shape(x).to_vec();
    let positions: Option<_> =
        call.integers(indices)?.into_iter().map(|i| position(i, shape[along])).collect();
    let taken = call.program.take(x, along, positions.context("it names a position that is not there")?)?;
    shape.splice(along..=along, call.program.shape(indices).iter().copied());
    call.program.reshape(taken, shape)
}

pub(super) fn slice(call: &mut Call<'_>) -> Result<Id> {
    let mut x = call.operand(0)?;
    let starts = call.moved_list("starts", 1, 10)?.context("it lacks its starts")?;
    let ends = call.moved_list("ends", 2, 10)?.context("it lacks its ends")?;
    let listed = call.moved_list("axes", 3, 10)?.unwrap_or_else(|| (0..starts.len() as i64).collect());
    let steps = call.list_operand(4)?.unwrap_or_else(|| vec![1; starts.len()]);
    ensure!(
        [&ends, &listed, &steps].iter().all(|list| list.len() == starts.len()),
        "its lists' lengths differ"
    );

    for (index, along) in axes(&listed, call.program.rank(x))?.into_iter().enumerate() {
        let (start, end, step) = (starts[index], ends[index], steps[index]);
        let size = call.program.shape(x)[along] as i64;
        let stride = usize::try_from(step.unsigned_abs()).unwrap_or(usize::MAX);
        let positions: Vec<i64> = match step {
            0 => bail!("a step is 0"),
            1.. => (clamped(start, size, 0, size)..clamped(end, size, 0, size)).step_by(stride).collect(),
            _ => (clamped(end, size, -1, size - 1) + 1..=clamped(start, size, 0, size - 1))
                .rev()
                .step_by(stride)
                .collect(),
        };
        x = call.program.take(x, along, positions.into_iter().map(|position| position as usize).collect())?;
    }
    Ok(x)
}

pub(super) fn split(call: &mut Call<'_>) -> Result<Vec<Id>> {
    let x = call.operand(0)?;
    let along = axis(call.integer("axis")?.unwrap_or(0), call.program.rank(x))?;
    let size = call.program.shape(x)[along];
    let count = call.outputs.max(1);
    let lengths: Vec<usize> = match (call.moved_list("split", 1, 13)?, call.integer("num_outputs")?) {
        (Some(listed), None) => {
            listed.into_iter().map(|length| usize::try_from(length).unwrap_or(0)).collect()
        }
        (None, None) => vec![size / count; count],
        (None, Some(wanted)) if wanted == count as i64 => {
            let length = size.div_ceil(count);
            (0..count).map(|part| length.min(size.saturating_sub(part * length))).collect()
        }
        _ => bail!("its attribute `num_outputs` contradicts its operands or outputs"),
    };
    let total = lengths.iter().try_fold(0_usize, |total, &length| total.checked_add(length));
    ensure!(lengths.len() == call.outputs && total == Some(size), "its parts do not add up to its input");

    let mut positions = 0..size;
    lengths
        .into_iter()
        .map(|length| call.program.take(x, along, positions.by_ref().take(length).collect()))
        .collect()
}

/// A shape that the operand at `position` gives.
fn sizes(call: &mut Call<'_>, position: usize) -> Result<Vec<usize>> {
    let listed = call.list_operand(position)?.context("it lacks a shape")?;
    listed.into_iter().map(|size| usize::try_from(size).context("its shape is invalid")).collect()
}

/// An index among `count`, where a negative one counts from the end, kept within bounds.
fn clamped(index: i64, count: i64, low: i64, high: i64) -> i64 {
    (if index < 0 { index + count } else { index }).clamp(low, high)
}
