//! The only code that turns a reading into something that may leave the terminal.
//!
//! # The argument
//!
//! 1. A [`CheckedTable`] exists only if, in every column, the largest integer weight is at most
//!    e^ε times the smallest, with e^ε rounded down. All rows have the same total.
//! 2. [`Sampler::draw`] picks a row, then a column with probability exactly `weight / total`. However
//!    the row depends on the reading, the chance of an output is a mixture of one column's entries,
//!    so it varies by a factor of at most e^ε between any two readings: ε-local differential privacy.
//! 3. Each draw takes its table's ε out of a [`Charge`], and fails when too little is left. By
//!    sequential composition (the paper's Theorem 1), a report leaks at most its charge.
//! 4. Only the [`Ledger`] makes a `Charge`: within the owner's [`Limits`], and after the disk holds a
//!    record that covers it.
//! 5. Under a budget, a charge is for one slot, which lies in one window. The ledger's calendar keeps
//!    each window's sum within the budget, and never opens a window twice.
//! 6. The [`Pacer`] gives a slot a summary of that slot's readings alone. Which slots it picks, and
//!    when they end, does not depend on any value. So all that is released about a window's readings
//!    costs at most its budget.
//! 7. A [`Reading`] cannot be printed or serialised, and its number is private to this crate.
//! 8. Whatever else leaves the terminal is an [`Outgoing`](internal::Outgoing), of which only a report's outputs depend on
//!    a reading.

mod account;
mod calendar;
mod clock;
mod compat;
mod draw;
mod ledger;
mod outgoing;
mod pacer;
mod summary;
mod table;

pub use account::{Limits, Window};
pub use calendar::Timeline;
pub use clock::unix_time;
#[doc(hidden)]
#[allow(deprecated)]
pub use compat::Outgoing;
pub use draw::{Reading, Sampler};
pub use ledger::{Charge, Ledger, Statement};
pub use outgoing::{Code, PublicText};
pub use pacer::{Division, Due, Pacer};
pub use table::{CheckedTable, TableError};

/// What ALPINE's own crates need besides. It is not offered.
#[doc(hidden)]
pub mod internal {
    pub use crate::outgoing::Outgoing;
}
