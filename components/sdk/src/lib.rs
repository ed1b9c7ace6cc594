//! Write an ALPINE component by implementing one trait, and export it with that trait's macro.
//!
//! | trait | macro | answers |
//! | --- | --- | --- |
//! | [`Scorer`] | [`export_scorer!`] | how risky is it now, in one respect? |
//! | [`Fusion`] | [`export_fusion!`] | how risky is it overall? |
//! | [`Policy`] | [`export_policy!`] | what ε should a report spend at this risk, and should this slot be reported? |
//! | [`Mechanism`] | [`export_mechanism!`] | what noise does this ε call for? |
//!
//! A component's name, version and summary are those of its `Cargo.toml`. It also compiles for the machine
//! that it is written on, so `cargo test` needs no WebAssembly target: see [`testing`].

#![warn(missing_docs)]

#[doc(hidden)]
pub mod export;
pub mod host;
mod settings;
pub mod testing;

pub use export::{
    direct_policy::exports::alpine::plugin::direct_policy::Actor,
    mechanism::exports::alpine::plugin::mechanism::{Domain, Table},
    planner::exports::alpine::plugin::planner::{Intent, Situation},
    policy::exports::alpine::plugin::policy::Preference,
    scorer::exports::alpine::plugin::scorer::{Assessment, Field, Subscription, Terminal},
};
pub use settings::{NoSettings, Settings};

/// An error is a sentence for the terminal's owner. It never leaves the terminal.
pub type Result<T> = std::result::Result<T, String>;

/// Scores one dimension of risk, from signals about the terminal. It never sees a reading.
pub trait Scorer: Sized {
    /// What the owner or a release can set.
    type Settings: Settings;

    /// Makes the scorer, and says which dimension it scores from which signals.
    fn configure(settings: Self::Settings, terminal: &Terminal) -> Result<(Self, Subscription)>;

    /// Scores the subscribed signals, in their order; `None` is one that is not measured. An error counts
    /// as a risk of 1.
    fn score(&mut self, signals: &[Option<f64>]) -> Result<Assessment>;
}

/// Fuses the dimensions of risk into one.
pub trait Fusion: Sized {
    /// What the owner or a release can set.
    type Settings: Settings;

    /// Makes the fusion for these dimensions.
    fn configure(settings: Self::Settings, dimensions: &[String]) -> Result<Self>;

    /// The overall risk, from 0 to 1, given that of each dimension. An error counts as a risk of 1.
    fn fuse(&mut self, risks: &[f64]) -> Result<f64>;
}

/// Proposes a privacy budget for a risk.
pub trait Policy: Sized {
    /// What the owner or a release can set.
    type Settings: Settings;

    /// Makes the policy.
    fn configure(settings: Self::Settings) -> Result<Self>;

    /// The weights that it was made for. With none, the edge's feedback never switches to it.
    fn preference(&self) -> Option<Preference> {
        None
    }

    /// If [`Self::propose`] does no more than scale a model's output, saying so here lets the host skip the call.
    fn as_actor(&self) -> Option<Actor> {
        None
    }

    /// The ε for one report, which the host then caps. An error gives the smallest ε.
    fn propose(&mut self, risk: f64) -> Result<f64>;

    /// Under a budget, as each slot begins: the chance of reporting it, and the most ε for that. With none, the host
    /// gives each slot the same chance.
    fn plan(&mut self, _situation: &Situation) -> Result<Option<Intent>> {
        Ok(None)
    }
}

impl Situation {
    /// The risk in one dimension, such as `channel`.
    pub fn risk_of(&self, dimension: &str) -> Option<f64> {
        self.dimensions.iter().find(|(name, _)| name == dimension).map(|&(_, risk)| risk)
    }
}

/// Defines noise as a table, which the host checks and then draws from.
pub trait Mechanism: Sized {
    /// What the owner or a release can set.
    type Settings: Settings;

    /// Makes the mechanism.
    fn configure(settings: Self::Settings) -> Result<Self>;

    /// The table for this ε. The same arguments must give the same table. An error withholds the report.
    fn tabulate(&self, epsilon: f64, domain: Domain) -> Result<Table>;
}

impl Subscription {
    /// A subscription to these signals.
    pub fn new(dimension: &str, signals: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { dimension: dimension.into(), signals: signals.into_iter().map(Into::into).collect() }
    }
}

/// A risk, from a scorer that is not a detector.
impl From<f64> for Assessment {
    fn from(risk: f64) -> Self {
        Self { risk, anomaly: None }
    }
}

impl Field {
    /// How sensitive its category is by default: the paper's figure, or 0.5 where that names none.
    pub fn sensitivity(&self) -> f64 {
        match self.category.as_str() {
            "location" => 1.0,
            "health" => 0.8,
            "environment" => 0.3,
            _ => 0.5,
        }
    }
}

/// Gives the error `message` unless the condition `holds`.
pub fn require(holds: bool, message: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(message.into()) }
}

/// Whether `x` lies from 0 to 1, as a risk does.
pub fn is_unit(x: &f64) -> bool {
    (0.0..=1.0).contains(x)
}
