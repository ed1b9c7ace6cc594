//! The limits that a model must meet: known operators, static shapes, bounded size and arithmetic.

use std::collections::HashMap;

use alpine_diagnostics::printable;
use anyhow::{Context, Result, bail, ensure};
use prost::Message;
use serde::Serialize;

use super::{
    dense,
    dense::Dense,
    onnx::{DataType, Dimension, GraphProto, ModelProto, NodeProto, TensorProto, ValueInfoProto},
    shapes,
    shapes::Value,
    wire,
};

/// The most bytes in an ONNX file.
pub const MAX_MODEL_BYTES: usize = 8 << 20;
const MAX_STRUCTURE_BYTES: usize = 128 << 10;
const MAX_NODES: usize = 256;
const MAX_ACTIVATIONS: usize = 1 << 20;
const MAX_OPERATIONS: usize = 1 << 24;
/// What tract's plan and state are taken to need, besides the tensors.
const PLAN_BYTES: usize = 16 << 10;

/// A model that meets the limits.
pub struct Vetted {
    pub(super) graph: GraphProto,
    /// The result of each of its operators.
    pub(super) results: Vec<Value>,
    pub(super) input: Vec<usize>,
    pub(super) cost: Cost,
    pub(super) dense: Option<Dense>,
}

/// What a model takes to hold and to run.
#[derive(Debug, Clone, Copy, Serialize)]
pub struct Cost {
    /// The numbers in its input.
    pub inputs: usize,
    /// The numbers in its output.
    pub outputs: usize,
    /// Bytes for weights, intermediate results and the plan.
    pub memory: usize,
    /// Multiply-adds and elementwise operations in one run.
    pub operations: usize,
}

impl Vetted {
    /// Checks an ONNX file against the limits.
    pub fn new(onnx: &[u8]) -> Result<Self> {
        ensure!(
            onnx.len() <= MAX_MODEL_BYTES,
            "it is {} bytes, over the limit of {MAX_MODEL_BYTES}",
            onnx.len()
        );
        let structure = wire::structure_bytes(onnx)?;
        ensure!(
            structure <= MAX_STRUCTURE_BYTES,
            "its graph takes {structure} bytes, over the limit of {MAX_STRUCTURE_BYTES}"
        );
        let mut proto = ModelProto::decode(onnx).context("it is not an ONNX file")?;
        ensure!(
            proto.functions.is_none() && proto.training_info.is_none(),
            "it holds functions or training steps"
        );
        let graph = proto.graph.as_mut().context("it is not an ONNX file: it has no graph")?;

        // Old exporters list the weights among the inputs.
        graph.input.retain(|input| !graph.initializer.iter().any(|weights| weights.name == input.name));
        let ([input], [output]) = (&graph.input[..], &graph.output[..]) else {
            bail!(
                "it has {} inputs and {} outputs; it must have one of each",
                graph.input.len(),
                graph.output.len()
            );
        };
        let shape = input_shape(input)?;
        let (mut cost, results) = measure(graph, (&input.name, Value::new(shape.clone())?), &output.name)?;
        let dense =
            (cost.operations <= dense::MAX_OPERATIONS).then(|| Dense::recognise(graph, &shape)).flatten();
        cost.memory = dense.as_ref().map_or(cost.memory, Dense::bytes);

        let graph = proto.graph.take().unwrap_or_default();
        Ok(Self { graph, input: shape, results, cost, dense })
    }

    /// What the model will take to hold and to run.
    pub fn cost(&self) -> Cost {
        self.cost
    }
}

fn input_shape(input: &ValueInfoProto) -> Result<Vec<usize>> {
    let tensor =
        input.r#type.as_ref().and_then(|t| t.tensor_type.as_ref()).context("its input is not a tensor")?;
    ensure!(
        tensor.elem_type == DataType::Float as i32,
        "its input is not float32; export it with float32 inputs"
    );
    let dimensions = &tensor.shape.as_ref().context("its input has no shape")?.dim;
    let size = |(axis, dimension): (usize, &Dimension)| match dimension.dim_value {
        size if size > 0 => Ok(usize::try_from(size)?),
        _ if axis == 0 => Ok(1),
        _ => bail!("axis {axis} of its input has no fixed size; only the batch axis may be dynamic"),
    };
    dimensions.iter().enumerate().map(size).collect()
}

/// Follows shapes through the graph, adding up what it takes.
fn measure<'a>(graph: &'a GraphProto, input: (&'a str, Value), output: &str) -> Result<(Cost, Vec<Value>)> {
    ensure!(
        graph.node.len() <= MAX_NODES,
        "it has {} operators, over the limit of {MAX_NODES}",
        graph.node.len()
    );
    ensure!(graph.sparse_initializer.is_none(), "it holds sparse weights");
    let inputs = input.1.len();
    let mut weights = 0;
    let mut activations = inputs;
    let mut operations = 0;
    let mut values = HashMap::from([input]);
    let define = |values: &mut HashMap<&'a str, Value>, name: &'a str, value| {
        ensure!(
            !name.is_empty() && values.insert(name, value).is_none(),
            "it defines the value {:?} twice",
            printable(name, 64)
        );
        Ok(())
    };

    for tensor in &graph.initializer {
        let value = constant(tensor)?;
        weights += value.len();
        define(&mut values, &tensor.name, value)?;
    }
    for node in &graph.node {
        let (value, work) =
            step(node, &values).with_context(|| format!("operator `{}`", printable(&node.op_type, 64)))?;
        activations += value.len();
        operations += work;
        ensure!(
            activations <= MAX_ACTIVATIONS,
            "its intermediate results hold over {MAX_ACTIVATIONS} numbers"
        );
        ensure!(operations <= MAX_OPERATIONS, "one run takes over {MAX_OPERATIONS} operations");
        define(&mut values, &node.output[0], value)?;
    }
    let outputs = values.get(output).context("nothing computes its output")?.len();
    let results = graph.node.iter().map(|node| values[node.output[0].as_str()].clone()).collect();
    Ok((
        Cost { inputs, outputs, memory: PLAN_BYTES + size_of::<f32>() * (weights + activations), operations },
        results,
    ))
}

fn step(node: &NodeProto, values: &HashMap<&str, Value>) -> Result<(Value, usize)> {
    ensure!(matches!(node.domain.as_str(), "" | "ai.onnx"), "it is not allowed: only the standard domain is");
    for attribute in &node.attribute {
        ensure!(
            attribute.g.is_none() && attribute.graphs.is_none(),
            "it is not allowed: it holds control flow"
        );
        let holds_tensor = attribute.t.is_some() && node.op_type != "Constant";
        ensure!(
            !holds_tensor && attribute.tensors.is_none() && attribute.sparse_tensor.is_none(),
            "it is not allowed"
        );
    }
    ensure!(node.output.len() == 1, "it is not allowed with {} outputs", node.output.len());
    if let ("Constant", [attribute]) = (node.op_type.as_str(), &node.attribute[..]) {
        let value = match (attribute.name.as_str(), &attribute.t) {
            ("value", Some(tensor)) => constant(tensor)?,
            ("value_float", _) => Value::new(Vec::new())?,
            ("value_ints", _) => Value::new(vec![attribute.ints.len()])?.holding(attribute.ints.clone()),
            _ => bail!("it must hold a tensor"),
        };
        return Ok((value, 0));
    }
    let operands = node.input.iter().filter(|name| !name.is_empty());
    let operands = operands.map(|name| {
        values.get(name.as_str()).with_context(|| format!("nothing computes {:?}", printable(name, 64)))
    });
    shapes::infer(node, &operands.collect::<Result<Vec<_>>>()?)
}

fn constant(tensor: &TensorProto) -> Result<Value> {
    ensure!(
        tensor.external_data.is_none() && tensor.data_location == 0,
        "it refers to external data; export it as one file"
    );
    let value = Value::new(tensor.dims.iter().map(|&size| usize::try_from(size)).collect::<Result<_, _>>()?)?;
    let (width, listed) = match DataType::try_from(tensor.data_type) {
        Ok(DataType::Float) => (4, tensor.float_data.len()),
        Ok(DataType::Double) => (8, tensor.double_data.len()),
        Ok(DataType::Int64) => (8, tensor.int64_data.len()),
        _ => bail!("it holds weights that are not float32, float64 or int64"),
    };
    let raw = &tensor.raw_data;
    ensure!(
        if raw.is_empty() { listed == value.len() } else { raw.len() == value.len() * width },
        "a tensor's data does not fill its shape"
    );
    Ok(match tensor.data_type == DataType::Int64 as i32 {
        true if raw.is_empty() => value.holding(tensor.int64_data.clone()),
        true => value.holding(raw.as_chunks().0.iter().copied().map(i64::from_le_bytes).collect()),
        false => value,
    })
}
