//! Writes a chain of operators as an ONNX model.

use prost::Message;
use tract_onnx::pb::{
    GraphProto, ModelProto, NodeProto, OperatorSetIdProto, TensorProto, TensorShapeProto, TypeProto,
    ValueInfoProto,
    tensor_proto::DataType,
    tensor_shape_proto::{Dimension, dimension},
    type_proto,
};

use super::{Activation, Layer};

/// A model under construction, in which each operator takes the result of the one before.
pub struct Graph {
    proto: GraphProto,
    last: String,
    width: usize,
}

impl Graph {
    /// A model whose input is one row of `width` numbers.
    pub fn new(name: &str, width: usize) -> Self {
        let proto = GraphProto { name: name.into(), input: vec![row("input", width)], ..Default::default() };
        Self { proto, last: "input".into(), width }
    }

    /// Adds dense layers.
    pub fn layers(self, layers: &[Layer]) -> Self {
        layers.iter().fold(self, |mut graph, Layer { weights, bias, activation }| {
            graph.width = bias.len();
            let operands = [
                graph.constant(&[weights.len(), bias.len()], &weights.concat()),
                graph.constant(&[bias.len()], bias),
            ];
            let graph = graph.node("Gemm", &operands);
            match activation {
                Activation::Linear => graph,
                Activation::Relu => graph.unary("Relu"),
                Activation::Silu => {
                    let x = graph.last.clone();
                    graph.unary("Sigmoid").node("Mul", &[x])
                }
            }
        })
    }

    /// Adds an operator with no other operand.
    pub fn unary(self, operator: &str) -> Self {
        self.node(operator, &[])
    }

    /// Adds an operator whose second operand is `value`.
    pub fn scalar(mut self, operator: &str, value: f32) -> Self {
        let operand = self.constant(&[], &[value]);
        self.node(operator, &[operand])
    }

    /// The ONNX file.
    pub fn finish(mut self) -> Vec<u8> {
        self.proto.output = vec![row(&self.last, self.width)];
        let opset_import = vec![OperatorSetIdProto { domain: String::new(), version: 17 }];
        ModelProto {
            ir_version: 8,
            opset_import,
            producer_name: "alpine-edge".into(),
            graph: Some(self.proto),
            ..Default::default()
        }
        .encode_to_vec()
    }

    fn node(mut self, operator: &str, operands: &[String]) -> Self {
        let name = format!("{}{}", operator.to_lowercase(), self.proto.node.len());
        let input = [&[std::mem::replace(&mut self.last, name.clone())], operands].concat();
        self.proto.node.push(NodeProto {
            input,
            output: vec![name.clone()],
            name,
            op_type: operator.into(),
            ..Default::default()
        });
        self
    }

    fn constant(&mut self, shape: &[usize], values: &[f32]) -> String {
        let name = format!("constant{}", self.proto.initializer.len());
        self.proto.initializer.push(TensorProto {
            name: name.clone(),
            dims: shape.iter().map(|&size| size as i64).collect(),
            data_type: DataType::Float.into(),
            raw_data: values.iter().flat_map(|value| value.to_le_bytes()).collect(),
            ..Default::default()
        });
        name
    }
}

fn row(name: &str, width: usize) -> ValueInfoProto {
    let dim = [1, width as i64]
        .map(|size| Dimension { value: Some(dimension::Value::DimValue(size)), ..Default::default() });
    let tensor = type_proto::Tensor {
        elem_type: DataType::Float.into(),
        shape: Some(TensorShapeProto { dim: dim.into() }),
    };
    let kind = TypeProto { value: Some(type_proto::Value::TensorType(tensor)), ..Default::default() };
    ValueInfoProto { name: name.into(), r#type: Some(kind), ..Default::default() }
}
