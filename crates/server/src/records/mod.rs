//! What the edge keeps, as plain data. The `store` reads and writes it, and the `fleet` decides on it.

mod access;
mod departure;
mod event;
mod exclusions;
mod group;
mod publication;
mod release;
mod report;
pub mod sums;
mod tags;
mod terminal;

pub use access::{Author, Caller, Delegation, Role, TokenRecord};
pub use departure::{Departure, Residue};
pub use event::{Act, Event, EventFilter, date};
pub use exclusions::Exclusions;
pub use group::{Beside, Group};
pub use publication::Publication;
pub use release::{ComponentRecord, Guard, Release, Rollout, Stage};
pub use report::{Draw, Outcome, StoredReport};
pub use tags::{DatedTag, TagHistory, Tags};
pub use terminal::{Member, Terminal, TerminalId};
