//! The commands that show and measure the product.

use std::{ffi::OsString, io::Write, path::PathBuf};

use alpine_lab::{demo, detectors, load, reproduce};
use anyhow::Result;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Runs a broker, an edge and terminals on generated readings, and shows the whole loop
    Demo(demo::Options),
    /// Repeats the paper's experiments, as one HTML report
    Reproduce(reproduce::Options),
    /// Measures LightAE beside other detectors and the paper's figures
    CompareDetectors {
        /// The folder that holds wifi_channel and kdd99_http
        #[arg(long, value_name = "DIR")]
        data: PathBuf,
        #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u64).range(1..=100))]
        seeds: u64,
        /// A Python with scikit-learn
        #[arg(long, default_value = "python3")]
        python: PathBuf,
    },
    /// Loads an edge with simulated terminals
    Load(load::Options),
    /// `alpine-host`, so that the demo needs only this program
    #[command(hide = true)]
    Host {
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        arguments: Vec<OsString>,
    },
}

impl Command {
    pub(super) fn run(self, out: &mut impl Write) -> Result<()> {
        match self {
            Self::Demo(options) => demo::run(&options, out),
            Self::Reproduce(options) => reproduce::run(&options, out),
            Self::CompareDetectors { data, seeds, python } => detectors::print(&data, seeds, &python, out),
            Self::Load(options) => load::run(&options, out),
            Self::Host { arguments } => demo::run_host(arguments),
        }
    }
}
