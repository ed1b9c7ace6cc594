//! The allowed operators, each with the shape of its result. tract folds constants while a model is
//! built, so sizes must be known to be small before it is asked.

use anyhow::{Context, Result, bail, ensure};

use super::onnx::{AttributeProto, NodeProto};

const MAX_RANK: usize = 4;
const MAX_ELEMENTS: usize = 2 << 20;

const ELEMENTWISE: &[&str] = &[
    "Abs",
    "Add",
    "BatchNormalization",
    "Cast",
    "Clip",
    "Div",
    "Elu",
    "Erf",
    "Exp",
    "Gelu",
    "HardSigmoid",
    "Identity",
    "LayerNormalization",
    "LeakyRelu",
    "Log",
    "Max",
    "Min",
    "Mul",
    "Neg",
    "Pow",
    "Reciprocal",
    "Relu",
    "Selu",
    "Sigmoid",
    "Softmax",
    "Softplus",
    "Sqrt",
    "Sub",
    "Tanh",
];

/// What is known of a tensor.
#[derive(Clone)]
pub struct Value {
    pub shape: Vec<usize>,
    /// The axes that its operator named.
    pub axes: Vec<usize>,
    /// Its content, if it is an integer constant.
    integers: Option<Vec<i64>>,
}

impl Value {
    pub fn new(shape: Vec<usize>) -> Result<Self> {
        let elements = shape.iter().try_fold(1_usize, |product, &size| product.checked_mul(size));
        ensure!(
            shape.len() <= MAX_RANK
                && elements.is_some_and(|elements| (1..=MAX_ELEMENTS).contains(&elements)),
            "a tensor must have up to {MAX_RANK} axes and 1 to {MAX_ELEMENTS} numbers"
        );
        Ok(Self { shape, axes: Vec::new(), integers: None })
    }

    pub fn holding(self, integers: Vec<i64>) -> Self {
        Self { integers: Some(integers), ..self }
    }

    pub fn len(&self) -> usize {
        self.shape.iter().product()
    }
}

/// The result of `node`, and the operations that it takes.
pub fn infer(node: &NodeProto, operands: &[&Value]) -> Result<(Value, usize)> {
    let attribute =
        |name: &str| node.attribute.iter().find(|attribute: &&AttributeProto| attribute.name == name);
    let integer = |name, default| attribute(name).map_or(default, |attribute| attribute.i);
    let mut work_per_element = operands.len();
    let mut named = Vec::new();

    let shape = match (node.op_type.as_str(), operands) {
        ("Cast", _) if !matches!(integer("to", 0), 1 | 11) => bail!("it may only cast to float32 or float64"),
        ("LayerNormalization", [x, rest @ ..])
            if rest.iter().any(|other| other.shape.len() > x.shape.len()) =>
        {
            bail!("its scale or bias has more axes than its input")
        }
        (name, [_, ..]) if ELEMENTWISE.contains(&name) => {
            broadcast(operands.iter().map(|operand| &operand.shape[..]))?
        }
        ("Gemm" | "MatMul", [a, b, bias @ ..]) => {
            let matrix = |value: &Value, flag| match value.shape[..] {
                [rows, columns] if node.op_type == "Gemm" && integer(flag, 0) != 0 => Ok((columns, rows)),
                [rows, columns] => Ok((rows, columns)),
                _ => bail!("its operands must have two axes"),
            };
            let ((m, k), (inner, n)) = (matrix(a, "transA")?, matrix(b, "transB")?);
            ensure!(k == inner, "its operands' shapes do not match");
            work_per_element = k;
            broadcast([&[m, n][..]].into_iter().chain(bias.iter().map(|bias| &bias.shape[..])))?
        }
        ("Flatten", [x]) => {
            let rank = x.shape.len();
            let split =
                if integer("axis", 1) == rank as i64 { rank } else { axis(integer("axis", 1), rank)? };
            vec![x.shape[..split].iter().product(), x.shape[split..].iter().product()]
        }
        ("Reshape", [x, target]) => {
            reshape(x, target.integers.as_deref().context("its shape must be a constant")?)?
        }
        ("Transpose", [x]) => {
            let rank = x.shape.len();
            named = attribute("perm").map_or(Ok((0..rank).rev().collect()), |order| {
                order.ints.iter().map(|&i| axis(i, rank)).collect()
            })?;
            ensure!(
                named.len() == rank && (0..rank).all(|i| named.contains(&i)),
                "its order is no permutation"
            );
            named.iter().map(|&i| x.shape[i]).collect()
        }
        ("Concat", [first, rest @ ..]) => {
            let along = axis(integer("axis", 0), first.shape.len())?;
            let mut shape = first.shape.clone();
            for Value { shape: other, .. } in rest {
                let agrees = other.len() == shape.len()
                    && (0..shape.len()).all(|i| i == along || shape[i] == other[i]);
                ensure!(agrees, "its operands' shapes do not match");
                shape[along] += other[along];
            }
            shape
        }
        (name @ ("ReduceMean" | "ReduceSum" | "Squeeze" | "Unsqueeze"), [x, rest @ ..]) => {
            let listed = attribute("axes").map(|axes| &axes.ints).or_else(|| rest.first()?.integers.as_ref());
            let listed = listed
                .filter(|axes| (1..=MAX_RANK).contains(&axes.len()))
                .context("its axes must be listed, as a constant")?;
            let rank = x.shape.len() + if name == "Unsqueeze" { listed.len() } else { 0 };
            let axes: Vec<usize> = listed.iter().map(|&i| axis(i, rank)).collect::<Result<_>>()?;
            let mut sizes = x.shape.iter().copied();
            let size = |i| match (axes.contains(&i), name) {
                (false, _) => sizes.next(),
                (true, "Unsqueeze") => Some(1),
                (true, "Squeeze") => sizes.next().filter(|&size| size != 1),
                (true, _) => sizes.next().and((integer("keepdims", 1) != 0).then_some(1)),
            };
            let shape: Vec<usize> = (0..rank).filter_map(size).collect();
            named = (0..rank).filter(|i| axes.contains(i)).collect();
            work_per_element = x.len() / shape.iter().product::<usize>();
            shape
        }
        _ => bail!("it is not allowed; docs/components.md lists the operators that are"),
    };
    let value = Value { axes: named, ..Value::new(shape)? };
    let work = value.len() * work_per_element;
    Ok((value, work))
}

pub fn axis(index: i64, rank: usize) -> Result<usize> {
    let from_start = if index < 0 { index + rank as i64 } else { index };
    usize::try_from(from_start).ok().filter(|&axis| axis < rank).context("it names an axis that is not there")
}

fn broadcast<'a>(shapes: impl Iterator<Item = &'a [usize]>) -> Result<Vec<usize>> {
    let mut reversed: Vec<usize> = Vec::new();
    for shape in shapes {
        reversed.resize(reversed.len().max(shape.len()), 1);
        for (known, &size) in reversed.iter_mut().zip(shape.iter().rev()) {
            ensure!(*known == size || *known == 1 || size == 1, "its operands' shapes do not match");
            *known = size.max(*known);
        }
    }
    Ok(reversed.into_iter().rev().collect())
}

fn reshape(x: &Value, target: &[i64]) -> Result<Vec<usize>> {
    let size = |(i, &size): (usize, &i64)| match size {
        -1 => Some(1),
        0 => x.shape.get(i).copied(),
        _ => usize::try_from(size).ok(),
    };
    let mut value = Value::new(
        target.iter().enumerate().map(size).collect::<Option<_>>().context("its shape is invalid")?,
    )?;
    if let Some(free) = target.iter().position(|&size| size == -1) {
        value.shape[free] = x.len() / value.len();
    }
    ensure!(value.len() == x.len(), "its shape does not fit its input");
    Ok(value.shape)
}
