//! The paths of release 0.2, item by item, so that nothing new becomes public through them.

#[doc(hidden)]
pub mod api {
    pub use crate::compat::service::router;
    pub use crate::internal::api::{NewBackup, Page, TrustState, openapi};
}

/// A client of the edge's API.
pub mod client {
    pub use crate::internal::client::{Client, Target, with_query};
}

#[doc(hidden)]
pub mod edge {
    pub use crate::compat::service::Edge;
}

#[doc(hidden)]
pub mod feedback {
    pub use crate::compat::documents::{NewWatch, Request};
    pub use crate::compat::service::run;
    pub use crate::internal::fleet::watches::{
        Measured, NewWatch as NewTimedWatch, Point, Request as TimedRequest, Thresholds, UNTIMED, Watch,
    };
}

#[doc(hidden)]
pub mod fleet {
    pub use crate::compat::access::{Caller, NewToken, Role, TokenRecord};
    pub use crate::compat::documents::{
        GuardedRelease, NewPacedTask, NewRelease, NewTask, NewTerminals, PacedTaskRecord, Release, TaskRecord,
    };
    pub use crate::compat::fleet::Fleet;
    pub use crate::compat::fleet::Latest;
    pub use crate::compat::health::{Census, Counted, Health, State, Totals};
    pub use crate::compat::view::{Lack, View, Wanted};
    pub use crate::compat::window::Window;
    pub use crate::internal::fleet::Examination;
    pub use crate::internal::fleet::roster::{Amendment, Enrolling, Invitation};
    pub use crate::internal::records::{Author, ComponentRecord, Delegation, Group, Rollout, Stage};
}

#[doc(hidden)]
pub mod metrics {
    pub use crate::internal::metrics::Metrics;
}

#[doc(hidden)]
pub mod mosquitto {
    pub use crate::internal::mosquitto::BrokerAddress;
}

#[doc(hidden)]
pub mod outlets {
    pub use crate::internal::outlets::Outlets;
}

#[doc(hidden)]
pub mod refusal {
    pub use crate::internal::refusal::Refusal;
}

#[doc(hidden)]
pub mod service {
    pub use crate::compat::service::{Options, Security, Server};
    pub use crate::internal::service::{DELIVERY, REPORT_QUEUE, interrupt_flag};
}

#[doc(hidden)]
pub mod store {
    pub use crate::compat::acting::acting_as;
    pub use crate::compat::rows::Outcome;
    pub use crate::compat::rows::{
        Arrival, Delivery, Dossier, Entry, Event, Heard, Hearing, Member, StoredReport, Tally, Terminal,
    };
    pub use crate::compat::store::{Session, Store};
    pub use crate::internal::fleet::Fate;
    pub use crate::internal::lineage::{
        Alias, Conflict, Doubt, Identity, Lineage, Numbers, Position, Ranges, Rules,
    };
    pub use crate::internal::records::EventFilter;
    pub use crate::internal::store::{Document, Leadership, Location};
}
