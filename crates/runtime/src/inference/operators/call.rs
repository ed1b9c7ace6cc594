//! One operator's operands and attributes. Whatever its reader does not ask for is refused, since it
//! might change the answer.

use std::collections::HashSet;

use alpine_diagnostics::printable;
use anyhow::{Context, Result, bail, ensure};

use crate::inference::{
    onnx::{AttributeProto, AttributeType, NodeProto, TensorProto},
    program::Program,
    step::Id,
};

pub(crate) struct Call<'a> {
    pub program: &'a mut Program,
    pub operator: &'a str,
    /// The version of the standard that gives the operator its meaning, if the model states one.
    pub opset: Option<i64>,
    /// How many outputs the node names.
    pub outputs: usize,
    /// The work for each number of the result.
    pub work: usize,
    operands: Vec<Option<Id>>,
    attributes: Vec<&'a AttributeProto>,
}

impl<'a> Call<'a> {
    pub(crate) fn new(
        program: &'a mut Program,
        node: &'a NodeProto,
        operands: Vec<Option<Id>>,
        opset: Option<i64>,
    ) -> Result<Self> {
        let mut names = HashSet::new();
        ensure!(node.attribute.iter().all(|a| names.insert(&a.name)), "it has an attribute twice");
        Ok(Self {
            program,
            operator: &node.op_type,
            opset,
            outputs: node.output.len(),
            work: operands.iter().flatten().count(),
            operands,
            attributes: node.attribute.iter().collect(),
        })
    }

    /// Whether the operator has the form that it had before `opset`. Where no opset is stated, the
    /// `attributes` of that form tell.
    pub(crate) fn is_before(&self, opset: i64, attributes: &[&str]) -> bool {
        let has_one = || self.attributes.iter().any(|a| attributes.contains(&a.name.as_str()));
        self.opset.map_or_else(has_one, |stated| stated < opset)
    }

    pub(crate) fn operand(&mut self, position: usize) -> Result<Id> {
        let x = self.optional(position).with_context(|| format!("it lacks operand {}", position + 1))?;
        ensure!(self.program.len(x) > 0, "operand {} is empty", position + 1);
        Ok(x)
    }

    pub(crate) fn optional(&mut self, position: usize) -> Option<Id> {
        self.operands.get_mut(position)?.take()
    }

    /// An operand that must hold floats.
    pub(crate) fn floats(&mut self, position: usize) -> Result<Id> {
        let x = self.operand(position)?;
        ensure!(self.program.kind(x).is_float(), "it does not take integers");
        Ok(x)
    }

    /// All operands, of which there is at least one.
    pub(crate) fn all(&mut self) -> Result<Vec<Id>> {
        (0..self.operands.len().max(1)).map(|position| self.operand(position)).collect()
    }

    /// The content of an operand that gives sizes, axes or positions.
    pub(crate) fn integers(&self, x: Id) -> Result<Vec<i64>> {
        let known = self.program.known(x).filter(|tensor| tensor.datum_type().is_integer());
        let tensor =
            known.context("its sizes, axes and positions must be integer constants")?.cast_to::<i64>()?;
        Ok(tensor.try_as_plain_ram()?.as_slice()?.to_vec())
    }

    /// The operand at `position` as a list of integers, if it is given.
    pub(crate) fn list_operand(&mut self, position: usize) -> Result<Option<Vec<i64>>> {
        let Some(x) = self.optional(position) else { return Ok(None) };
        ensure!(self.program.rank(x) <= 1, "operand {} must have one axis", position + 1);
        self.integers(x).map(Some)
    }

    /// A list that was the attribute `name`, and has been the operand at `position` since `opset`.
    pub(crate) fn moved_list(&mut self, name: &str, position: usize, opset: i64) -> Result<Option<Vec<i64>>> {
        if self.is_before(opset, &[name]) { self.list(name) } else { self.list_operand(position) }
    }

    pub(crate) fn float(&mut self, name: &str, default: f32) -> Result<f32> {
        let value = self.attribute(name, AttributeType::Float)?.map_or(default, |a| a.f);
        ensure!(value.is_finite(), "its attribute `{name}` is not finite");
        Ok(value)
    }

    pub(crate) fn integer(&mut self, name: &str) -> Result<Option<i64>> {
        Ok(self.attribute(name, AttributeType::Int)?.map(|a| a.i))
    }

    pub(crate) fn flag(&mut self, name: &str, default: bool) -> Result<bool> {
        match self.integer(name)? {
            None => Ok(default),
            Some(value @ (0 | 1)) => Ok(value == 1),
            Some(_) => bail!("its attribute `{name}` must be 0 or 1"),
        }
    }

    pub(crate) fn list(&mut self, name: &str) -> Result<Option<Vec<i64>>> {
        Ok(self.attribute(name, AttributeType::Ints)?.map(|a| a.ints.clone()))
    }

    pub(crate) fn tensor(&mut self, name: &str) -> Result<Option<&'a TensorProto>> {
        let attribute = self.attribute(name, AttributeType::Tensor)?;
        attribute
            .map(|a| a.t.as_ref().with_context(|| format!("its attribute `{name}` is empty")))
            .transpose()
    }

    /// Accepts attributes that cannot change the answer.
    pub(crate) fn ignore(&mut self, names: &[&str]) {
        self.attributes.retain(|a| !names.contains(&a.name.as_str()));
    }

    pub(crate) fn attribute(
        &mut self,
        name: &str,
        kind: AttributeType,
    ) -> Result<Option<&'a AttributeProto>> {
        let Some(position) = self.attributes.iter().position(|a| a.name == name) else { return Ok(None) };
        let attribute = self.attributes.remove(position);
        ensure!(
            attribute.r#type == kind as i32 || attribute.r#type == AttributeType::Undefined as i32,
            "its attribute `{name}` has the wrong type"
        );
        Ok(Some(attribute))
    }

    /// Refuses what was not read.
    pub(crate) fn finish(&self) -> Result<()> {
        let opset = self.opset.map_or_else(String::new, |opset| format!(" in opset {opset}"));
        if let Some(attribute) = self.attributes.first() {
            bail!("its attribute `{}` is not supported{opset}", printable(&attribute.name, 64));
        }
        if let Some(position) = self.operands.iter().position(Option::is_some) {
            bail!("it takes no operand {}{opset}", position + 1);
        }
        Ok(())
    }
}

/// A position among `count`, where a negative one counts from the end.
pub(super) fn position(index: i64, count: usize) -> Option<usize> {
    let from_start = if index < 0 { index + count as i64 } else { index };
    usize::try_from(from_start).ok().filter(|&position| position < count)
}

pub(super) fn axis(index: i64, rank: usize) -> Result<usize> {
    position(index, rank).context("it names an axis that is not there")
}

/// Distinct axes, in the order given.
pub(super) fn axes(listed: &[i64], rank: usize) -> Result<Vec<usize>> {
    let mut axes = Vec::new();
    for &index in listed {
        let axis = axis(index, rank)?;
        ensure!(!axes.contains(&axis), "it names an axis twice");
        axes.push(axis);
    }
    Ok(axes)
}
