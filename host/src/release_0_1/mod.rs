//! The paths that release 0.1 made public. New code should use the crates and modules that they
//! point to.
#![allow(missing_docs, reason = "each item is documented where it is defined")]

pub use alpine_diagnostics::{Lock, spelling};
pub use alpine_files as files;
pub use alpine_mqtt as mqtt;
pub use alpine_privacy as privacy;
pub use alpine_privacy::unix_time;
pub use alpine_readings as source;
pub use alpine_runtime::{inference, sandbox};

pub use crate::command as cli;

pub mod fleet {
    pub use crate::link::{Membership, Order, Outbox, Spool, Verifier as Gate, join};
}

pub mod logging {
    pub use alpine_diagnostics::{Throttle, exit, logging::init, printable};
}

pub mod set {
    pub use alpine_runtime::{
        builtin,
        components::{ComponentSet, Loader, Release},
    };
}

pub mod settings;

pub mod signals {
    pub use alpine_readings::{channel_signal, slug};
    pub use alpine_runtime::signals::{Mailbox, Signal, Signals};

    pub use crate::{
        probes::{ChannelSettings, OwnerSignal, Trace, start as start_probes},
        round::{Entropy, EntropySettings, EntropySource},
    };
}

pub mod station {
    pub use crate::{output::write_line, service::run, status::Overview, swap::SharedTerminal as Station};
}

pub mod terminal {
    pub use crate::round::{Counters, Plan, Released, Succession, Terminal};
}
