//! The four roles. Each wrapper checks its component's answers, so callers see only valid ones.

use std::{collections::HashMap, sync::Arc};

use alpine_privacy::CheckedTable;
use alpine_protocol::{ComponentSettings, Domain, Preference, Risk, Share};
use anyhow::{Context, Result, ensure};
use wasmtime::{Store, component::InstancePre};

use super::{
    bindings::{
        alpine::plugin::types,
        exports::alpine::plugin::{mechanism, policy, scorer},
    },
    component::Component,
    direct::{FusionExports, MechanismExports, PolicyExports, ScorerExports},
    guest::{Guest, Log},
    instance,
    instance::{About, Called, Fault, Instance, Interface},
    planner::{Intent, Situation},
    role::Role,
};

const MAX_SIGNALS: usize = 64;
/// The most table entries that a mechanism keeps: 4 MiB of them.
const MAX_CACHED_ENTRIES: usize = 512 << 10;

/// What a terminal has to offer a scorer.
#[derive(Debug, Clone, Default)]
pub struct Surroundings {
    /// Each field's name and category.
    pub fields: Vec<(String, String)>,
    /// The names of its signals.
    pub signals: Vec<String>,
}

/// A scorer's answer.
#[derive(Debug, Clone, Copy, serde::Serialize)]
pub struct Assessment {
    /// The risk in its dimension.
    pub risk: Risk,
    /// A detector's verdict.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub anomaly: Option<bool>,
}

/// A running risk scorer.
pub struct Scorer {
    instance: Instance<ScorerExports>,
    subscription: scorer::Subscription,
}

impl Scorer {
    /// Starts and configures a scorer.
    pub fn start(
        component: &Component,
        settings: &ComponentSettings,
        surroundings: &Surroundings,
    ) -> Result<Self> {
        let fields =
            surroundings.fields.iter().cloned().map(|(name, category)| scorer::Field { name, category });
        let terminal = scorer::Terminal { fields: fields.collect(), signals: surroundings.signals.clone() };
        let (instance, subscription) = Instance::<ScorerExports>::start(component, settings, terminal)?;
        ensure!(
            instance::is_identifier(&subscription.dimension) && subscription.signals.len() <= MAX_SIGNALS,
            "{} is refused: its dimension must be 1 to 48 of a-z, 0-9, `-` and `_`, with at most {MAX_SIGNALS} signals",
            instance.label()
        );
        Ok(Self { instance, subscription })
    }

    /// The dimension that it scores.
    pub fn dimension(&self) -> &str {
        &self.subscription.dimension
    }

    /// The signals that [`Self::score`] takes, in order.
    pub fn signals(&self) -> &[String] {
        &self.subscription.signals
    }

    /// Makes it forget every sample.
    pub(crate) fn renew(&mut self) -> Result<(), Fault> {
        self.instance.renew()
    }

    /// Scores one sample.
    pub fn score(&mut self, signals: &[Option<f64>]) -> Result<Assessment, Fault> {
        let scorer::Assessment { risk, anomaly } =
            self.instance.call(|scorer, store| scorer.score(store, signals))?;
        Ok(Assessment { risk: Risk::new(risk).map_err(|e| self.instance.fault(e))?, anomaly })
    }
}

/// A running fusion.
pub struct Fusion {
    instance: Instance<FusionExports>,
}

impl Fusion {
    /// Starts a fusion of these dimensions.
    pub fn start(
        component: &Component,
        settings: &ComponentSettings,
        dimensions: Vec<String>,
    ) -> Result<Self> {
        Instance::start(component, settings, dimensions).map(|(instance, ())| Self { instance })
    }

    /// The overall risk.
    pub fn fuse(&mut self, risks: &[f64]) -> Result<Risk, Fault> {
        let risk = self.instance.call(|fusion, store| fusion.fuse(store, risks))?;
        Risk::new(risk).map_err(|e| self.instance.fault(e))
    }
}

/// A running policy.
pub struct Policy {
    instance: Instance<PolicyExports>,
    preference: Option<Preference>,
}

impl Policy {
    /// Starts and configures a policy.
    pub fn start(component: &Component, settings: &ComponentSettings) -> Result<Self> {
        let (instance, preference) = Instance::<PolicyExports>::start(component, settings, ())?;
        let preference = preference.map(|p| Preference::new(p.alpha, p.beta)).transpose();
        Ok(Self {
            preference: preference.with_context(|| format!("{} is refused", instance.label()))?,
            instance,
        })
    }

    /// The weights that it was made for.
    pub fn preference(&self) -> Option<Preference> {
        self.preference
    }

    /// The ε that it asks for at the risks 0, 0.05, …, 1.
    pub fn curve(&mut self) -> Result<Vec<f64>, Fault> {
        (0..=20)
            .filter_map(|step| Risk::new(f64::from(step) / 20.0).ok())
            .map(|risk| self.propose(risk))
            .collect()
    }

    /// The ε that it asks for: positive and finite, but not yet capped.
    pub fn propose(&mut self, risk: Risk) -> Result<f64, Fault> {
        match self.instance.call(|policy, store| policy.propose(store, risk.get()))? {
            epsilon if epsilon > 0.0 && epsilon.is_finite() => Ok(epsilon),
            nonsense => Err(self.instance.fault(format_args!("{nonsense} is not a budget"))),
        }
    }

    /// What it asks for a slot, unless it leaves the slots to the host. Neither number is capped yet.
    #[doc(hidden)]
    pub fn plan(&mut self, situation: &Situation) -> Result<Option<Intent>, Fault> {
        match self.instance.call(|policy, store| policy.plan(store, situation))? {
            Some(Intent { epsilon, chance })
                if !(epsilon > 0.0 && epsilon.is_finite() && (0.0..=1.0).contains(&chance)) =>
            {
                Err(self.instance.fault(format_args!("ε {epsilon} with the chance {chance} is not a plan")))
            }
            intent => Ok(intent),
        }
    }
}

/// A running mechanism, and the tables of its that passed the check.
pub struct Mechanism {
    instance: Instance<MechanismExports>,
    tables: HashMap<(Share, Domain), Arc<CheckedTable>>,
    cached_entries: usize,
}

impl Mechanism {
    /// Starts and configures a mechanism.
    pub fn start(component: &Component, settings: &ComponentSettings) -> Result<Self> {
        Instance::start(component, settings, ()).map(|(instance, ())| Self {
            instance,
            tables: HashMap::new(),
            cached_entries: 0,
        })
    }

    /// The checked table for one field's share of the budget.
    pub fn table(&mut self, share: Share, domain: Domain) -> Result<Arc<CheckedTable>, Fault> {
        if let Some(table) = self.tables.get(&(share, domain)) {
            return Ok(table.clone());
        }
        let table = Arc::new(self.tabulate(share, domain)?);
        if self.cached_entries >= MAX_CACHED_ENTRIES {
            (self.tables, self.cached_entries) = Default::default();
        }
        self.cached_entries += domain.levels * table.values().len();
        self.tables.insert((share, domain), table.clone());
        Ok(table)
    }

    /// Asks for a table and checks it, without the cache.
    pub fn tabulate(&mut self, share: Share, domain: Domain) -> Result<CheckedTable, Fault> {
        let asked = mechanism::Domain { levels: domain.levels as u32, categorical: domain.categorical };
        let table = self
            .instance
            .call(|mechanism, store| mechanism.plain.call_tabulate(store, share.get(), asked))?;
        CheckedTable::check(share, domain, table.values, &table.probabilities)
            .map_err(|e| self.instance.fault(e))
    }
}

impl Component {
    /// Starts the component just to ask who it is.
    pub fn describe(&self) -> Result<About> {
        fn about<I: Interface>(component: &Component) -> Result<About> {
            instance::introduce::<I>(component, Log::default()).map(|(_, _, about)| about)
        }
        let described = match self.role() {
            Role::Scorer => about::<ScorerExports>(self),
            Role::Fusion => about::<FusionExports>(self),
            Role::Policy => about::<PolicyExports>(self),
            Role::Mechanism => about::<MechanismExports>(self),
        };
        described.with_context(|| format!("component {} is refused", self.origin()))
    }
}

/// Ties a wrapper to its generated bindings, which differ in type but not in form.
macro_rules! role {
    ($role:ident, $exports:ident, $context:ty => $configured:ty $(, $argument:ident)? $(; then $prepare:ident)?) => {
        impl $role {
            /// How the component introduced itself.
            pub fn about(&self) -> &About {
                &self.instance.about
            }

            /// How messages name it.
            pub fn label(&self) -> &str {
                self.instance.label()
            }

            /// What it was started from.
            pub fn component(&self) -> &Component {
                &self.instance.component
            }

            /// The bytes that it holds: linear memory, and loaded models.
            pub fn memory(&self) -> (usize, usize) {
                self.instance.memory()
            }
        }

        impl Interface for $exports {
            const ROLE: Role = Role::$role;
            type Context = $context;
            type Configured = $configured;

            fn instantiate(linked: &InstancePre<Guest>, store: &mut Store<Guest>) -> wasmtime::Result<Self> {
                Self::start(linked, store)
            }

            fn describe(&self, store: &mut Store<Guest>) -> wasmtime::Result<types::About> {
                self.plain.call_describe(store)
            }

            fn configure(&mut self, store: &mut Store<Guest>, settings: &String, _context: &$context) -> Called<$configured> {
                $(let $argument = _context;)?
                let configured = self.plain.call_configure(&mut *store, settings $(, $argument)?)?;
                $(if configured.is_ok() && let Err(error) = self.$prepare(store)? {
                    return Ok(Err(error));
                })?
                Ok(configured)
            }
        }
    };
}

role!(Scorer, ScorerExports, scorer::Terminal => scorer::Subscription, terminal);
role!(Fusion, FusionExports, Vec<String> => (), dimensions);
role!(Policy, PolicyExports, () => Option<policy::Preference>; then adopt_actor);
role!(Mechanism, MechanismExports, () => ());
