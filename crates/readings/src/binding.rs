//! Finds a wanted column among a record's names. The closest match wins, and a tie is never broken.

use alpine_diagnostics::printable;

use crate::{
    Column,
    names::{Likeness, Wanted, slug},
    record::Shape,
};

/// In a long table, the columns that say what a row measures, and those that hold its value.
const LABELS: [&str; 15] = [
    "field",
    "measurement",
    "quantity",
    "variable",
    "parameter",
    "metric",
    "entity-id",
    "sensor",
    "name",
    "n",
    "key",
    "type",
    "value-type",
    "item",
    "topic",
];
const VALUES: [&str; 6] = ["value", "val", "v", "state", "reading", "payload"];

/// Where a wanted column is.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Place {
    Nowhere,
    Cell(usize),
    /// In the second cell of any of these pairs whose first cell names it.
    Labelled(Vec<(usize, usize)>),
    /// These cells match equally well.
    Ambiguous(Vec<usize>),
}

impl Shape {
    /// Where `wanted` is: under its own name, or else in a long table's rows.
    pub(crate) fn place(&self, wanted: &Wanted) -> Place {
        match self.named(wanted) {
            Place::Nowhere => Some(self.labelled())
                .filter(|pairs| !pairs.is_empty())
                .map_or(Place::Nowhere, Place::Labelled),
            found => found,
        }
    }

    /// The cell that is called `wanted`. A whole name beats the ending of a path, and that beats an
    /// ending that takes the topic in.
    pub(crate) fn named(&self, wanted: &Wanted) -> Place {
        let of_path = |path: &str| {
            let holder = path.rsplit_once(['.', '/']).filter(|(_, last)| last.eq_ignore_ascii_case("value"));
            wanted.likeness_of_ending(path).or_else(|| wanted.likeness_of_ending(holder?.0))
        };
        let closeness = |name: &String| -> Option<(u8, Likeness)> {
            if self.is_coded {
                return wanted.likeness_of_code(name).map(|likeness| (0, likeness));
            }
            let whole = || Some((0, wanted.likeness(name)?));
            // `Power` and `power` at two depths are two quantities, whichever is spelt as it was asked for.
            let ending = || Some((1, of_path(name).filter(|_| self.is_nested)?.max(Likeness::Loose)));
            let with_topic = || Some((2, of_path(&format!("{}/{name}", self.topic.as_ref()?))?));
            whole().or_else(ending).or_else(with_topic)
        };
        let matches: Vec<_> = self.names.iter().map(closeness).collect();
        let Some(closest) = matches.iter().flatten().min().copied() else { return Place::Nowhere };
        let tied: Vec<usize> = (0..matches.len()).filter(|&index| matches[index] == Some(closest)).collect();
        if let [only] = tied[..] { Place::Cell(only) } else { Place::Ambiguous(tied) }
    }

    /// Whether it has a cell for any wanted column but the time, or rows that may be labelled with one.
    pub(crate) fn has_any(&self, wanted: &[Column]) -> bool {
        wanted.iter().any(|column| !column.is_time() && self.place(&column.wanted) != Place::Nowhere)
    }

    /// Whether it has a cell that is called as any wanted column but the time.
    pub(crate) fn names_any(&self, wanted: &[Column]) -> bool {
        wanted.iter().any(|column| !column.is_time() && self.named(&column.wanted) != Place::Nowhere)
    }

    /// Why `wanted` cannot be read from these `tied` cells.
    pub(crate) fn describe_tie(&self, wanted: &Wanted, tied: &[usize]) -> String {
        let names: Vec<_> = tied.iter().map(|&index| format!("`{}`", self.names[index])).collect();
        format!(
            "it has more than one column that could be `{}`: {}; name one with --from",
            wanted.name,
            printable(&names.join(" and "), 512)
        )
    }

    /// Each label with the value beside it.
    fn labelled(&self) -> Vec<(usize, usize)> {
        let with_parents = |kinds: &[&str]| -> Vec<(usize, &str)> {
            let split = |index: usize| {
                let name = &self.names[index];
                let (parent, own) = name.rsplit_once('.').filter(|_| self.is_nested).unwrap_or(("", name));
                kinds.contains(&slug(own).as_str()).then_some((index, parent))
            };
            (0..self.names.len()).filter_map(split).collect()
        };
        let values = with_parents(&VALUES);
        let beside = |(label, parent)| {
            let mut siblings = values.iter().filter(|&&(_, other)| other == parent);
            let &(value, _) = siblings.next()?;
            siblings.next().is_none().then_some((label, value))
        };
        with_parents(&LABELS).into_iter().filter_map(beside).collect()
    }
}
