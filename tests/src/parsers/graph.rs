//! Reads any bytes as choices in building an ONNX graph. Damaged files rarely get past the decoder,
//! whereas these reach the shape rules and tract's optimiser.

use prost::encoding::{bytes, float, int64};

const OPERATORS: &str = "Gemm MatMul Relu Add Mul Sub Div Pow Max Min Clip Tanh Exp Log Sqrt Neg Abs Erf Reciprocal \
    Sigmoid HardSigmoid LeakyRelu Elu Selu Softplus Gelu Softmax LayerNormalization BatchNormalization Identity Cast \
    Flatten Reshape Transpose Concat ReduceMean ReduceSum Squeeze Unsqueeze CastLike Constant ConstantOfShape Dropout \
    Expand Gather LogSoftmax Mean PRelu Shape Slice Split Sum";
const OPSETS: [i64; 5] = [18, 13, 11, 9, 1];
const ATTRIBUTES: &str = "axis axes perm keepdims transA transB alpha beta to min max epsilon starts ends \
    start end split num_outputs value_ints allowzero noop_with_empty_axes";
const NUMBERS: [f32; 8] = [0.5, 0.0, 1.0, -1.0, 2.0, 1e30, f32::INFINITY, f32::NAN];
const MAX_NODES: usize = 16;

/// The model that `choices` describe. Field numbers are onnx.proto's.
pub(super) fn model(choices: &[u8]) -> Vec<u8> {
    let mut builder = Builder { choices: choices.iter(), graph: Vec::new(), names: vec![b"x".into()] };
    let opset = field(8, &integer(2, OPSETS[builder.below(OPSETS.len())]));
    let axes: Vec<_> = builder.shape().iter().flat_map(|size| field(1, &integer(1, *size))).collect();
    let tensor = [integer(1, 1), field(2, &axes)].concat();
    builder.graph.extend(field(11, &[field(1, b"x"), field(2, &field(1, &tensor))].concat()));
    for _ in 0..MAX_NODES {
        if builder.choices.len() > 0 {
            builder.node();
        }
    }
    [field(7, &[builder.graph, field(12, &field(1, builder.names.last().unwrap()))].concat()), opset].concat()
}

struct Builder<'a> {
    choices: std::slice::Iter<'a, u8>,
    graph: Vec<u8>,
    names: Vec<Vec<u8>>,
}

impl Builder<'_> {
    fn node(&mut self) {
        let mut node = field(4, self.word(OPERATORS));
        for _ in 0..=self.below(5) {
            node.extend(field(1, &self.operand()));
        }
        for _ in 0..self.below(3) {
            let mut attribute = [field(1, self.word(ATTRIBUTES)), integer(3, self.small())].concat();
            float::encode(2, &NUMBERS[self.below(NUMBERS.len())], &mut attribute);
            int64::encode_packed(8, &self.list(), &mut attribute);
            node.extend(field(5, &attribute));
        }
        self.names.push(self.graph.len().to_string().into());
        node.extend(field(2, self.names.last().unwrap()));
        self.graph.extend(field(1, &node));
    }

    /// An earlier result, new weights, a new list of integers, or an operand that is left out.
    fn operand(&mut self) -> Vec<u8> {
        let name = format!("c{}", self.graph.len()).into_bytes();
        let mut tensor = field(8, &name);
        match self.below(4) {
            0 => {
                let back = self.below(self.names.len());
                return self.names[self.names.len() - 1 - back].clone();
            }
            1 => {
                let shape = self.shape();
                let number = NUMBERS[self.below(NUMBERS.len())];
                int64::encode_packed(1, &shape, &mut tensor);
                float::encode_packed(4, &vec![number; shape.iter().product::<i64>() as usize], &mut tensor);
                tensor.extend(integer(2, 1));
            }
            2 => {
                let list = self.list();
                int64::encode_packed(7, &list, &mut tensor);
                tensor.extend([integer(1, list.len() as i64), integer(2, 7)].concat());
            }
            _ => return Vec::new(),
        }
        self.graph.extend(field(5, &tensor));
        name
    }

    fn shape(&mut self) -> Vec<i64> {
        (0..self.below(5)).map(|_| [1, 2, 3, 17][self.below(4)]).collect()
    }

    fn list(&mut self) -> Vec<i64> {
        (0..self.below(5)).map(|_| self.small()).collect()
    }

    fn small(&mut self) -> i64 {
        [0, 1, 2, 3, 4, 6, 17, -1, -2, -3, i64::MAX, i64::MIN][self.below(12)]
    }

    fn word(&mut self, words: &'static str) -> &'static [u8] {
        let words: Vec<_> = words.split_whitespace().collect();
        words[self.below(words.len())].as_bytes()
    }

    fn below(&mut self, bound: usize) -> usize {
        self.choices.next().map_or(0, |&choice| usize::from(choice) % bound)
    }
}

fn field(number: u32, body: &[u8]) -> Vec<u8> {
    let mut encoded = Vec::new();
    bytes::encode(number, &body.to_vec(), &mut encoded);
    encoded
}

fn integer(number: u32, value: i64) -> Vec<u8> {
    let mut encoded = Vec::new();
    int64::encode(number, &value, &mut encoded);
    encoded
}
