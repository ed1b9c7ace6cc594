//! The allowed operators, each written in a program's steps as the ONNX specification defines it for
//! the model's opset.

mod arithmetic;
mod call;
mod layers;
mod layout;

use anyhow::{Result, bail, ensure};
pub(super) use call::Call;

use super::step::Id;

/// The newest version of the standard operators that these were read against.
pub(super) const NEWEST_OPSET: i64 = 28;

/// Adds an operator's steps to the program, and returns its outputs. An optional output that is left
/// out here is refused if anything uses it.
pub(super) fn translate(call: &mut Call<'_>) -> Result<Vec<Id>> {
    let single = match call.operator {
        "Split" => return layout::split(call),

        "Abs" | "Cos" | "Elu" | "Erf" | "Exp" | "Gelu" | "HardSigmoid" | "LeakyRelu" | "Log" | "Neg"
        | "Reciprocal" | "Relu" | "Sigmoid" | "Sin" | "Softplus" | "Sqrt" | "Tanh" => {
            arithmetic::function(call)
        }
        "HardSwish" | "Mish" | "Selu" | "Softsign" => arithmetic::compound_function(call),
        "Add" | "Div" | "Mul" | "Sub" => arithmetic::pair(call),
        "Max" | "Mean" | "Min" | "Sum" => arithmetic::many(call),
        "Cast" | "CastLike" => arithmetic::cast(call),
        "Clip" => arithmetic::clip(call),
        "Pow" => arithmetic::power(call),
        "PRelu" => arithmetic::leaky_by_weights(call),
        "ReduceMean" | "ReduceSum" => arithmetic::reduce(call),

        "BatchNormalization" => layers::batch_normalisation(call),
        "Dropout" => layers::dropout(call),
        "Gemm" => layers::gemm(call),
        "LayerNormalization" => layers::layer_normalisation(call),
        "LogSoftmax" | "Softmax" => layers::softmax(call),
        "MatMul" => layers::matmul(call),

        "Concat" => layout::concat(call),
        "Constant" => layout::constant(call),
        "ConstantOfShape" => layout::constant_of_shape(call),
        "Expand" => layout::expand(call),
        "Flatten" => layout::flatten(call),
        "Gather" => layout::gather(call),
        "Identity" => call.operand(0),
        "Reshape" => layout::reshape(call),
        "Shape" => layout::shape(call),
        "Slice" => layout::slice(call),
        "Squeeze" => layout::squeeze(call),
        "Transpose" => layout::transpose(call),
        "Unsqueeze" => layout::unsqueeze(call),
        _ => bail!("it is not allowed; docs/models.md lists the operators that are"),
    }?;
    let most_outputs = match call.operator {
        "LayerNormalization" => 3,
        "Dropout" => 2,
        _ => 1,
    };
    ensure!((1..=most_outputs).contains(&call.outputs), "it is not allowed with {} outputs", call.outputs);
    Ok(vec![single])
}
