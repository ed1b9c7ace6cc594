//! Clones, restores and numbering: which device speaks under a name, which of its reports are new, and
//! which of the numbers that it holds mean what this database means by them.
//!
//! Every decision on these is made here. Nothing here does I/O or reads a clock.

mod identity;
mod numbers;
mod progress;
mod ranges;
mod restores;

pub use identity::{Conflict, Heard, Identity, Rules};
pub use numbers::{Alias, Jump, Numbers, Restored};
pub use progress::{Novelty, Progress};
pub use ranges::Ranges;
pub use restores::{Doubt, Lineage, Position};
