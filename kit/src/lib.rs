//! Tools for authors of ALPINE components: scaffold, build, pack, try, check and sign them.

mod build;
mod check;
pub mod cli;
mod inspect;
mod keys;
mod pack;
mod run;
mod scaffold;
mod subject;
pub mod toolchain;
