//! The four roles that a component can have.

use std::fmt;

use serde::Serialize;

/// A place in the round.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// Scores one dimension of risk.
    Scorer,
    /// Fuses the dimensions.
    Fusion,
    /// Proposes ε.
    Policy,
    /// Defines the noise.
    Mechanism,
}

impl Role {
    pub(super) const ALL: [Self; 4] = [Self::Scorer, Self::Fusion, Self::Policy, Self::Mechanism];

    /// The name of the interface that a component in this role exports.
    pub fn interface(self) -> &'static str {
        match self {
            Self::Scorer => "scorer",
            Self::Fusion => "fusion",
            Self::Policy => "policy",
            Self::Mechanism => "mechanism",
        }
    }

    /// Whether a component exports the direct calls of this role.
    pub(super) fn has_direct_calls_in(self, component: &wasmtime::component::Component) -> bool {
        component.get_export_index(None, format!("alpine:plugin/direct-{self}@1.1.0").as_str()).is_some()
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.interface())
    }
}
