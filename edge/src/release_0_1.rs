//! The paths that release 0.1 made public. New code should use the crates that they point to.
#![allow(missing_docs, reason = "each item is documented where it is defined")]

pub use alpine_analysis::{estimate, verification};
pub use alpine_lab::{demo, load, reproduce};
pub use alpine_server::{api, client, feedback, fleet, refusal, store};
pub use alpine_training::{engine as runtime, learn, policy};

pub use crate::command as cli;

pub mod channel {
    pub use alpine_lab::detectors as comparison;
    pub use alpine_training::channel::*;
}

pub mod server {
    pub use alpine_server::{
        edge::Edge,
        metrics::Metrics,
        service::{Options, Server, interrupt_flag},
    };
}

pub mod statistics {
    pub use alpine_analysis::scores::{auc, f1};
    pub use alpine_readings::statistics::{interpolate, mean, mean_and_deviation, quantiles};
}
