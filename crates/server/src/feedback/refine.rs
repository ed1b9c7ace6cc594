//! Offline refinement: retrain, check, pack, sign, release.

use alpine_diagnostics::printable;
use alpine_protocol::{Manifest, Preference};
use alpine_runtime::builtin;
use alpine_training::{
    engine, policy,
    policy::{
        Algorithm, Dynamics, Mdp, Recipe, oracle,
        window::{self, Problem, Risks},
    },
};
use anyhow::{Result, bail};

use crate::internal::{
    edge::Edge,
    fleet::{
        releases::NewRelease,
        watches::{Watch, controller::NEAR},
    },
    records::Act,
};

/// The lengths of training to try, in turn. Most actors pass after the first.
const ATTEMPTS: [usize; 3] =
    [policy::DEFAULT_UPDATES / 3, policy::DEFAULT_UPDATES, 2 * policy::DEFAULT_UPDATES];
const MAX_POLICIES: usize = Manifest::MAX_COMPONENTS / 2;

/// Adds a policy for `preference` to the group's set, in place of any that is as good as the same. If the set
/// has a policy that plans, the new one does too.
pub(super) fn refine(edge: &Edge, watch: &Watch, preference: Preference, cause: &str) -> Result<()> {
    let fleet = &edge.fleet;
    let live_policies = || {
        fleet
            .components
            .policies(fleet.view().groups.get(&watch.group).and_then(|wanted| wanted.live.as_ref()))
    };
    // The built-in ones are not in the store, and do not plan.
    let mut files =
        live_policies()?.into_iter().filter_map(|policy| fleet.components.file(policy.artifact.digest).ok());
    let (packed, verdict) = match files.find_map(|file| Problem::of_component(&file)) {
        Some(problem) => train_planner(edge, Problem { preference, ..problem })?,
        None => train(edge, preference)?,
    };
    let act = &Act::now();
    let sign = |bytes: &[u8]| fleet.components.add(act, bytes, true, None);
    let new = sign(&packed)?;

    let mut others = live_policies()?;
    others.retain(|other| other.preference.is_none_or(|other| other.distance(preference) > NEAR / 2.0));
    let mut components = vec![new.artifact.digest];
    for other in others.into_iter().take(MAX_POLICIES - 1) {
        // A release's policies replace the built-in ones, so those that should stay go into it.
        let builtin = builtin::POLICIES
            .iter()
            .find(|policy| alpine_protocol::Artifact::of(policy.bytes) == other.artifact);
        components.push(builtin.map_or(Ok(other), |policy| sign(policy.bytes))?.artifact.digest);
    }

    let group = watch.group.clone();
    let note = printable(&format!("retrained because {cause}"), 240);
    let message =
        format!("an actor for α {:.2}, β {:.2} is signed: {verdict}", preference.alpha, preference.beta);
    fleet.journal.log(act, Some(&group), "retrained", message)?;
    let request =
        NewRelease { group, components, note, rollout: watch.rollout.clone(), ..NewRelease::default() };
    fleet.releases.release(act, request).map(drop)
}

fn train(edge: &Edge, preference: Preference) -> Result<(Vec<u8>, String)> {
    let mut error = f64::NAN;
    for updates in ATTEMPTS {
        let recipe = Recipe {
            updates,
            ..Recipe::new(Mdp::new(preference, Dynamics::Drifting), rand::random::<u32>().into())
        };
        let actor = recipe.train(|| !edge.is_stopping() && edge.leads())?;
        let verdict = actor.judge()?;
        error = verdict.error;
        if error <= policy::TOLERANCE {
            let second_opinion = engine::cross_check(&actor.onnx, oracle::risks(), &verdict.curve)?;
            return Ok((actor.pack()?, format!("within {error:.3} of the oracle; {second_opinion}")));
        }
    }
    bail!("no actor came within {} of the oracle; the last was {error:.3} off", policy::TOLERANCE)
}

fn train_planner(edge: &Edge, problem: Problem) -> Result<(Vec<u8>, String)> {
    let mut percent = f64::NAN;
    for updates in ATTEMPTS {
        let seed = rand::random::<u32>().into();
        let [learned, held_out] = Risks::generated(seed).split();
        let recipe = window::Recipe { problem, algorithm: Algorithm::Td3, seed, updates };
        let planner = recipe.train(&learned, || !edge.is_stopping() && edge.leads())?;
        let verdict = planner.judge(&learned, &held_out)?;
        percent = 100.0 * verdict.gain().unwrap_or(f64::NAN);
        if verdict.is_good() {
            return Ok((
                planner.pack()?,
                format!(
                    "it plans, with a slot's reward at {:.3} for the oracle's {:.3}",
                    verdict.actor, verdict.oracle
                ),
            ));
        }
    }
    bail!("no planner had {}% of the oracle's gain; the last had {percent:.0}%", 100.0 * window::ENOUGH_GAIN)
}
