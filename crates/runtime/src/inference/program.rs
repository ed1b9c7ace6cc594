//! A model as a list of a few simple steps, each with a known type and shape. [`operators`](super::operators)
//! writes ONNX's operators in these steps, so nothing later needs to know ONNX or its versions.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use tract_core::prelude::{DatumType, Tensor};

use super::{
    lower,
    pointwise::{Binary, Unary},
    step::{Id, Reduction, Step, Value},
};

pub(super) const MAX_RANK: usize = 4;
pub(super) const MAX_ELEMENTS: usize = 2 << 20;
/// Work on constants is done while a program is written, so it is bounded step by step.
const MAX_STEPS: usize = 4096;
const MAX_COMPUTED_ELEMENTS: usize = 16 << 20;

/// The steps, in an order in which they can run. The first is the input.
pub(super) struct Program {
    pub values: Vec<Value>,
    computed: usize,
}

impl Program {
    pub(super) const INPUT: Id = Id(0);

    pub(super) fn new(input: Vec<usize>) -> Result<Self> {
        elements(&input)?;
        Ok(Self {
            values: vec![Value { step: Step::Input, kind: DatumType::F32, shape: input }],
            computed: 0,
        })
    }

    pub(super) fn kind(&self, x: Id) -> DatumType {
        self.values[x.0].kind
    }

    pub(super) fn shape(&self, x: Id) -> &[usize] {
        &self.values[x.0].shape
    }

    pub(super) fn rank(&self, x: Id) -> usize {
        self.shape(x).len()
    }

    pub(super) fn len(&self, x: Id) -> usize {
        self.shape(x).iter().product()
    }

    /// The content of a value that does not depend on the input. Every integer is such a value.
    pub(super) fn known(&self, x: Id) -> Option<&Arc<Tensor>> {
        if let Step::Constant(tensor) = &self.values[x.0].step { Some(tensor) } else { None }
    }

    pub(super) fn constant(&mut self, tensor: Tensor) -> Id {
        let kind = tensor.datum_type();
        let shape = tensor.shape().to_vec();
        self.values.push(Value { step: Step::Constant(Arc::new(tensor)), kind, shape });
        Id(self.values.len() - 1)
    }

    pub(super) fn cast(&mut self, x: Id, kind: DatumType) -> Result<Id> {
        if self.kind(x) == kind {
            return Ok(x);
        }
        ensure!(kind.is_float() || self.kind(x).is_integer(), "it may not turn a float into an integer");
        self.push(Step::Cast(x), kind, self.shape(x).to_vec())
    }

    pub(super) fn map(&mut self, function: Unary, x: Id) -> Result<Id> {
        self.push(Step::Map(function, x), self.kind(x), self.shape(x).to_vec())
    }

    /// Combines two values, broadcast as NumPy does.
    pub(super) fn zip(&mut self, function: Binary, a: Id, b: Id) -> Result<Id> {
        let kind = self.common_kind(&[a, b])?;
        let shape = broadcast(self.shape(a), self.shape(b))?;
        let step = Step::Zip(function, self.with_rank(a, shape.len())?, self.with_rank(b, shape.len())?);
        self.push(step, kind, shape)
    }

    /// Combines a value with a number of its own type.
    pub(super) fn with_number(&mut self, function: Binary, x: Id, number: f64) -> Result<Id> {
        let number = self.constant(Tensor::from(number).cast_to_dt(self.kind(x))?.into_owned());
        self.zip(function, x, number)
    }

    pub(super) fn reduce(&mut self, reduction: Reduction, x: Id, axes: &[usize]) -> Result<Id> {
        let mut shape = self.shape(x).to_vec();
        axes.iter().for_each(|&axis| shape[axis] = 1);
        if shape == self.shape(x) {
            return Ok(x);
        }
        let in_order = (0..shape.len()).filter(|axis| axes.contains(axis)).collect();
        self.push(Step::Reduce(reduction, x, in_order), self.kind(x), shape)
    }

    pub(super) fn mean(&mut self, x: Id, axes: &[usize]) -> Result<Id> {
        let sum = self.reduce(Reduction::Sum, x, axes)?;
        self.with_number(Binary::Div, sum, (self.len(x) / self.len(sum)) as f64)
    }

    /// The product of two matrices, or of two stacks of them, which are broadcast.
    pub(super) fn product(&mut self, a: Id, b: Id) -> Result<Id> {
        let kind = self.common_kind(&[a, b])?;
        ensure!(kind.is_float(), "it may not multiply matrices of integers");
        let matrix = |x| self.shape(x).split_last_chunk().context("its operands must have two axes");
        let (stack_of_a, &[rows, inner]) = matrix(a)?;
        let (stack_of_b, &[inner_of_b, columns]) = matrix(b)?;
        ensure!(inner == inner_of_b, "its operands' shapes do not match");
        let stack = broadcast(stack_of_a, stack_of_b)?;
        let stacked = |matrix: [usize; 2]| [&stack[..], &matrix].concat();
        if stack_of_b.iter().all(|&size| size == 1) && !stack.is_empty() {
            // One matrix for the whole stack, as in a layer, is one larger product.
            let all_rows = self.reshape(a, vec![self.len(a) / inner, inner])?;
            let weights = self.reshape(b, vec![inner, columns])?;
            let product = self.product(all_rows, weights)?;
            return self.reshape(product, stacked([rows, columns]));
        }
        let a = self.expand(a, &stacked([rows, inner]))?;
        let b = self.expand(b, &stacked([inner, columns]))?;
        self.push(Step::Product(a, b), kind, stacked([rows, columns]))
    }

    pub(super) fn reshape(&mut self, x: Id, shape: Vec<usize>) -> Result<Id> {
        if shape == self.shape(x) {
            return Ok(x);
        }
        ensure!(elements(&shape)? == self.len(x), "its shape does not fit its input");
        self.push(Step::Reshape(x), self.kind(x), shape)
    }

    pub(super) fn transpose(&mut self, x: Id, order: Vec<usize>) -> Result<Id> {
        let rank = self.rank(x);
        ensure!(
            order.len() == rank && (0..rank).all(|axis| order.contains(&axis)),
            "its order is no permutation"
        );
        if order.is_sorted() {
            return Ok(x);
        }
        let shape = order.iter().map(|&axis| self.shape(x)[axis]).collect();
        self.push(Step::Transpose(x, order), self.kind(x), shape)
    }

    pub(super) fn concat(&mut self, parts: Vec<Id>, along: usize) -> Result<Id> {
        let kind = self.common_kind(&parts)?;
        let mut shape = self.shape(parts[0]).to_vec();
        for other in parts[1..].iter().map(|&part| self.shape(part)) {
            let agrees = |axis| axis == along || shape[axis] == other[axis];
            ensure!(
                other.len() == shape.len() && (0..shape.len()).all(agrees),
                "its operands' shapes do not match"
            );
            shape[along] += other[along];
        }
        self.push(Step::Concat(parts, along), kind, shape)
    }

    pub(super) fn take(&mut self, x: Id, axis: usize, positions: Vec<usize>) -> Result<Id> {
        let mut shape = self.shape(x).to_vec();
        if positions.iter().copied().eq(0..shape[axis]) {
            return Ok(x);
        }
        shape[axis] = positions.len();
        self.push(Step::Take(x, axis, positions), self.kind(x), shape)
    }

    /// Repeats a value along its axes of size 1, to the `shape` that it broadcasts to.
    pub(super) fn expand(&mut self, x: Id, shape: &[usize]) -> Result<Id> {
        elements(shape)?;
        let mut expanded = self.with_rank(x, shape.len())?;
        for (axis, &size) in shape.iter().enumerate() {
            if self.shape(expanded)[axis] != size {
                expanded = self.take(expanded, axis, vec![0; size])?;
            }
        }
        Ok(expanded)
    }

    fn with_rank(&mut self, x: Id, rank: usize) -> Result<Id> {
        let mut shape = vec![1; rank - self.rank(x)];
        shape.extend(self.shape(x));
        self.reshape(x, shape)
    }

    fn common_kind(&self, operands: &[Id]) -> Result<DatumType> {
        let kind = self.kind(operands[0]);
        ensure!(operands.iter().all(|&x| self.kind(x) == kind), "its operands' types differ");
        Ok(kind)
    }

    fn push(&mut self, step: Step, kind: DatumType, shape: Vec<usize>) -> Result<Id> {
        self.computed += elements(&shape)?;
        ensure!(
            self.values.len() < MAX_STEPS && self.computed <= MAX_COMPUTED_ELEMENTS,
            "the model takes over {MAX_STEPS} steps, or they compute over {MAX_COMPUTED_ELEMENTS} numbers"
        );
        let known: Option<Vec<_>> = step.operands().into_iter().map(|x| self.known(x).cloned()).collect();
        let value = Value { step, kind, shape };
        // A product's work is not bounded by its size, so it waits until the whole model is vetted.
        if let Some(operands) = known.filter(|_| !matches!(value.step, Step::Product(..))) {
            return Ok(self.constant(lower::evaluate(&value, &operands)?));
        }
        self.values.push(value);
        Ok(Id(self.values.len() - 1))
    }
}

/// How many numbers a tensor of this shape holds, if that is within the limits.
pub(super) fn elements(shape: &[usize]) -> Result<usize> {
    let count = shape.iter().try_fold(1_usize, |product, &size| product.checked_mul(size));
    count
        .filter(|count| shape.len() <= MAX_RANK && (1..=MAX_ELEMENTS).contains(count))
        .with_context(|| format!("a tensor must have up to {MAX_RANK} axes and 1 to {MAX_ELEMENTS} numbers"))
}

/// The shape that two shapes broadcast to.
pub(super) fn broadcast(a: &[usize], b: &[usize]) -> Result<Vec<usize>> {
    let (longer, shorter) = if a.len() < b.len() { (b, a) } else { (a, b) };
    let mut shape = longer.to_vec();
    for (size, &other) in shape.iter_mut().rev().zip(shorter.iter().rev()) {
        ensure!(*size == other || *size == 1 || other == 1, "its operands' shapes do not match");
        if *size == 1 {
            *size = other;
        }
    }
    Ok(shape)
}
