//! The messages as releases 0.1 and 0.2 exported them, each a conversion of one in [`internal`](crate::internal).
#![allow(deprecated, missing_docs)]

mod control;
mod report;
mod standing;
mod status;
mod token;

pub use control::{AnyReceipt, Pace, PacedTask, Receipt, Task};
pub use report::{Report, Timing};
pub use standing::Standing;
pub use status::{Announcement, Bulletin, Received, Status};
pub use token::{Enrolment, JoinToken};
