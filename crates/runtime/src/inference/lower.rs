//! Builds a vetted graph from a few of tract's operators. Its ONNX loader would bring every operator
//! into the program, and would be shown a stranger's file. All arithmetic is `float32`.

use std::collections::HashMap;

use anyhow::{Context, Result, bail};
use tract_core::{
    internal::*,
    ops::{
        array::TypedConcat,
        binary::TypedBinOp,
        change_axes::{perm_to_ops, wire_rank_broadcast},
        einsum::EinSum,
        math::{abs, add, div, erf, exp, ln, max, min, mul, neg, pow, recip, sqrt, sub, tanh},
        nn::{Reduce, Reducer, sigmoid},
    },
};

use super::{
    onnx::{DataType, GraphProto, NodeProto, TensorProto},
    shapes::{Value, axis},
};

type Binary = fn() -> TypedBinOp;

/// The model for `graph`, whose operators' results are known to be `results`.
pub fn lower(graph: &GraphProto, input: &[usize], results: &[Value]) -> Result<TypedModel> {
    let mut builder = Builder(TypedModel::default());
    let mut wires = HashMap::from([(&graph.input[0].name, builder.0.add_source("input", f32::fact(input))?)]);
    for tensor in &graph.initializer {
        wires.insert(&tensor.name, builder.constant(tensor)?);
    }
    for (node, result) in graph.node.iter().zip(results) {
        let operands: Vec<Option<OutletId>> =
            node.input.iter().map(|name| wires.get(name).copied()).collect();
        wires.insert(
            &node.output[0],
            builder.node(node, &operands, result).with_context(|| format!("operator `{}`", node.op_type))?,
        );
    }
    builder.0.select_output_outlets(&[wires[&graph.output[0].name]])?;
    Ok(builder.0)
}

/// A vetted tensor's numbers.
pub fn floats(tensor: &TensorProto) -> Vec<f32> {
    let TensorProto { raw_data: raw, float_data, double_data, int64_data, .. } = tensor;
    match (DataType::try_from(tensor.data_type), raw.is_empty()) {
        (Ok(DataType::Double), true) => double_data.iter().map(|&x| x as f32).collect(),
        (Ok(DataType::Double), false) => {
            raw.as_chunks().0.iter().map(|&x| f64::from_le_bytes(x) as f32).collect()
        }
        (Ok(DataType::Int64), true) => int64_data.iter().map(|&x| x as f32).collect(),
        (Ok(DataType::Int64), false) => {
            raw.as_chunks().0.iter().map(|&x| i64::from_le_bytes(x) as f32).collect()
        }
        (_, true) => float_data.clone(),
        (_, false) => raw.as_chunks().0.iter().map(|&x| f32::from_le_bytes(x)).collect(),
    }
}

struct Builder(TypedModel);

impl Builder {
    fn node(&mut self, node: &NodeProto, operands: &[Option<OutletId>], result: &Value) -> Result<OutletId> {
        let attribute = |name: &str| node.attribute.iter().find(|attribute| attribute.name == name);
        let (float, integer) = (
            |name, default| attribute(name).map_or(default, |a| a.f),
            |name, default| attribute(name).map_or(default, |a| a.i),
        );
        let (given, rank): (Vec<OutletId>, _) =
            (operands.iter().flatten().copied().collect(), result.shape.len());

        match (node.op_type.as_str(), &given[..]) {
            ("Constant", []) => match &node.attribute[0].t {
                Some(tensor) => self.constant(tensor),
                // A list of integers is only ever a shape or axes, which vetting has already applied.
                None => self.tensor(&result.shape, &vec![node.attribute[0].f; result.len()]),
            },
            ("Identity" | "Cast", &[x]) => Ok(x),
            ("Abs", &[x]) => self.wire(abs(), &[x]),
            ("Erf", &[x]) => self.wire(erf(), &[x]),
            ("Exp", &[x]) => self.wire(exp(), &[x]),
            ("Log", &[x]) => self.wire(ln(), &[x]),
            ("Neg", &[x]) => self.wire(neg(), &[x]),
            ("Reciprocal", &[x]) => self.wire(recip(), &[x]),
            ("Sigmoid", &[x]) => self.wire(sigmoid(), &[x]),
            ("Sqrt", &[x]) => self.wire(sqrt(), &[x]),
            ("Tanh", &[x]) => self.wire(tanh(), &[x]),
            ("Add", &[a, b]) => self.binary(add, a, b),
            ("Div", &[a, b]) => self.binary(div, a, b),
            ("Mul", &[a, b]) => self.binary(mul, a, b),
            ("Pow", &[a, b]) => self.binary(pow, a, b),
            ("Sub", &[a, b]) => self.binary(sub, a, b),
            ("Max", &[first, ref rest @ ..]) => rest.iter().try_fold(first, |a, &b| self.binary(max, a, b)),
            ("Min", &[first, ref rest @ ..]) => rest.iter().try_fold(first, |a, &b| self.binary(min, a, b)),

            ("Relu", &[x]) => self.scalars(x, &[(max, 0.0)]),
            ("HardSigmoid", &[x]) => self
                .scalars(x, &[(mul, float("alpha", 0.2)), (add, float("beta", 0.5)), (max, 0.0), (min, 1.0)]),
            ("LeakyRelu", &[x]) => {
                let below = self.scalars(x, &[(min, 0.0), (mul, float("alpha", 0.01))])?;
                self.plus_positive_part(below, x)
            }
            ("Elu", &[x]) => self.elu(x, float("alpha", 1.0)),
            ("Selu", &[x]) => self
                .elu(x, float("alpha", 1.673_263_2))
                .and_then(|y| self.scalars(y, &[(mul, float("gamma", 1.050_701))])),
            ("Softplus", &[x]) => {
                let tail = self
                    .wire(abs(), &[x])
                    .and_then(|y| self.wire(neg(), &[y]))
                    .and_then(|y| self.wire(exp(), &[y]))?;
                let tail = self.scalars(tail, &[(add, 1.0)]).and_then(|y| self.wire(ln(), &[y]))?;
                self.plus_positive_part(tail, x)
            }
            ("Gelu", &[x]) => self.gelu(x, attribute("approximate").is_some_and(|a| a.s == b"tanh")),
            ("Clip", &[x, ..]) if operands.len() <= 3 => [(1, "min", max as Binary), (2, "max", min)]
                .into_iter()
                .try_fold(x, |x, (position, name, bound)| {
                    match (operands.get(position).copied().flatten(), attribute(name)) {
                        (Some(limit), _) => self.binary(bound, x, limit),
                        (None, Some(limit)) => self.scalars(x, &[(bound, limit.f)]),
                        (None, None) => Ok(x),
                    }
                }),

            ("Softmax", &[x]) => {
                let along = [axis(integer("axis", -1), rank)?];
                let shifted =
                    self.reduce(Reducer::Max, x, &along).and_then(|top| self.binary(sub, x, top))?;
                let powers = self.wire(exp(), &[shifted])?;
                self.reduce(Reducer::Sum, powers, &along).and_then(|total| self.binary(div, powers, total))
            }
            ("LayerNormalization", &[x, scale, ref bias @ ..]) => {
                let axes: Vec<usize> = (axis(integer("axis", -1), rank)?..rank).collect();
                let centred = self.mean(x, &axes).and_then(|mean| self.binary(sub, x, mean))?;
                let variance =
                    self.binary(mul, centred, centred).and_then(|squares| self.mean(squares, &axes))?;
                self.normalise(centred, variance, float("epsilon", 1e-5), scale, bias)
            }
            ("BatchNormalization", &[x, scale, bias, mean, variance]) if rank == 2 => {
                let centred = self.binary(sub, x, mean)?;
                self.normalise(centred, variance, float("epsilon", 1e-5), scale, &[bias])
            }
            ("Gemm" | "MatMul", &[a, b, ref bias @ ..]) => {
                let order = |flag, plain, transposed| {
                    if node.op_type == "Gemm" && integer(flag, 0) != 0 { transposed } else { plain }
                };
                let axes =
                    format!("{},{}->mn", order("transA", "mk", "km"), order("transB", "kn", "nk")).parse()?;
                let product = self
                    .wire(EinSum::new(axes, f32::datum_type()), &[a, b])
                    .and_then(|y| self.scalars(y, &[(mul, float("alpha", 1.0))]))?;
                bias.iter().try_fold(product, |y, &bias| {
                    self.scalars(bias, &[(mul, float("beta", 1.0))])
                        .and_then(|bias| self.binary(add, y, bias))
                })
            }

            ("Flatten" | "Reshape" | "Squeeze" | "Unsqueeze", &[x, ..]) => self.reshape(x, &result.shape),
            ("ReduceSum", &[x, ..]) => {
                self.reduce(Reducer::Sum, x, &result.axes).and_then(|y| self.reshape(y, &result.shape))
            }
            ("ReduceMean", &[x, ..]) => {
                self.mean(x, &result.axes).and_then(|y| self.reshape(y, &result.shape))
            }
            ("Transpose", &[x]) => {
                perm_to_ops(&result.axes).into_iter().try_fold(x, |x, step| self.wire(step, &[x]))
            }
            ("Concat", parts) => self.wire(TypedConcat::new(axis(integer("axis", 0), rank)?), parts),
            _ => bail!("it does not take these operands"),
        }
    }

    fn elu(&mut self, x: OutletId, alpha: f32) -> Result<OutletId> {
        let below = self
            .scalars(x, &[(min, 0.0)])
            .and_then(|y| self.wire(exp(), &[y]))
            .and_then(|y| self.scalars(y, &[(sub, 1.0), (mul, alpha)]))?;
        self.plus_positive_part(below, x)
    }

    fn gelu(&mut self, x: OutletId, approximate: bool) -> Result<OutletId> {
        let gate = if approximate {
            let slope = self.binary(mul, x, x).and_then(|square| {
                self.scalars(square, &[(mul, 0.044_715), (add, 1.0), (mul, 0.797_884_6)])
            })?;
            self.binary(mul, x, slope).and_then(|y| self.wire(tanh(), &[y]))?
        } else {
            self.scalars(x, &[(mul, std::f32::consts::FRAC_1_SQRT_2)]).and_then(|y| self.wire(erf(), &[y]))?
        };
        self.scalars(gate, &[(add, 1.0), (mul, 0.5)]).and_then(|gate| self.binary(mul, x, gate))
    }

    fn plus_positive_part(&mut self, y: OutletId, x: OutletId) -> Result<OutletId> {
        self.scalars(x, &[(max, 0.0)]).and_then(|positive| self.binary(add, y, positive))
    }

    fn normalise(
        &mut self,
        centred: OutletId,
        variance: OutletId,
        epsilon: f32,
        scale: OutletId,
        bias: &[OutletId],
    ) -> Result<OutletId> {
        let deviation = self.scalars(variance, &[(add, epsilon)]).and_then(|y| self.wire(sqrt(), &[y]))?;
        let scaled = self.binary(div, centred, deviation).and_then(|y| self.binary(mul, y, scale))?;
        bias.iter().try_fold(scaled, |y, &bias| self.binary(add, y, bias))
    }

    fn mean(&mut self, x: OutletId, axes: &[usize]) -> Result<OutletId> {
        let count: usize = self
            .shape(x)?
            .iter()
            .enumerate()
            .filter(|(index, _)| axes.contains(index))
            .map(|(_, size)| size)
            .product();
        self.reduce(Reducer::Sum, x, axes).and_then(|sum| self.scalars(sum, &[(div, count as f32)]))
    }

    fn reduce(&mut self, reducer: Reducer, x: OutletId, axes: &[usize]) -> Result<OutletId> {
        self.wire(Reduce { axes: axes.into(), reducer }, &[x])
    }

    fn reshape(&mut self, x: OutletId, shape: &[usize]) -> Result<OutletId> {
        let sizes = |shape: &[usize]| shape.iter().map(ToDim::to_dim).collect();
        let from = self.shape(x)?;
        if from == shape { Ok(x) } else { self.wire(AxisOp::Reshape(0, sizes(&from), sizes(shape)), &[x]) }
    }

    fn scalars(&mut self, x: OutletId, steps: &[(Binary, f32)]) -> Result<OutletId> {
        steps.iter().try_fold(x, |x, &(operator, value)| {
            self.tensor(&[], &[value]).and_then(|value| self.binary(operator, x, value))
        })
    }

    fn binary(&mut self, operator: Binary, a: OutletId, b: OutletId) -> Result<OutletId> {
        let operands = wire_rank_broadcast(self.name(), &mut self.0, &[a, b])?;
        self.wire(operator(), &operands)
    }

    fn constant(&mut self, tensor: &TensorProto) -> Result<OutletId> {
        self.tensor(&tensor.dims.iter().map(|&size| size as usize).collect::<Vec<_>>(), &floats(tensor))
    }

    fn tensor(&mut self, shape: &[usize], values: &[f32]) -> Result<OutletId> {
        self.0.add_const(self.name(), Tensor::from_shape(shape, values)?)
    }

    fn wire(&mut self, operator: impl Into<Box<dyn TypedOp>>, inputs: &[OutletId]) -> Result<OutletId> {
        Ok(self.0.wire_node(self.name(), operator, inputs)?[0])
    }

    fn shape(&self, x: OutletId) -> Result<Vec<usize>> {
        Ok(self.0.outlet_fact(x)?.shape.as_concrete().context("a shape is not fixed")?.into())
    }

    fn name(&self) -> String {
        self.0.nodes().len().to_string()
    }
}
