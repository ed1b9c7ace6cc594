//! What noisy reports tell. An [`estimate`] is the operator's answer; [`verification`] measures how
//! useful the reports are, and how much they give away.

mod compat;
pub mod estimate;
pub mod scores;
pub mod verification;
