//! Runs WebAssembly components. The [`sandbox`] confines one; a set of [`components`] fills every
//! slot, from [`builtin`] ones where nothing else does, and is shown [`signals`]. Models run in the
//! host, through [`inference`].

pub mod builtin;
pub mod components;
pub mod inference;
pub mod sandbox;
pub mod signals;
