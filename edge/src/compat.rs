//! The paths of release 0.1, item by item, so that nothing new becomes public through them.
#![allow(deprecated, missing_docs)]

pub mod api {
    pub use alpine_server::api::{NewBackup, Page, TrustState, openapi, router};
}

pub mod channel {
    pub use alpine_training::channel::{Descent, Detector, Logarithms, STEPS, Size, Trace, Trained, train};

    #[cfg(feature = "lab")]
    pub mod comparison {
        pub use alpine_lab::detectors::{Benchmark, Score, print};
    }
}

pub mod cli {
    pub use crate::command::Cli;
}

pub mod client {
    pub use alpine_server::client::{Client, Target, with_query};
}

#[cfg(feature = "lab")]
pub mod demo {
    pub use alpine_lab::demo::{Options, run, run_host};
}

pub mod estimate {
    pub use alpine_analysis::estimate::{
        Answer, By, Category, Cell, Collection, Counts, DEFAULT_QUANTILES, Estimate, FieldSeries, Forecast,
        Grouping, Outlook, Plan, Point, Quantile, Question, Row, Series, Spending, Weigh, When, estimate,
        read_counts, read_files,
    };
}

pub mod feedback {
    pub use alpine_server::feedback::{
        Measured, NewTimedWatch, NewWatch, Point, Request, Thresholds, TimedRequest, UNTIMED, Watch, run,
    };
}

pub mod fleet {
    pub use alpine_server::fleet::{
        Amendment, Author, Caller, Census, ComponentRecord, Counted, Delegation, Enrolling, Examination,
        Fleet, Group, GuardedRelease, Health, Invitation, Lack, Latest, NewPacedTask, NewRelease, NewTask,
        NewTerminals, NewToken, PacedTaskRecord, Release, Role, Rollout, Stage, State, TaskRecord,
        TokenRecord, Totals, View, Wanted, Window,
    };
}

pub mod learn {
    pub use alpine_training::learn::{Activation, Adam, Graph, Layer, Mlp, matrix};
}

#[cfg(feature = "lab")]
pub mod load {
    pub use alpine_lab::load::{Options, run};
}

pub mod policy {
    pub use alpine_training::policy::{
        Actor, Algorithm, DEFAULT_POWER_WATTS, DEFAULT_UPDATES, Dynamics, EPSILON_RANGE, Mdp, Recipe,
        TOLERANCE, Verdict,
    };

    pub mod oracle {
        pub use alpine_training::policy::oracle::{RISKS, optimum, risks};
    }
}

pub mod refusal {
    pub use alpine_server::refusal::Refusal;
}

#[cfg(feature = "lab")]
pub mod reproduce {
    pub use alpine_lab::reproduce::{
        Accuracy, Options, STUDIES, accuracy, intel_temperatures, read_study, run,
    };
}

pub mod runtime {
    pub use alpine_training::engine::{Engine, MAX_MODEL_BYTES, cross_check};
}

pub mod server {
    pub use alpine_server::edge::Edge;
    pub use alpine_server::metrics::Metrics;
    pub use alpine_server::service::{Options, Server, interrupt_flag};
}

pub mod statistics {
    pub use alpine_analysis::scores::{auc, f1};
    pub use alpine_readings::statistics::{interpolate, mean, mean_and_deviation, quantiles};
}

pub mod store {
    pub use alpine_server::store::{
        Alias, Arrival, Conflict, Delivery, Document, Dossier, Doubt, Entry, Event, EventFilter, Fate, Heard,
        Hearing, Identity, Leadership, Lineage, Location, Member, Numbers, Outcome, Position, Ranges, Rules,
        Session, Store, StoredReport, Tally, Terminal, acting_as,
    };
}

pub mod verification {
    pub use alpine_analysis::verification::{
        Denoisers, Findings, Label, Markov, Measurement, Noise, Reference, Setting, Source, Stream, Tabulate,
        Target, Tracking, Trial, Utility, measure,
    };
}
