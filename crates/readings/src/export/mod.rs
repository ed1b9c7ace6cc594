//! What utilities let a customer download, where one line or one object holds many rows.

mod days;
mod documents;
mod green_button;
mod nem12;

use anyhow::Result;

pub(crate) use self::documents::holds_rows;
use crate::{Column, Lines, record::Records};

/// The most bytes in a JSON object or an XML file, which is read whole.
pub(crate) const MAX_DOCUMENT_BYTES: usize = 32 << 20;

pub(crate) enum Export {
    Days(days::Columns),
    Documents,
    GreenButton,
    Nem12,
}

impl Export {
    /// The export that begins with the current line, which stands below one of `width_above` cells.
    pub(crate) fn begun_by(lines: &Lines, width_above: Option<usize>, wanted: &[Column]) -> Option<Self> {
        if width_above.is_none() && green_button::is_xml(lines.raw()) {
            return Some(Self::GreenButton);
        }
        let line = lines.text()?;
        nem12::delimiter_of(line)
            .map(|_| Self::Nem12)
            .or_else(|| days::Columns::of(line, width_above, wanted).map(Self::Days))
    }

    /// Reads on from the line that began it.
    pub(crate) fn read(self, lines: Lines, wanted: &[Column]) -> Result<Box<dyn Records>> {
        Ok(match self {
            Self::Days(columns) => Box::new(days::Days::new(lines, columns, wanted)),
            Self::Documents => Box::new(documents::Documents::new(lines, wanted)),
            Self::GreenButton => Box::new(green_button::Readings::read(&lines.tape)?),
            Self::Nem12 => Box::new(nem12::Intervals::new(lines)),
        })
    }
}

/// The minute of a day as a clock shows it, with 24:00 for the day's end.
fn clock(minute: usize) -> String {
    format!("{:02}:{:02}", minute / 60, minute % 60)
}
