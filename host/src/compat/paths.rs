//! The paths of releases 0.1 and 0.2, item by item, so that nothing new becomes public through them.

#[doc(hidden)]
pub use alpine_diagnostics::Lock;
#[doc(hidden)]
pub use alpine_privacy::unix_time;

#[doc(hidden)]
pub mod cli {
    pub use crate::internal::command::{Cli, pair, print_completions};
}

/// The command line of `alpine-host`.
pub mod command {
    pub use crate::internal::command::{Cli, pair, print_completions};
}

#[doc(hidden)]
pub mod config {
    pub use crate::compat::settings::Config;
    pub use crate::internal::config::{BrokerAccess, Resources, Texts};
}

#[doc(hidden)]
pub mod files {
    pub use alpine_files::{
        Bytes, create_private_dir, create_secret, decode_text, read, read_component, read_public_key,
        read_quorum, read_record, read_record_up_to, read_root, read_root_id, read_secret_key, read_text,
        replace, replace_secret, service_credential, to_ascii_compatible, user_dir, write_record,
        write_record_in, write_secret_record,
    };
}

#[doc(hidden)]
pub mod fleet {
    pub use crate::compat::link::{Membership, Order, Spool, Verifier as Gate, join};
    pub use crate::internal::link::Outbox;
}

#[doc(hidden)]
pub mod inference {
    pub use alpine_runtime::inference::{Cost, MAX_MODEL_BYTES, Model, Vetted, structure_bytes};
}

#[doc(hidden)]
pub mod link {
    pub use crate::compat::link::{Admitted, Membership, Order, Spool, Verifier, join, join_with};
    pub use crate::internal::link::{Joining, Outbox};
}

#[doc(hidden)]
pub mod logging {
    pub use alpine_diagnostics::logging::init;
    pub use alpine_diagnostics::{Throttle, exit, printable};
}

#[doc(hidden)]
pub mod mqtt {
    pub use alpine_mqtt::{Credentials, Event, Link, Login, Trouble, Unsent, connect, options};
}

#[doc(hidden)]
pub mod privacy {
    pub use alpine_privacy::{
        Charge, CheckedTable, Code, Division, Due, Ledger, Limits, Outgoing, Pacer, PublicText, Reading,
        Sampler, Statement, TableError, Timeline, Window, unix_time,
    };
}

#[doc(hidden)]
pub mod probes {
    pub use crate::internal::probes::{ChannelSettings, OwnerSignal, Trace, start};
}

#[doc(hidden)]
pub mod round {
    pub use crate::compat::round::{OwnerPace, Released, Succession, Terminal};
    pub use crate::internal::round::{Counters, Entropy, EntropySettings, EntropySource, Plan};
}

#[doc(hidden)]
pub mod sandbox {
    pub use alpine_runtime::sandbox::{
        About, Assessment, Component, Fault, Fusion, Limits, Mechanism, Policy, Sandbox, Scorer, Slot,
        Surroundings,
    };
}

#[doc(hidden)]
pub mod service {
    pub use crate::compat::settings::run;
}

#[doc(hidden)]
pub mod set {
    pub use alpine_runtime::components::{ComponentSet, Loader, Release};

    pub mod builtin {
        pub use alpine_runtime::builtin::{
            ACTOR_SHELL, Builtin, DETECTOR, DETECTOR_SHELL, FUSION, MECHANISMS, POLICIES, SCORER_SHELL,
            SCORERS, WARY, read,
        };
    }
}

#[doc(hidden)]
pub mod settings {
    pub use crate::compat::settings::Settings;
    pub use crate::internal::config::Resources;
    pub use alpine_readings::read_toml;
}

#[doc(hidden)]
pub mod signals {
    pub use crate::internal::probes::{ChannelSettings, OwnerSignal, Trace, start as start_probes};
    pub use crate::internal::round::{Entropy, EntropySettings, EntropySource};
    pub use alpine_readings::{channel_signal, slug};
    pub use alpine_runtime::signals::{Mailbox, Signal, Signals};
}

#[doc(hidden)]
pub mod source {
    pub use alpine_readings::{
        Column, Counts, Decimal, Format, Found, Lines, MAX_LINE_BYTES, Origin, Picker, Record, Selection,
        Sensor, Table, TimeFormat, Times, Zone, channel_signal, could_name, is_same_name, opens_array,
        read_small, read_toml, slug,
    };

    pub mod statistics {
        pub use alpine_readings::statistics::{interpolate, mean, mean_and_deviation, quantiles};
    }
}

#[doc(hidden)]
pub mod spelling {
    pub use alpine_diagnostics::spelling::{suggestion, with_suggestion};
}

#[doc(hidden)]
pub mod station {
    pub use crate::compat::round::{SharedTerminal as Station, write_line};
    pub use crate::compat::settings::run;
    pub use crate::internal::status::Overview;
}

#[doc(hidden)]
pub mod status {
    pub use crate::internal::status::Overview;
}

#[doc(hidden)]
pub mod swap {
    pub use crate::compat::round::SharedTerminal;
}

#[doc(hidden)]
pub mod terminal {
    pub use crate::compat::round::{Released, Succession, Terminal};
    pub use crate::internal::round::{Counters, Plan};
}
