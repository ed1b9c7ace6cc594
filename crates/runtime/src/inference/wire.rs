//! Measures an ONNX file before it is decoded. Two bytes of protobuf can decode to a struct of
//! hundreds, so the part that is not weights needs a far tighter limit than the whole.

use anyhow::Context;
use prost::{
    DecodeError,
    encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field},
};

#[derive(Clone, Copy)]
enum Message {
    Model,
    Graph,
    Node,
    Attribute,
    Tensor,
}

/// How many bytes of `model` are something other than weights.
pub fn structure_bytes(model: &[u8]) -> anyhow::Result<usize> {
    Ok(model.len() - weight_bytes(model, Message::Model).context("it is not an ONNX file")?)
}

fn weight_bytes(mut bytes: &[u8], message: Message) -> Result<usize, DecodeError> {
    let mut total = 0;
    while !bytes.is_empty() {
        let (tag, wire_type) = decode_key(&mut bytes)?;
        let field = bytes;
        skip_field(wire_type, tag, &mut bytes, DecodeContext::default())?;
        if wire_type == WireType::LengthDelimited {
            let mut body = &field[..field.len() - bytes.len()];
            decode_varint(&mut body)?;
            // Field numbers from onnx.proto.
            total += match (message, tag) {
                (Message::Model, 7) => weight_bytes(body, Message::Graph)?,
                (Message::Graph, 1) => weight_bytes(body, Message::Node)?,
                (Message::Node, 5) => weight_bytes(body, Message::Attribute)?,
                (Message::Graph | Message::Attribute, 5) => weight_bytes(body, Message::Tensor)?,
                (Message::Tensor, 4 | 9 | 10) => body.len(),
                _ => 0,
            };
        }
    }
    Ok(total)
}
