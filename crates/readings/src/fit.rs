//! Whether a row's cells fit its header, and the slips that can be mended.

use crate::{
    Record,
    binding::Place,
    cells,
    number::{is_among, may_be_one_number},
    picker::{Binding, Refusal},
};

/// Whether a first row has a name in front that the header does not count, as R writes them.
pub(crate) fn has_row_name(line: &str, record: &Record) -> bool {
    let cells: Vec<&str> = record.cells.iter().collect();
    let may_be_cut = cells.windows(2).any(|pair| may_be_one_number(pair[0], pair[1]));
    let has_one_more = cells.len() == record.shape.names.len() + 1 && cells.last() != Some(&"");
    let is_name = match (line.starts_with('"'), cells.first()) {
        (true, Some(first)) => !may_be_cut || first.parse::<u64>().is_ok(),
        (_, first) => !may_be_cut && matches!(first, Some(&"0" | &"1")),
    };
    has_one_more && is_name
}

/// Refuses a row that does not fit its header. Returns whether numbers had to be joined to make it fit.
pub(crate) fn fit(record: &mut Record, delimiter: u8, binding: &Binding) -> Result<bool, Refusal> {
    let Record { shape, cells, .. } = record;
    let width = shape.names.len();
    let is_wanted = |index| binding.places.contains(&Place::Cell(index));
    let is_total = |cell: &str| {
        !cell.starts_with(|c: char| c.is_ascii_digit()) && is_among(cell, &["total", "totals", "grand total"])
    };
    let is_long = cells.len() > width && cells.iter().skip(width).any(|cell| !cell.is_empty());
    let is_short = shape.names.iter().skip(cells.len()).any(|name| !name.is_empty());
    let is_mended =
        is_long && matches!(delimiter, b',' | b' ') && cells::rejoin_thousands(cells, width, is_wanted);
    if is_short || (is_long && !is_mended) {
        return Err(Refusal::Malformed(format!("it has {} cells, not {width}", cells.len())));
    }
    if cells.get(0).is_some_and(is_total) && !is_wanted(0) {
        return Err(Refusal::Malformed("it is a row of totals".into()));
    }
    Ok(is_mended)
}
