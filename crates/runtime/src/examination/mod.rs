//! Looks a component over before anyone relies on it: what it is, and whether it conforms.

pub(crate) mod check;
mod inspection;
mod trial;

pub use check::check;
pub use inspection::Inspection;
pub use trial::Trial;
