//! The host's side of WIT 1.2.

pub(super) use self::bindings::exports::alpine::plugin::planner::{Guest, GuestIndices};
pub use self::bindings::exports::alpine::plugin::planner::{Intent, Situation};

#[allow(missing_docs, reason = "the WIT describes them")]
mod bindings {
    wasmtime::component::bindgen!({ path: "../../wit/1.2.0", world: "planning" });
}

/// The name of its interface.
pub const PLANNER: &str = "alpine:plugin/planner@1.2.0";

impl Situation {
    /// The awkward ones and the usual, for tests of a policy. Each `index` gives another.
    pub(crate) fn made_up(index: usize, risk: f64, dimensions: impl Iterator<Item = String>) -> Self {
        let (budget, slots) = [(4.0, 24), (0.05, 1), (1000.0, 604_800), (1.0, 96)][index % 4];
        let (share, slots_left) =
            [(1.0, slots), (0.0, 1), (1.0, 1), (0.0, slots), (0.5, slots / 2 + 1)][index % 5];
        let dimensions = dimensions.map(|name| (name, risk)).collect();
        Self { risk, dimensions, budget, budget_left: share * budget, slots, slots_left }
    }
}
