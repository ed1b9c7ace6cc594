//! A direct path for small perceptrons. For these, tract spends ten times longer on its tensors and
//! plans than on arithmetic. Any other model, and any larger one, goes to tract.

use super::{
    pointwise::{Binary, Unary},
    program::Program,
    step::{self, Id},
};

/// Past this many operations, tract's wider kernels make up for its overhead.
pub(super) const MAX_OPERATIONS: usize = 20_000;
/// Outputs are computed this many at a time, in registers.
const LANES: usize = 16;

/// A chain of operators on one row, each taking the result of the one before.
pub(super) struct Dense {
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
    Map(Unary),
    Multiply(f32),
    Add(f32),
}

impl Dense {
    /// The program in this form, if it has it.
    pub(super) fn recognise(program: &Program, output: Id) -> Option<Self> {
        let mut steps = Vec::new();
        let mut last = output;
        while last != Program::INPUT {
            let (step, before) = Step::recognise(program, last)?;
            steps.extend(step);
            last = before;
        }
        steps.reverse();
        Some(Self { steps, scratch: Vec::new() })
    }

    /// The bytes that it holds.
    pub(super) fn bytes(&self) -> usize {
        let weights =
            |step: &Step| if let Step::Layer { groups, .. } = step { size_of_val(&groups[..]) } else { 0 };
        size_of_val(&self.steps[..]) + self.steps.iter().map(weights).sum::<usize>()
    }

    /// Replaces the input in `row` with the output.
    pub(super) fn run(&mut self, row: &mut Vec<f32>) {
        for step in &self.steps {
            match *step {
                Step::Relu => row.iter_mut().for_each(|x| *x = if *x < 0.0 { 0.0 } else { *x }),
                Step::Map(function) => {
                    row.iter_mut().for_each(|x| *x = function.of_float((*x).into()) as f32)
                }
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
    /// The step that gives `result`, and what it takes. A change of shape is no step at all.
    fn recognise(program: &Program, result: Id) -> Option<(Option<Self>, Id)> {
        let numbers = |x| program.known(x)?.as_plain_ram()?.as_slice::<f32>().ok();
        let layer = |row, weights, bias: &[f32]| {
            let is_plain = program.shape(weights) == [program.len(row), bias.len()];
            Some((Self::layer(numbers(weights).filter(|_| is_plain)?, bias), row))
        };
        let (step, before) = match program.values[result.0].step {
            step::Step::Reshape(x) => return Some((None, x)),
            step::Step::Map(Unary::Relu, x) => (Self::Relu, x),
            step::Step::Map(function, x) => (Self::Map(function), x),
            step::Step::Product(row, weights) => layer(row, weights, &vec![0.0; program.len(result)])?,
            step::Step::Zip(function, x, constant) if program.len(x) == program.len(result) => {
                match (function, &program.values[x.0].step, numbers(constant)?) {
                    (Binary::Add, &step::Step::Product(row, weights), bias) => layer(row, weights, bias)?,
                    (Binary::Add, _, &[term]) => (Self::Add(term), x),
                    (Binary::Mul, _, &[factor]) => (Self::Multiply(factor), x),
                    _ => return None,
                }
            }
            _ => return None,
        };
        Some((Some(step), before))
    }

    fn layer(weights: &[f32], bias: &[f32]) -> Self {
        let rows = || [bias].into_iter().chain(weights.chunks(bias.len()));
        let group = |start| {
            rows().map(move |row| std::array::from_fn(|lane| row.get(start + lane).copied().unwrap_or(0.0)))
        };
        Self::Layer { groups: (0..bias.len()).step_by(LANES).flat_map(group).collect(), outputs: bias.len() }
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
