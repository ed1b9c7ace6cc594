//! Builds a program from a few of tract's operators. Its ONNX loader would bring every operator into
//! the host, and would be shown a stranger's file.

use std::panic::{AssertUnwindSafe, catch_unwind};

use anyhow::{Context, Result, anyhow};
use tract_core::{
    internal::*,
    ops::{
        array::{Gather, TypedConcat},
        cast::cast,
        change_axes::perm_to_ops,
        einsum::EinSum,
        nn::{Reduce, Reducer},
    },
};

use super::step::{Id, Reduction, Step, Value};

/// The model that computes `output`.
pub(super) fn lower(values: &[Value], output: Id) -> Result<TypedModel> {
    let mut builder = Builder::default();
    let mut wires = Vec::new();
    for value in values {
        let operands: Vec<OutletId> = value.step.operands().iter().map(|x| wires[x.0]).collect();
        wires.push(builder.step(value, &operands)?);
    }
    builder.0.select_output_outlets(&[wires[output.0]])?;
    Ok(builder.0)
}

/// The result of one step on constants.
pub(super) fn evaluate(value: &Value, operands: &[Arc<Tensor>]) -> Result<Tensor> {
    contained(|| {
        let mut builder = Builder::default();
        let operands: Vec<_> = operands.iter().map(|x| builder.constant(x.clone())).collect::<Result<_>>()?;
        let result = builder.step(value, &operands)?;
        builder.0.select_output_outlets(&[result])?;
        Ok(builder.0.into_runnable()?.run(tvec![])?.remove(0).into_tensor())
    })
    // tract's context names nodes that are not the author's.
    .map_err(|error| anyhow!("{}", error.root_cause()))
}

/// A stranger's model must not bring the host down through a bug in tract.
pub(super) fn contained<T>(f: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(f)).unwrap_or_else(|_| Err(anyhow!("the inference engine panicked on it")))
}

#[derive(Default)]
struct Builder(TypedModel);

impl Builder {
    fn step(&mut self, Value { step, kind, shape }: &Value, operands: &[OutletId]) -> Result<OutletId> {
        match step {
            Step::Input => self.0.add_source("input", kind.fact(shape)),
            Step::Constant(tensor) => self.constant(tensor.clone()),
            Step::Cast(_) => self.wire(cast(*kind), operands),
            Step::Map(function, _) => self.wire(*function, operands),
            Step::Zip(function, ..) => self.wire(*function, operands),
            Step::Reduce(reduction, _, axes) => {
                let reducer = match reduction {
                    Reduction::Sum => Reducer::Sum,
                    Reduction::Max => Reducer::Max,
                };
                self.wire(Reduce { axes: axes[..].into(), reducer }, operands)
            }
            Step::Product(..) => {
                let stack = &"ab"[..shape.len() - 2];
                self.wire(EinSum::new(format!("{stack}mk,{stack}kn->{stack}mn").parse()?, *kind), operands)
            }
            Step::Reshape(_) => {
                let from =
                    self.0.outlet_fact(operands[0])?.shape.as_concrete().context("a shape is not fixed")?;
                let sizes = |shape: &[usize]| shape.iter().map(ToDim::to_dim).collect();
                let reshape = AxisOp::Reshape(0, sizes(from), sizes(shape));
                self.wire(reshape, operands)
            }
            Step::Transpose(_, order) => {
                perm_to_ops(order).into_iter().try_fold(operands[0], |x, exchange| self.wire(exchange, &[x]))
            }
            Step::Concat(_, along) => self.wire(TypedConcat::new(*along), operands),
            Step::Take(_, axis, positions) => {
                let positions: Vec<i64> = positions.iter().map(|&position| position as i64).collect();
                let positions = self.constant(rctensor1(&positions))?;
                self.wire(Gather::new(*axis), &[operands[0], positions])
            }
        }
    }

    fn constant(&mut self, tensor: Arc<Tensor>) -> Result<OutletId> {
        self.0.add_const(self.name(), tensor)
    }

    fn wire(&mut self, operator: impl Into<Box<dyn TypedOp>>, inputs: &[OutletId]) -> Result<OutletId> {
        Ok(self.0.wire_node(self.name(), operator, inputs)?[0])
    }

    fn name(&self) -> String {
        self.0.nodes().len().to_string()
    }
}
