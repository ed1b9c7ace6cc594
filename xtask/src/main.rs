//! Chores of the repository: `cargo xtask --help`.

mod components;
mod dist;

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Parser;

#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Chore {
    /// Builds the first-party components, and repacks the trained models into them
    Components {
        /// Change nothing, and fail if a committed file is stale
        #[arg(long)]
        check: bool,
    },
    /// Builds a tarball and a Debian package
    Dist(dist::Options),
}

fn main() -> Result<()> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("xtask is inside the workspace");
    let target = std::env::var_os("CARGO_TARGET_DIR").map_or_else(|| root.join("target"), PathBuf::from);
    let target = std::path::absolute(target)?;
    match Chore::parse() {
        Chore::Components { check } => components::run(root, &target.join("components"), check),
        Chore::Dist(options) => dist::run(root, &target, &options),
    }
}
