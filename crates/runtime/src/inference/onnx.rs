//! The fields of `onnx.proto` that the host reads. Decoding skips all others.
//!
//! tract-onnx has the whole schema, but linking it brings in every operator that tract has.

use anyhow::{Context, Result, ensure};
use prost::{Enumeration, Message};
use tract_core::prelude::{Datum, DatumType, Tensor};

use super::program;

/// A message that matters only by being there.
type Present = ();

#[derive(Message)]
pub(super) struct ModelProto {
    #[prost(message, optional, tag = "7")]
    pub graph: Option<GraphProto>,
    #[prost(message, repeated, tag = "8")]
    pub opset_import: Vec<OperatorSetIdProto>,
    #[prost(message, optional, tag = "20")]
    pub training_info: Option<Present>,
    #[prost(message, optional, tag = "25")]
    pub functions: Option<Present>,
}

#[derive(Message)]
pub(super) struct OperatorSetIdProto {
    #[prost(string, tag = "1")]
    pub domain: String,
    #[prost(int64, tag = "2")]
    pub version: i64,
}

#[derive(Message)]
pub(super) struct GraphProto {
    #[prost(message, repeated, tag = "1")]
    pub node: Vec<NodeProto>,
    #[prost(message, repeated, tag = "5")]
    pub initializer: Vec<TensorProto>,
    #[prost(message, repeated, tag = "11")]
    pub input: Vec<ValueInfoProto>,
    #[prost(message, repeated, tag = "12")]
    pub output: Vec<ValueInfoProto>,
    #[prost(message, optional, tag = "15")]
    pub sparse_initializer: Option<Present>,
}

#[derive(Message)]
pub(super) struct NodeProto {
    #[prost(string, repeated, tag = "1")]
    pub input: Vec<String>,
    #[prost(string, repeated, tag = "2")]
    pub output: Vec<String>,
    #[prost(string, tag = "4")]
    pub op_type: String,
    #[prost(message, repeated, tag = "5")]
    pub attribute: Vec<AttributeProto>,
    #[prost(string, tag = "7")]
    pub domain: String,
}

#[derive(Message)]
pub(super) struct AttributeProto {
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(float, tag = "2")]
    pub f: f32,
    #[prost(int64, tag = "3")]
    pub i: i64,
    #[prost(bytes = "vec", tag = "4")]
    pub s: Vec<u8>,
    #[prost(message, optional, tag = "5")]
    pub t: Option<TensorProto>,
    #[prost(message, optional, tag = "6")]
    pub g: Option<Present>,
    #[prost(float, repeated, tag = "7")]
    pub floats: Vec<f32>,
    #[prost(int64, repeated, tag = "8")]
    pub ints: Vec<i64>,
    #[prost(message, optional, tag = "11")]
    pub graphs: Option<Present>,
    #[prost(enumeration = "AttributeType", tag = "20")]
    pub r#type: i32,
}

#[derive(Debug, Clone, Copy, PartialEq, Enumeration)]
pub enum AttributeType {
    Undefined = 0,
    Float = 1,
    Int = 2,
    String = 3,
    Tensor = 4,
    Floats = 6,
    Ints = 7,
}

#[derive(Message)]
pub(super) struct TensorProto {
    #[prost(int64, repeated, tag = "1")]
    pub dims: Vec<i64>,
    #[prost(enumeration = "DataType", tag = "2")]
    pub data_type: i32,
    #[prost(float, repeated, tag = "4")]
    pub float_data: Vec<f32>,
    #[prost(int32, repeated, tag = "5")]
    pub int32_data: Vec<i32>,
    #[prost(int64, repeated, tag = "7")]
    pub int64_data: Vec<i64>,
    #[prost(string, tag = "8")]
    pub name: String,
    #[prost(bytes = "vec", tag = "9")]
    pub raw_data: Vec<u8>,
    #[prost(double, repeated, tag = "10")]
    pub double_data: Vec<f64>,
    #[prost(message, optional, tag = "13")]
    pub external_data: Option<Present>,
    #[prost(int32, tag = "14")]
    pub data_location: i32,
}

#[derive(Debug, Clone, Copy, PartialEq, Enumeration)]
pub enum DataType {
    Undefined = 0,
    Float = 1,
    Int32 = 6,
    Int64 = 7,
    Double = 11,
}

#[derive(Message)]
pub(super) struct ValueInfoProto {
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(message, optional, tag = "2")]
    pub r#type: Option<TypeProto>,
}

#[derive(Message)]
pub(super) struct TypeProto {
    #[prost(message, optional, tag = "1")]
    pub tensor_type: Option<TensorType>,
}

#[derive(Message)]
pub(super) struct TensorType {
    #[prost(enumeration = "DataType", tag = "1")]
    pub elem_type: i32,
    #[prost(message, optional, tag = "2")]
    pub shape: Option<TensorShapeProto>,
}

#[derive(Message)]
pub(super) struct TensorShapeProto {
    #[prost(message, repeated, tag = "1")]
    pub dim: Vec<Dimension>,
}

#[derive(Message)]
pub(super) struct Dimension {
    /// 0 for an axis that has a name instead of a size.
    #[prost(int64, tag = "1")]
    pub dim_value: i64,
}

/// The type that one of ONNX's stands for, if the host computes in it.
pub(super) fn kind(data_type: i32) -> Option<DatumType> {
    match DataType::try_from(data_type).ok()? {
        DataType::Undefined => None,
        DataType::Float => Some(DatumType::F32),
        DataType::Double => Some(DatumType::F64),
        DataType::Int32 => Some(DatumType::I32),
        DataType::Int64 => Some(DatumType::I64),
    }
}

impl TensorProto {
    /// Its numbers, in their own type.
    pub(super) fn read(&self) -> Result<Tensor> {
        ensure!(
            self.external_data.is_none() && self.data_location == 0,
            "it refers to external data; export it as one file"
        );
        match kind(self.data_type)
            .context("it holds weights that are not float32, float64, int32 or int64")?
        {
            DatumType::F32 => self.read_as(&self.float_data, f32::from_le_bytes),
            DatumType::F64 => self.read_as(&self.double_data, f64::from_le_bytes),
            DatumType::I32 => self.read_as(&self.int32_data, i32::from_le_bytes),
            _ => self.read_as(&self.int64_data, i64::from_le_bytes),
        }
    }

    fn read_as<T: Datum + Copy, const WIDTH: usize>(
        &self,
        listed: &[T],
        decode: fn([u8; WIDTH]) -> T,
    ) -> Result<Tensor> {
        let shape: Vec<usize> =
            self.dims.iter().map(|&size| usize::try_from(size)).collect::<Result<_, _>>()?;
        // An empty list of integers is the shape of a single number, or no axes.
        let count = if shape == [0] && T::datum_type().is_integer() { 0 } else { program::elements(&shape)? };
        let (raw, rest) = self.raw_data.as_chunks();
        let numbers =
            if raw.is_empty() { listed.to_vec() } else { raw.iter().copied().map(decode).collect() };
        ensure!(numbers.len() == count && rest.is_empty(), "a tensor's data does not fill its shape");
        Tensor::from_shape(&shape, &numbers)
    }
}
