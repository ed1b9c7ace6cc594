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
//!    each window's sum, over all tasks, within the budget, and never opens a window twice.
//! 6. What is protected is the course of a quantity over time. Rows go to the
//!    [`Summaries`](internal::Summaries) and nowhere else, and those give a slot one value or none. "No value"
//!    is one more input of the slot's table, so steps 1 and 2 cover it.
//! 7. The [`Pacer`](internal::Pacer) picks slots by the clock, by the signals and by chance, and every picked slot makes a
//!    report of the same size. So whether, when and how often a sensor spoke reaches only the draws.
//! 8. A slot's value rests on the course within its own window. A register's rise counts only between rows
//!    of one window, and an amount or an end-stamped row counts in one. So all that is released about a
//!    window's course costs at most its budget. Two kinds of row are part of more than one course, and cost
//!    each window's budget: a level that is held over the boundary, and a register's row that lies on it.
//! 9. A [`Reading`] cannot be printed or serialised, and its number is private to this crate.
//! 10. Whatever else leaves the terminal is an [`Outgoing`](internal::Outgoing), of which only a report's
//!     outputs, or its shares, depend on a reading.
//!
//! # Secure sums
//!
//! These steps stand in for 1 to 3, and need one more assumption: that the owner's helper is honest.
//!
//! 11. A [`CheckedOffer`](internal::CheckedOffer) exists only under the signature of that helper. It fixes an
//!     encoding, and the scale of the noise. A report's cost is the encoding's sensitivity over that scale.
//! 12. The [`Sharder`](internal::Sharder) is told of every slot, and splits a vector only after the ledger has
//!     charged that cost to the one window that holds all of the vector's slots.
//! 13. The edge's share alone tells nothing (Prio3). The other is encrypted to a key of the offer's, and bound to
//!     the offer's digest and to the report's id and time.
//! 14. The helper puts a report into at most one sum, and adds [`draw_noise`](internal::draw_noise) to that sum
//!     once. Whatever else is in the sum, it changes in chance by at most e^cost with the report's vector.

mod account;
mod calendar;
mod checkpoint;
mod clock;
mod compat;
mod draw;
mod ledger;
mod outgoing;
mod pacer;
mod quota;
mod secure;
mod summary;
mod table;

pub use account::{Limits, Window};
pub use calendar::Timeline;
pub use clock::unix_time;
#[doc(hidden)]
#[allow(deprecated)]
pub use compat::{Due, Outgoing, Pacer};
pub use draw::{Reading, Sampler};
pub use ledger::{Charge, Ledger, Statement};
pub use outgoing::{Code, PublicText};
pub use pacer::Division;
pub use table::{CheckedTable, TableError};

/// What ALPINE's own crates need besides. It is not offered.
#[doc(hidden)]
pub mod internal {
    pub use crate::{
        calendar::Portion,
        checkpoint::{resume, save},
        ledger::Precedent,
        outgoing::Outgoing,
        pacer::{Floor, Odds, Pacer, Prospect},
        quota::Quota,
        secure::{CheckedOffer, Release, Sharder, draw_noise},
        summary::{Ended, Entry, Flaws, Kind, Meaning, Stamps, Summaries},
    };
}
