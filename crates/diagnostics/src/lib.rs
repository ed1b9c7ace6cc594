//! How the programs tell people what is wrong: log lines, errors, and suggestions for misspelt names.

pub mod certificates;
mod failure;
pub mod logging;
pub mod spelling;
mod text;
mod throttle;

pub use failure::{Lock, exit};
pub use text::printable;
pub use throttle::Throttle;
