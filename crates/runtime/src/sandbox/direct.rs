//! The calls of a round: by WIT 1.1's, which pass only numbers, where a component has them, and else by 1.0's.

use wasmtime::{
    Store,
    component::{InstancePre, Resource},
};

use self::bindings::exports::alpine::plugin::{direct_fusion, direct_policy, direct_scorer};
use super::{
    bindings::{
        alpine::plugin::inference::HostModel,
        exports::alpine::plugin::{fusion, mechanism, policy, scorer},
    },
    guest::Guest,
    instance::{Called, mismatch},
    planner::{self, Intent, PLANNER, Situation},
    role::Role,
};
use crate::inference::Model;

mod bindings {
    wasmtime::component::bindgen!({
        path: "../../wit/1.1.0",
        inline: "package alpine:host;
            world direct {
                export alpine:plugin/direct-scorer@1.1.0;
                export alpine:plugin/direct-fusion@1.1.0;
                export alpine:plugin/direct-policy@1.1.0;
            }",
    });
}

const MAX_NUMBERS: usize = 16;
/// An actor is held to its policy's own answers at this many steps of risk, to within this.
const AGREEMENT: (u8, f64) = (10, 1e-6);

/// A role's interface of 1.0, and its direct one if the component exports that.
pub(super) struct Exports<Plain, Direct> {
    pub plain: Plain,
    direct: Option<Direct>,
    /// For a policy that the host evaluates itself.
    actor: Option<Actor>,
    planner: Option<planner::Guest>,
}

pub(super) type ScorerExports = Exports<scorer::Guest, direct_scorer::Guest>;
pub(super) type FusionExports = Exports<fusion::Guest, direct_fusion::Guest>;
pub(super) type PolicyExports = Exports<policy::Guest, direct_policy::Guest>;
pub(super) type MechanismExports = Exports<mechanism::Guest, ()>;

struct Actor {
    model: Resource<Model>,
    scale: f64,
    offset: f64,
}

/// The generated bindings differ in type, but not in form.
macro_rules! instantiate {
    ($exports:ident, $role:ident, $plain:ident $(, $direct:ident)?) => {
        impl $exports {
            pub(super) fn start(linked: &InstancePre<Guest>, store: &mut Store<Guest>) -> wasmtime::Result<Self> {
                let indices = $plain::GuestIndices::new(linked).map_err(mismatch)?;
                let instance = linked.instantiate(&mut *store)?;
                let plain = indices.load(&mut *store, &instance).map_err(mismatch)?;
                let has_planner = Role::$role == Role::Policy && linked.component().get_export_index(None, PLANNER).is_some();
                let planner = has_planner.then(|| planner::GuestIndices::new(linked)?.load(&mut *store, &instance));
                let planner = planner.transpose().map_err(mismatch)?;
                $(if Role::$role.has_direct_calls_in(linked.component()) {
                    let direct = $direct::GuestIndices::new(linked).and_then(|indices| indices.load(store, &instance));
                    return Ok(Self { plain, direct: Some(direct.map_err(mismatch)?), actor: None, planner });
                })?
                Ok(Self { plain, direct: None, actor: None, planner })
            }
        }
    };
}

instantiate!(ScorerExports, Scorer, scorer, direct_scorer);
instantiate!(FusionExports, Fusion, fusion, direct_fusion);
instantiate!(PolicyExports, Policy, policy, direct_policy);
instantiate!(MechanismExports, Mechanism, mechanism);

impl ScorerExports {
    pub(super) fn score(
        &self,
        store: &mut Store<Guest>,
        signals: &[Option<f64>],
    ) -> Called<scorer::Assessment> {
        let fits = signals.len() <= MAX_NUMBERS && !signals.iter().flatten().any(|signal| signal.is_nan());
        let Some(direct) = self.direct.as_ref().filter(|_| fits) else {
            return self.plain.call_score(store, signals);
        };
        let numbers = pack(signals.iter().map(|signal| signal.unwrap_or(f64::NAN)));
        let (risk, anomaly) = direct.call_score(&mut *store, numbers)?;
        Ok(or_error(risk, || direct.call_error(store))?.map(|risk| scorer::Assessment { risk, anomaly }))
    }
}

impl FusionExports {
    pub(super) fn fuse(&self, store: &mut Store<Guest>, risks: &[f64]) -> Called<f64> {
        let Some(direct) = self.direct.as_ref().filter(|_| risks.len() <= MAX_NUMBERS) else {
            return self.plain.call_fuse(store, risks);
        };
        let risk = direct.call_fuse(&mut *store, pack(risks.iter().copied()))?;
        or_error(risk, || direct.call_error(store))
    }
}

impl PolicyExports {
    pub(super) fn propose(&self, store: &mut Store<Guest>, risk: f64) -> Called<f64> {
        match (&self.actor, &self.direct) {
            (Some(actor), _) => Ok(actor.evaluate(store.data_mut(), risk)),
            (None, Some(direct)) => {
                let epsilon = direct.call_propose(&mut *store, risk)?;
                or_error(epsilon, || direct.call_error(store))
            }
            (None, None) => self.plain.call_propose(store, risk),
        }
    }

    pub(super) fn plan(&self, store: &mut Store<Guest>, situation: &Situation) -> Called<Option<Intent>> {
        self.planner.as_ref().map_or(Ok(Ok(None)), |planner| planner.call_plan(store, situation))
    }

    /// Takes over the evaluation of a policy that says that it is an actor. Its model counts against the
    /// component's memory, like any other.
    pub(super) fn adopt_actor(&mut self, store: &mut Store<Guest>) -> Called<()> {
        let declared = self.direct.as_ref().map(|direct| direct.call_as_actor(&mut *store)).transpose()?;
        let Some(direct_policy::Actor { asset, scale, offset }) = declared.flatten() else {
            return Ok(Ok(()));
        };
        let actor = match store.data_mut().from_asset(asset) {
            Ok(model) => Actor { model, scale, offset },
            Err(error) => return Ok(Err(error)),
        };
        let (steps, tolerance) = AGREEMENT;
        for risk in (0..=steps).map(|step| f64::from(step) / f64::from(steps)) {
            let own = self.plain.call_propose(&mut *store, risk)?.unwrap_or(f64::NAN);
            let direct = actor.evaluate(store.data_mut(), risk).unwrap_or(f64::NAN);
            if own.is_finite() != direct.is_finite() || (own - direct).abs() > tolerance {
                return Ok(Err(format!(
                    "its actor gives {direct} at risk {risk}, where `propose` gives {own}"
                )));
            }
        }
        self.actor = Some(actor);
        Ok(Ok(()))
    }
}

impl Actor {
    fn evaluate(&self, guest: &mut Guest, risk: f64) -> Result<f64, String> {
        match guest.run(Resource::new_borrow(self.model.rep()), vec![risk as f32])?[..] {
            [output] => Ok(f64::from(output) * self.scale + self.offset),
            _ => Err("the actor must output exactly one number".into()),
        }
    }
}

fn pack(values: impl Iterator<Item = f64>) -> direct_scorer::Signals {
    let mut numbers = [f64::NAN; MAX_NUMBERS];
    numbers.iter_mut().zip(values).for_each(|(number, value)| *number = value);
    let [a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p] = numbers;
    (a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p)
}

/// A NaN with no error behind it is the component's answer, which its role then refuses.
fn or_error(answer: f64, error: impl FnOnce() -> wasmtime::Result<String>) -> Called<f64> {
    let error = if answer.is_nan() { error()? } else { String::new() };
    Ok(if error.is_empty() { Ok(answer) } else { Err(error) })
}
