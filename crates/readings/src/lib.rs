//! Where numbers come from: tables, streams, messages and sensors. One [`Table`] reader serves readings,
//! traces and reference data, in all three programs.
//!
//! `lines` of text become a `record` each, by the `layout` of their file. So do a `meter`'s frames, and the
//! values of a utility's `export`. The [`Picker`] finds the wanted [`Column`]s in a record, by their `names`,
//! and reads each as a `number` or a category.

mod binding;
mod cells;
mod column;
mod devices;
mod export;
mod fit;
mod layout;
mod lines;
mod meter;
mod names;
mod number;
mod objects;
mod picker;
mod record;
mod sensor;
mod settings;
pub mod statistics;
mod table;
mod tape;
mod time;
mod unit;

pub use cells::opens_array;
pub use column::Column;
pub use lines::{Lines, MAX_LINE_BYTES};
pub use names::{channel_signal, could_name, is_same_name, slug};
pub use number::Decimal;
pub use picker::{Counts, Origin, Picker, Selection};
pub use record::Record;
pub use sensor::{Found, Sensor, read_small};
pub use settings::read_toml;
pub use table::{Format, Table};
pub use time::{TimeFormat, Times, Zone};

/// What ALPINE's own crates use. It changes with each release, and is not offered.
#[doc(hidden)]
pub mod internal {
    pub use crate::{meter::Quantity, sensor::Pin, time::Stamping};
}
