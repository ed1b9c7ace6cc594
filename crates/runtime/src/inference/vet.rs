//! The limits that a model must meet: known operators, static shapes, bounded size and arithmetic.

use std::collections::HashMap;

use alpine_diagnostics::printable;
use anyhow::{Context, Result, bail, ensure};
use prost::Message;
use serde::Serialize;
use tract_core::prelude::DatumType;

use super::{
    dense::{self, Dense},
    onnx::{DataType, Dimension, GraphProto, ModelProto, NodeProto, ValueInfoProto},
    operators::{self, Call, NEWEST_OPSET},
    program::Program,
    step::Id,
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
    pub(super) program: Program,
    pub(super) output: Id,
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
        let opset = opset(&proto)?;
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
        let mut reader = Reader::new(input, opset)?;
        reader.read(graph)?;
        let result = reader.find(&output.name).context("nothing computes its output")?;
        let Reader { mut program, bytes, operations, .. } = reader;
        let output = program.cast(result, DatumType::F32)?;

        let dense =
            (operations <= dense::MAX_OPERATIONS).then(|| Dense::recognise(&program, output)).flatten();
        let cost = Cost {
            inputs: program.len(Program::INPUT),
            outputs: program.len(output),
            memory: dense.as_ref().map_or(PLAN_BYTES + bytes, Dense::bytes),
            operations,
        };
        Ok(Self { program, output, cost, dense })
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

/// The version of the standard operators that the model states.
fn opset(model: &ModelProto) -> Result<Option<i64>> {
    let mut stated = model.opset_import.iter().filter(|set| is_standard(&set.domain)).map(|set| set.version);
    let Some(opset) = stated.next() else { return Ok(None) };
    ensure!(stated.all(|other| other == opset), "it states two opsets");
    ensure!(
        (1..=NEWEST_OPSET).contains(&opset),
        "it uses opset {opset}, and this host knows up to {NEWEST_OPSET}; export it for an earlier one"
    );
    Ok(Some(opset))
}

fn is_standard(domain: &str) -> bool {
    matches!(domain, "" | "ai.onnx")
}

/// Turns a graph into a program, adding up what it takes.
struct Reader<'a> {
    program: Program,
    opset: Option<i64>,
    names: HashMap<&'a str, Id>,
    /// The numbers in the input and in every operator's result.
    activations: usize,
    /// What those and the weights take.
    bytes: usize,
    operations: usize,
}

impl<'a> Reader<'a> {
    fn new(input: &'a ValueInfoProto, opset: Option<i64>) -> Result<Self> {
        let program = Program::new(input_shape(input)?)?;
        let activations = program.len(Program::INPUT);
        let mut reader = Self { program, opset, names: HashMap::new(), activations, bytes: 0, operations: 0 };
        reader.define(&input.name, Program::INPUT)?;
        Ok(reader)
    }

    fn read(&mut self, graph: &'a GraphProto) -> Result<()> {
        ensure!(
            graph.node.len() <= MAX_NODES,
            "it has {} operators, over the limit of {MAX_NODES}",
            graph.node.len()
        );
        ensure!(graph.sparse_initializer.is_none(), "it holds sparse weights");
        for tensor in &graph.initializer {
            let weights = self.program.constant(tensor.read()?);
            self.define(&tensor.name, weights)?;
        }
        for node in &graph.node {
            self.node(node).with_context(|| format!("operator `{}`", printable(&node.op_type, 64)))?;
            ensure!(
                self.activations <= MAX_ACTIVATIONS,
                "its intermediate results hold over {MAX_ACTIVATIONS} numbers"
            );
            ensure!(self.operations <= MAX_OPERATIONS, "one run takes over {MAX_OPERATIONS} operations");
        }
        Ok(())
    }

    fn node(&mut self, node: &'a NodeProto) -> Result<()> {
        ensure!(is_standard(&node.domain), "it is not allowed: only the standard domain is");
        ensure!(
            node.attribute.iter().all(|attribute| attribute.g.is_none() && attribute.graphs.is_none()),
            "it is not allowed: it holds control flow"
        );
        let operand = |name: &String| (!name.is_empty()).then(|| self.find(name)).transpose();
        let operands = node.input.iter().map(operand).collect::<Result<_>>()?;
        let mut call = Call::new(&mut self.program, node, operands, self.opset)?;
        let results = operators::translate(&mut call)?;
        call.finish()?;

        let work = call.work;
        for (name, result) in node.output.iter().zip(results) {
            self.activations += self.program.len(result);
            self.operations = self.operations.saturating_add(self.program.len(result).saturating_mul(work));
            self.define(name, result)?;
        }
        Ok(())
    }

    fn find(&self, name: &str) -> Result<Id> {
        let found = self.names.get(name).copied();
        found.with_context(|| format!("no supported output is called {:?}", printable(name, 64)))
    }

    fn define(&mut self, name: &'a str, value: Id) -> Result<()> {
        ensure!(
            !name.is_empty() && self.names.insert(name, value).is_none(),
            "it defines the value {:?} twice",
            printable(name, 64)
        );
        self.bytes += self.program.len(value) * self.program.kind(value).size_of();
        Ok(())
    }
}
