//! Tools for authors of ALPINE components: scaffold, build, pack, try, check, sign and publish them.

mod build;
mod cases;
pub mod cli;
mod examine;
mod keys;
mod model;
mod pack;
mod publish;
mod root;
mod run;
mod scaffold;
mod subject;
pub mod toolchain;
