//! Runs WebAssembly components. The [`sandbox`] confines one; a set of [`components`] fills every
//! role, from [`builtin`] ones where nothing else does, and is shown [`signals`]. Models run in the
//! host, through [`inference`]. An [`examination`] says what a component is, and whether it conforms.

pub mod builtin;
mod compat;
pub mod components;
pub mod examination;
pub mod inference;
pub mod sandbox;
pub mod signals;

/// What ALPINE's own crates need besides. It is not offered.
#[doc(hidden)]
pub mod internal {
    pub use crate::{
        examination::check::memory_warning,
        sandbox::planner::{Intent, PLANNER, Situation},
    };
}
