//! The few simple steps that a program is written in.

use std::sync::Arc;

use tract_core::prelude::{DatumType, Tensor};

use super::pointwise::{Binary, Unary};

/// Refers to the result of a step.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Id(pub usize);

pub(super) enum Step {
    Input,
    Constant(Arc<Tensor>),
    Cast(Id),
    Map(Unary, Id),
    /// Its operands have the result's rank, and each axis has the result's size or 1.
    Zip(Binary, Id, Id),
    /// The axes are in rising order, and stay, with a size of 1.
    Reduce(Reduction, Id, Vec<usize>),
    /// Multiplies the matrices in the last two axes. The other axes are the same in both.
    Product(Id, Id),
    Reshape(Id),
    Transpose(Id, Vec<usize>),
    Concat(Vec<Id>, usize),
    /// Picks these positions along an axis.
    Take(Id, usize, Vec<usize>),
}

#[derive(Clone, Copy)]
pub(super) enum Reduction {
    Sum,
    Max,
}

/// A step, and what is known of its result.
pub(super) struct Value {
    pub step: Step,
    pub kind: DatumType,
    pub shape: Vec<usize>,
}

impl Step {
    pub(super) fn operands(&self) -> Vec<Id> {
        match *self {
            Self::Input | Self::Constant(_) => Vec::new(),
            Self::Zip(_, a, b) | Self::Product(a, b) => vec![a, b],
            Self::Concat(ref parts, _) => parts.clone(),
            Self::Cast(x)
            | Self::Map(_, x)
            | Self::Reduce(_, x, _)
            | Self::Reshape(x)
            | Self::Transpose(x, _)
            | Self::Take(x, ..) => vec![x],
        }
    }
}
