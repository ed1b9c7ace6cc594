//! Where numbers come from. One [`Table`] reader serves readings, traces and reference data, in all
//! three programs.

mod cells;
mod layout;
mod lines;
mod number;
mod sensor;
mod table;

pub use cells::opens_array;
pub(crate) use lines::decode_text;
pub use lines::{Lines, MAX_LINE_BYTES};
pub use number::Decimal;
pub use sensor::Sensor;
pub(crate) use sensor::read_small;
pub use table::{Column, Format, Table};
