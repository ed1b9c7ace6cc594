//! What releases 0.1 and 0.2 exported. `paths` lists it, and the other files hold the types that the
//! present code has outgrown, each a conversion of one in [`internal`](crate::internal).
#![allow(deprecated, missing_docs)]

mod access;
mod acting;
mod documents;
mod fleet;
mod health;
pub(crate) mod paths;
mod rows;
mod service;
mod store;
mod view;
mod window;
