//! Where numbers come from: tables, streams and sensors. One [`Table`] reader serves readings, traces
//! and reference data, in all three programs.

mod cells;
mod column;
mod layout;
mod lines;
mod names;
mod number;
mod sensor;
mod settings;
pub mod statistics;
mod table;
mod time;

pub use cells::opens_array;
pub use column::Column;
pub use lines::{Lines, MAX_LINE_BYTES};
pub use names::{channel_signal, is_same_name, slug};
pub use number::Decimal;
pub use sensor::{Sensor, read_small};
pub use settings::read_toml;
pub use table::{Format, Table};
pub use time::{TimeFormat, Times, Zone};
