//! A release goes where the operator chose, whatever is asked twice or too late.

use std::{collections::BTreeMap, sync::Arc};

use alpine_protocol::Name;
use alpine_runtime::builtin;
use alpine_server::internal::{
    fleet::{
        self, Setup,
        releases::{NewRelease, Seen},
        roster::Enrolling,
    },
    records::{Act, Release, Rollout, Stage},
    store::{Location, Store},
};
use alpine_tests::{
    assert_says,
    fleet::{Broker, Fleet},
    process::Scratch,
    sums::request,
};
use rand::{Rng, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use serde_json::{Value, json};

const POLICIES: [&str; 3] = ["builtin:a10-b10", "builtin:a20-b5", "builtin:a40-b5"];
const MECHANISMS: [&str; 2] = ["builtin:duchi", "builtin:piecewise"];

/// Each role's file.
type Set = BTreeMap<String, String>;

#[derive(Debug, Clone, Copy)]
enum Request {
    Approve,
    Halt,
    Revert,
    ReturnTo(u32),
}

/// What the operators have asked for, by the manual alone.
#[derive(Default)]
struct Model {
    /// The live set is the last, and each goes back to the one before it.
    history: Vec<Set>,
    /// For each release that was live, its set.
    was_live: BTreeMap<u32, Set>,
}

fn set_of(release: &Release) -> Set {
    release.components.iter().map(|one| (one.role.clone(), one.artifact.digest.to_string())).collect()
}

impl Model {
    fn live(&self) -> Set {
        self.history.last().cloned().unwrap_or_default()
    }
}

#[test]
fn with_two_operators_and_repeats_the_fleet_ends_on_what_the_last_answer_named() {
    let scratch = Scratch::default();
    let store = Arc::new(Store::open(Location::Sqlite(scratch.path("edge.sqlite"))).unwrap());
    let act = &Act::now();
    let fleet = fleet::Fleet::open(store, Setup { data: scratch.path(""), ..Setup::default() }, act).unwrap();
    let add =
        |name: &&str| fleet.components.add(act, &builtin::read(name.as_ref()).unwrap(), true, None).unwrap();
    let files: Vec<_> = POLICIES.iter().chain(&MECHANISMS).map(add).collect();
    let load = |id| fleet.queries.get::<Release>(id).unwrap().unwrap();
    let (mut accepted, mut refused) = (0, 0);
    for seed in 0..20 {
        let (rng, mut model) = (&mut StdRng::seed_from_u64(seed), Model::default());
        let group: Name = format!("g{seed}").parse().unwrap();
        let enrolling = Enrolling {
            names: vec![group.clone()],
            group: Some(group.clone()),
            label: String::new(),
            expires: None,
        };
        fleet.roster.invite(act, &enrolling).unwrap();
        let under_way = || {
            let group = fleet.view().groups[&group].group.clone();
            [group.live, group.trial, group.pending]
                .into_iter()
                .filter(|&id| id > 0)
                .map(load)
                .collect::<Vec<_>>()
        };
        // What each release was pushed for, by the set that it has.
        let mut pushed = BTreeMap::new();
        let mut screens = [Vec::new(), Vec::new()];
        for _ in 0..100 {
            let screen = &mut screens[rng.random_range(0..2)];
            if rng.random_bool(0.6) {
                *screen = under_way();
            }
            let named = match screen.choose(rng).filter(|_| rng.random_bool(0.7)) {
                None => {
                    let file = files.choose(rng).unwrap();
                    let rollout = Rollout {
                        hold: rng.random(),
                        canaries: Some(rng.random_range(0..2)),
                        ..Rollout::default()
                    };
                    let request = NewRelease {
                        group: group.clone(),
                        components: vec![file.artifact.digest],
                        unchecked: true,
                        rollout,
                        ..NewRelease::default()
                    };
                    let release = fleet.releases.release(act, request).unwrap();
                    pushed.insert(release.id, file);
                    (release.stage == Stage::Live).then(|| {
                        model.history.push(
                            model
                                .live()
                                .into_iter()
                                .chain([(file.role.clone(), file.artifact.digest.to_string())])
                                .collect(),
                        );
                        release
                    })
                }
                Some(shown @ &Release { id, stage, .. }) => {
                    let earlier = *Vec::from_iter(pushed.keys()).choose(rng).unwrap();
                    let request = *[
                        Request::Approve,
                        Request::Approve,
                        Request::Halt,
                        Request::Revert,
                        Request::ReturnTo(*earlier),
                    ]
                    .choose(rng)
                    .unwrap();
                    let seen = Seen { release: Some(id), stage: Some(stage) };
                    let send = || match request {
                        Request::Approve => fleet.releases.approve(act, id, seen.stage),
                        Request::Halt => fleet.releases.halt(act, id, seen.stage),
                        Request::Revert => fleet.releases.revert(act, &group, None, seen),
                        Request::ReturnTo(to) => fleet.releases.revert(act, &group, Some(to), seen),
                    };
                    let is_stale = load(id).stage != stage;
                    let Ok(answer) = send() else {
                        assert!(is_stale || !matches!(request, Request::Halt));
                        refused += 1;
                        continue;
                    };
                    accepted += 1;
                    assert!(!is_stale && send().is_err(), "{request:?} of {shown:?}, under seed {seed}");
                    match (request, stage) {
                        (Request::Approve, _) if answer.stage == Stage::Live => {
                            // Its own file comes, and nothing else changes.
                            let file = pushed[&id];
                            model.history.push(
                                model
                                    .live()
                                    .into_iter()
                                    .chain([(file.role.clone(), file.artifact.digest.to_string())])
                                    .collect(),
                            );
                        }
                        (Request::Halt | Request::Revert, Stage::Live) => drop(model.history.pop()),
                        (Request::ReturnTo(to), _) => model.history.push(model.was_live[&to].clone()),
                        _ => {}
                    }
                    let named = Some(answer.followed_by.unwrap_or(answer.id)).filter(|&id| id > 0);
                    named.map(load).filter(|named| named.stage == Stage::Live)
                }
            };
            let now = under_way();
            let live = now.iter().find(|release| release.stage == Stage::Live);
            assert_eq!(live.map(set_of).unwrap_or_default(), model.live(), "under seed {seed}");
            assert!(named.is_none_or(|named| Some(named.id) == live.map(|live| live.id)));
            model.was_live.extend(live.map(|live| (live.id, model.live())));
            for held in now.iter().filter(|release| release.stage == Stage::Pending) {
                pushed.extend(held.again_of.map(|first| (held.id, pushed[&first])));
            }
        }
    }
    assert!(accepted > 300 && refused > 100, "{accepted} and {refused}");
}

#[test]
fn a_repeat_that_names_nothing_is_refused_and_a_held_release_is_not_lost() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    fleet.cli("enrol a");
    fleet.cli("release push builtin:a10-b10 --canaries 0");
    fleet.cli("release push builtin:a20-b5 --hold");
    assert_eq!(fleet.cli("release approve 2").json()["stage"], "trial");
    assert_says!(fleet.refused("release approve 2"), "approved just now");
    let again = format!("{}/api/v1/releases/2/approve?stage=pending", fleet.api.url);
    assert_eq!(request("POST", &again, &fleet.api.token, b"").unwrap().0, 409);

    fleet.cli("release push builtin:duchi --hold");
    assert_eq!(fleet.cli("release halt 2").json()["followed_by"], 4);
    assert_says!(fleet.events("pending"), "release 5: it awaits approval in place of release 3");
    assert_says!(fleet.refused("release revert --to 3"), "never live");
    fleet.cli("release halt 5");

    fleet.cli("release push builtin:a40-b5");
    fleet.cli("release push builtin:duchi --hold");
    fleet.cli("release approve 6");
    assert_says!(fleet.refused("release approve 7"), "release 6 went live after");
    fleet.cli("release halt 7");
    assert_eq!(fleet.cli("release revert").json()["again_of"], 4);
    assert_says!(fleet.refused("release revert"), "release 6 was reverted just now");
    assert_eq!(fleet.cli("release revert --release 8").json()["components"], json!([]));
}

#[test]
fn a_push_says_which_settings_it_inherits() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    fleet.scratch.write("settings.toml", "[wary]\nhigh = 1");
    fleet.cli("release push builtin:wary --settings settings.toml");
    assert_says!(
        fleet.cli("release push builtin:wary").stderr,
        r#"keeps the live release's settings: {"high":1"#
    );
}

#[test]
fn a_terminal_that_is_moved_to_a_new_group_keeps_its_mechanism_and_stops() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    let _host = fleet.reporting("a");
    fleet.until_status(
        "a",
        "release",
        &fleet.cli("release push builtin:piecewise --canaries 0").json()["id"],
    );
    fleet.cli("terminal move a lab");
    fleet.until_status("a", "release", &json!(2));
    fleet.until_status("a", "task", &json!(2));
    assert_eq!(fleet.api.get::<Value>("/releases/2").unwrap()["components"][0]["name"], "piecewise");
    assert_eq!(fleet.all("/tasks").len(), 1);
    assert_says!(fleet.events("moved"), "and has no task");
}
