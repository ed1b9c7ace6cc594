//! The functions that work number by number, and tract operators that apply them.
//!
//! tract's own would give other answers than ONNX Runtime: its `max` drops a NaN, its optimiser turns
//! `x * 0` into 0, and some of its functions lack `float64`. Here a NaN always reaches the output.

use std::f64::consts::FRAC_1_SQRT_2;

use anyhow::{Context, Result};
use tract_core::{broadcast::multi_broadcast, internal::*, ndarray::Zip};

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Unary {
    Abs,
    Cos,
    Elu { alpha: f32 },
    Erf,
    Exp,
    Gelu,
    GeluByTanh,
    HardSigmoid { alpha: f32, beta: f32 },
    LeakyRelu { alpha: f32 },
    Log,
    Neg,
    Reciprocal,
    Relu,
    Sigmoid,
    Sin,
    Softplus,
    Sqrt,
    Tanh,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Binary {
    Add,
    Div,
    Max,
    Min,
    Mul,
    Pow,
    Sub,
}

// tract wants its operators to be `Eq`. Parameters are finite, since they are read that way.
impl Eq for Unary {}

const NO_INTEGER: &str = "its integers overflow, or it has no integer answer for them";

impl Unary {
    #[inline]
    pub(super) fn of_float(self, x: f64) -> f64 {
        let if_negative = |value: f64| if x < 0.0 { value } else { x };
        match self {
            Self::Abs => x.abs(),
            Self::Cos => x.cos(),
            Self::Elu { alpha } => if_negative(f64::from(alpha) * x.exp_m1()),
            Self::Erf => libm::erf(x),
            Self::Exp => x.exp(),
            Self::Gelu => 0.5 * x * (1.0 + libm::erf(x * FRAC_1_SQRT_2)),
            Self::GeluByTanh => {
                0.5 * x * (1.0 + (0.797_884_560_802_865 * (x + 0.044_715 * x * x * x)).tanh())
            }
            Self::HardSigmoid { alpha, beta } => (f64::from(alpha) * x + f64::from(beta)).clamp(0.0, 1.0),
            Self::LeakyRelu { alpha } => if_negative(f64::from(alpha) * x),
            Self::Log => x.ln(),
            Self::Neg => -x,
            Self::Reciprocal => x.recip(),
            Self::Relu => if_negative(0.0),
            Self::Sigmoid => 1.0 / (1.0 + (-x).exp()),
            Self::Sin => x.sin(),
            Self::Softplus => x.max(0.0) + (-x.abs()).exp().ln_1p(),
            Self::Sqrt => x.sqrt(),
            Self::Tanh => x.tanh(),
        }
    }

    fn of_integer(self, x: i64) -> Option<i64> {
        match self {
            Self::Abs => x.checked_abs(),
            Self::Neg => x.checked_neg(),
            Self::Relu => Some(x.max(0)),
            _ => None,
        }
    }
}

impl Binary {
    /// For `float32` operands, rounding this result gives what `float32` arithmetic would.
    #[inline]
    fn of_floats(self, a: f64, b: f64) -> f64 {
        match self {
            Self::Add => a + b,
            Self::Div => a / b,
            Self::Max | Self::Min if a.is_nan() || b.is_nan() => f64::NAN,
            Self::Max => a.max(b),
            Self::Min => a.min(b),
            Self::Mul => a * b,
            Self::Pow => a.powf(b),
            Self::Sub => a - b,
        }
    }

    fn of_integers(self, a: i64, b: i64) -> Option<i64> {
        match self {
            Self::Add => a.checked_add(b),
            Self::Div => a.checked_div(b),
            Self::Max => Some(a.max(b)),
            Self::Min => Some(a.min(b)),
            Self::Mul => a.checked_mul(b),
            // ONNX Runtime takes the power in `float64`, which is exact only this far.
            Self::Pow => a.checked_pow(b.try_into().ok()?).filter(|power| power.unsigned_abs() <= 1 << 53),
            Self::Sub => a.checked_sub(b),
        }
    }
}

impl Op for Unary {
    fn name(&self) -> StaticName {
        "Unary".into()
    }

    op_as_typed_op!();
}

impl EvalOp for Unary {
    op_out_of_plan!();

    fn eval(&self, _: &EvalContext, mut inputs: TVec<TValue>) -> Result<TVec<TValue>> {
        let mut x = inputs.remove(0).into_tensor();
        match x.datum_type() {
            DatumType::F32 => {
                x.to_plain_array_view_mut()?.mapv_inplace(|x: f32| self.of_float(x.into()) as f32)
            }
            DatumType::F64 => x.to_plain_array_view_mut()?.mapv_inplace(|x: f64| self.of_float(x)),
            kind => {
                let results = x.cast_to::<i64>()?.to_plain_array_view()?.mapv(|x| self.of_integer(x));
                x = integers(results, kind)?;
            }
        }
        Ok(tvec![x.into()])
    }
}

impl TypedOp for Unary {
    fn output_facts(&self, inputs: &[&TypedFact]) -> Result<TVec<TypedFact>> {
        Ok(tvec![inputs[0].datum_type.fact(inputs[0].shape.clone())])
    }

    as_op!();
}

impl Op for Binary {
    fn name(&self) -> StaticName {
        "Binary".into()
    }

    op_as_typed_op!();
}

impl EvalOp for Binary {
    op_out_of_plan!();

    fn eval(&self, _: &EvalContext, inputs: TVec<TValue>) -> Result<TVec<TValue>> {
        let (a, b) = args_2!(inputs);
        let result = match a.datum_type() {
            DatumType::F32 => {
                pairs(&a, &b, |a: f32, b| self.of_floats(a.into(), b.into()) as f32)?.into_tensor()
            }
            DatumType::F64 => pairs(&a, &b, |a, b| self.of_floats(a, b))?.into_tensor(),
            kind => {
                let results =
                    pairs(&*a.cast_to::<i64>()?, &*b.cast_to::<i64>()?, |a, b| self.of_integers(a, b))?;
                integers(results, kind)?
            }
        };
        Ok(tvec![result.into()])
    }
}

impl TypedOp for Binary {
    fn output_facts(&self, inputs: &[&TypedFact]) -> Result<TVec<TypedFact>> {
        let shape = multi_broadcast(&[&inputs[0].shape[..], &inputs[1].shape[..]])?;
        Ok(tvec![inputs[0].datum_type.fact(shape)])
    }

    as_op!();
}

/// Applies `function` to each pair of numbers, with the two tensors broadcast.
fn pairs<T: Datum + Copy, R>(
    a: &Tensor,
    b: &Tensor,
    function: impl Fn(T, T) -> R,
) -> Result<tract_ndarray::ArrayD<R>> {
    let shape = multi_broadcast(&[a.shape(), b.shape()])?;
    let a = a.to_plain_array_view::<T>()?;
    let b = b.to_plain_array_view::<T>()?;
    let both = a.broadcast(&shape[..]).zip(b.broadcast(&shape[..]));
    let (a, b) = both.context("its operands' shapes do not match")?;
    Ok(Zip::from(a).and(b).map_collect(|&a, &b| function(a, b)))
}

/// A tensor of this `kind` of integer, if each result exists and fits it.
fn integers(results: tract_ndarray::ArrayD<Option<i64>>, kind: DatumType) -> Result<Tensor> {
    let fits = |result: &i64| kind == DatumType::I64 || i32::try_from(*result).is_ok();
    let numbers: Option<Vec<i64>> = results.iter().map(|result| result.filter(fits)).collect();
    let tensor = Tensor::from_shape(results.shape(), &numbers.context(NO_INTEGER)?)?;
    Ok(tensor.cast_to_dt(kind)?.into_owned())
}
