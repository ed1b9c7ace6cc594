//! A direct path for small perceptrons. For these, tract spends ten times longer on its tensors and
//! plans than on arithmetic. Any other model, and any larger one, goes to tract.

use super::{
    lower::floats,
    onnx::{GraphProto, NodeProto, TensorProto},
};

/// Past this many operations, tract's wider kernels make up for its overhead.
pub const MAX_OPERATIONS: usize = 20_000;
/// Outputs are computed this many at a time, in registers.
const LANES: usize = 16;

/// A chain of operators on one row, each taking the result of the one before.
pub struct Dense {
    steps: Vec<Step>,
    scratch: Vec<[f32; LANES]>,
}

enum Step {
    /// For each group of outputs: its bias, then its weights for each input.
    Layer {
        groups: Vec<[f32; LANES]>,
        outputs: usize,
    },
    Relu,
    Map(fn(f32) -> f32),
    Multiply(f32),
    Add(f32),
}

impl Dense {
    /// The model in this form, if it has it. The graph must have been vetted.
    pub fn recognise(graph: &GraphProto, input: &[usize]) -> Option<Self> {
        let mut last = &graph.input[0].name;
        let mut steps = Vec::new();
        for NodeProto { input, output, attribute, op_type, .. } in &graph.node {
            let (_, operands) =
                input.split_first().filter(|&(first, _)| first == last && attribute.is_empty())?;
            let constants =
                operands.iter().map(|name| graph.initializer.iter().find(|tensor| &tensor.name == name));
            steps.push(Step::recognise(op_type, &constants.collect::<Option<Vec<_>>>()?)?);
            last = &output[0];
        }
        (matches!(input, [1, _]) && last == &graph.output[0].name)
            .then_some(Self { steps, scratch: Vec::new() })
    }

    /// The bytes that it holds.
    pub fn bytes(&self) -> usize {
        let weights =
            |step: &Step| if let Step::Layer { groups, .. } = step { size_of_val(&groups[..]) } else { 0 };
        size_of_val(&self.steps[..]) + self.steps.iter().map(weights).sum::<usize>()
    }

    /// Replaces the input in `row` with the output.
    pub fn run(&mut self, row: &mut Vec<f32>) {
        for step in &self.steps {
            match *step {
                Step::Relu => row.iter_mut().for_each(|x| *x = if *x < 0.0 { 0.0 } else { *x }),
                Step::Map(function) => row.iter_mut().for_each(|x| *x = function(*x)),
                Step::Multiply(factor) => row.iter_mut().for_each(|x| *x *= factor),
                Step::Add(term) => row.iter_mut().for_each(|x| *x += term),
                Step::Layer { ref groups, outputs } => {
                    self.scratch.clear();
                    self.scratch
                        .extend(groups.chunks_exact(1 + row.len()).map(|group| weighted_sums(group, row)));
                    row.clear();
                    row.extend_from_slice(&self.scratch.as_flattened()[..outputs]);
                }
            }
        }
    }
}

impl Step {
    fn recognise(operator: &str, constants: &[&TensorProto]) -> Option<Self> {
        let scalar = |tensor: &TensorProto| floats(tensor).pop().filter(|_| tensor.dims.is_empty());
        Some(match (operator, constants) {
            ("Relu", []) => Self::Relu,
            ("Tanh", []) => Self::Map(f32::tanh),
            ("Exp", []) => Self::Map(f32::exp),
            ("Mul", [factor]) => Self::Multiply(scalar(factor)?),
            ("Add", [term]) => Self::Add(scalar(term)?),
            ("Gemm", [weights, bias]) if weights.dims.get(1..) == Some(&bias.dims[..]) => {
                let weights = floats(weights);
                let bias = floats(bias);
                let rows = || [&bias[..]].into_iter().chain(weights.chunks(bias.len()));
                let group = |start| {
                    rows().map(move |row| {
                        std::array::from_fn(|lane| row.get(start + lane).copied().unwrap_or(0.0))
                    })
                };
                Self::Layer {
                    groups: (0..bias.len()).step_by(LANES).flat_map(group).collect(),
                    outputs: bias.len(),
                }
            }
            _ => return None,
        })
    }
}

/// Out of line, where the compiler keeps the sums in vector registers.
#[inline(never)]
fn weighted_sums(group: &[[f32; LANES]], row: &[f32]) -> [f32; LANES] {
    let mut sums = group[0];
    for (weights, x) in group[1..].iter().zip(row) {
        for lane in 0..LANES {
            sums[lane] += weights[lane] * x;
        }
    }
    sums
}
