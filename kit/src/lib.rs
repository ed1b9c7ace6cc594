//! Tools for authors of ALPINE components: scaffold, build, pack, try, check and sign them.

mod build;

pub mod cli;
mod examine;
mod keys;
mod pack;
mod run;
mod scaffold;
mod subject;
pub mod toolchain;
