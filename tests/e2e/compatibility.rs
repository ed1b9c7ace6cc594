//! What a release wrote must work in every later one. The fixtures are never regenerated; each one's README
//! says how it was made.

use alpine_protocol::{Domain, Epsilon};
use alpine_runtime::{
    builtin,
    sandbox::{Mechanism, Sandbox},
};
use alpine_tests::{
    assert_says,
    fleet::Fleet,
    free_port,
    inputs::{DAY, MONDAY, hourly},
    process::Scratch,
    repo,
};
use serde_json::{Value, json};

#[test]
fn the_components_of_0_1_load_conform_and_verify() {
    let scratch = Scratch::default();
    let files: Vec<_> = std::fs::read_dir(repo("tests/fixtures/0.1/components"))
        .unwrap()
        .flatten()
        .map(|entry| entry.path())
        .collect();
    assert!(files.len() >= 15);
    for file in files.iter().map(|file| file.display()) {
        scratch.run(&format!(
            "alpine-kit check {file}; alpine-kit verify {file} --key repo/tests/fixtures/0.1/author.pub"
        ));
    }
}

/// An edge debiases with its own built-in mechanisms, whatever version the terminal has.
#[test]
fn the_built_in_mechanisms_still_give_the_tables_of_0_1() {
    let sandbox = Sandbox::new(Default::default(), None).unwrap();
    for mechanism in builtin::MECHANISMS {
        let old =
            std::fs::read(repo(&format!("tests/fixtures/0.1/components/{}.wasm", mechanism.name))).unwrap();
        let mut running = [&old[..], mechanism.bytes].map(|bytes| {
            Mechanism::start(&sandbox.load("mechanism", bytes).unwrap(), &Default::default()).unwrap()
        });
        for epsilon in Epsilon::MAX.ladder().step_by(13) {
            let [old, new] =
                running.each_mut().map(|mechanism| mechanism.table(epsilon.into(), Domain::NUMERIC).unwrap());
            assert_eq!(old.values(), new.values());
            assert!((0..64).all(|level| (0..old.values().len()).all(|output| {
                (old.probability(level, output) - new.probability(level, output)).abs() < 1e-12
            })));
        }
    }
}

/// `fixtures/budget` holds the formats that came with budgets.
#[test]
fn a_calendar_a_slot_in_progress_timed_reports_and_their_counts_open_whole() {
    let scratch = Scratch::default();
    let port = free_port();
    scratch.run("cp -R repo/tests/fixtures/budget/{edge,a} .");
    scratch.run(&format!("alpine-host join $(cat repo/tests/fixtures/budget/join-token) --state a --broker mqtt://127.0.0.1:{port}"));
    let fleet = Fleet::around(scratch, None, port, format!("--broker-listen 127.0.0.1:{port}"));
    let days = || fleet.cli("task estimate 1 --by day").json()[0]["series"].as_array().unwrap().len();
    assert_eq!(days(), 3);

    // The first five days were released, and the sixth has its readings in the checkpoint.
    fleet.scratch.write("x.csv", hourly((0..5 * 24).chain([6 * 24]), |_| 50.0));
    fleet
        .scratch
        .run("alpine-host --state a --input x.csv --time-column time --field x:0:100 --budget 4/day");
    assert!(days() == 7 && fleet.terminal("a")["reports"] == 7);
    assert_eq!(fleet.terminal("a")["pacing"]["summary"], "max");
}

#[test]
fn the_ledger_spool_keys_and_database_of_0_1_open_whole() {
    let scratch = Scratch::default();
    let port = free_port();
    scratch.run("cp -R repo/tests/fixtures/0.1/{edge,a} .");
    assert_eq!(scratch.run("alpine-host status --json --state a").json()["ledger"]["spent"], 25.0);
    scratch.run(&format!("alpine-host join $(cat repo/tests/fixtures/0.1/join-token) --state a --broker mqtt://127.0.0.1:{port}"));
    let fleet = Fleet::around(scratch, None, port, format!("--broker-listen 127.0.0.1:{port}"));
    let estimate = &fleet.cli("task estimate 1").json()[0];
    assert!(estimate["reports"] == 20 && estimate["terminals"] == 1 && estimate["weigh"] == "terminal");
    assert_eq!(fleet.cli("group show").json()["watch"]["thresholds"]["utility"], 0.1);

    let mut host = fleet.host("a", "");
    fleet.until_stored("a", 25);
    let next = fleet.report("a", &mut host, 1);
    assert!(next["seq"] == 25 && next["release"] == 1 && next["epsilon"] == 1.0, "{next}");
    fleet.cli("trust rotate --root-key edge/root.key");
    fleet.until_status("a", "release", &fleet.cli("release revert").json()["id"]);
    assert_eq!(fleet.terminal("a")["status"]["trust"], json!(2));
}

/// `fixtures/keys` holds the formats that came with terminals' keys.
#[test]
fn a_device_key_its_sealed_spool_and_its_identity_open_whole() {
    let scratch = Scratch::default();
    let port = free_port();
    scratch.run("cp -R repo/tests/fixtures/keys/{edge,a} .");
    let fleet =
        Fleet::around(scratch, None, port, format!("--broker-listen 127.0.0.1:{port} --require-keys"));
    assert!(fleet.terminal("a")["reports"] == 20 && fleet.terminal("a")["authenticated"] == true);
    let join = |name: &str| {
        let token = format!("$(cat repo/tests/fixtures/keys/token-of-{name})");
        fleet
            .scratch
            .run(&format!("alpine-host join {token} --state {name} --broker mqtt://127.0.0.1:{port}"))
    };
    // The first token is used, by this device; the second is still open.
    ["a", "b"].iter().for_each(|name| assert_says!(join(name).stderr, "the edge has accepted this device"));

    let mut host = fleet.host("a", "");
    fleet.until_stored("a", 25);
    assert_eq!(fleet.report("a", &mut host, 1)["seq"], 25);
    assert_eq!(fleet.cli("task estimate 1").json()[0]["reports"], 26);
    assert_eq!(fleet.events("conflict"), "");
}

#[test]
fn the_fleet_of_0_2_gives_the_same_answers_and_goes_on_in_the_middle_of_a_slot() {
    let scratch = Scratch::default();
    let port = free_port();
    scratch.run("cp -R repo/tests/fixtures/0.2/* .");
    scratch.run(&format!(
        "alpine-host join $(cat token-of-a) --state a --offline --broker mqtt://127.0.0.1:{port}"
    ));
    let fleet = Fleet::around(scratch, None, port, format!("--broker-listen 127.0.0.1:{port}"));
    for list in
        ["terminal list", "task list", "release list", "group list", "token list", "events", "reports"]
    {
        let file = fleet.scratch.path(&format!("answers/{}.jsonl", list.trim_end_matches(" list")));
        let (then, now) = (std::fs::read_to_string(file).unwrap(), fleet.cli(list).stdout);
        assert_eq!(then.lines().count(), now.lines().count(), "{list}");
        for (then, now) in then.lines().zip(now.lines()) {
            let [then, now] = [then, now].map(|line| serde_json::from_str::<Value>(line).unwrap());
            assert!(then.as_object().unwrap().iter().all(|(key, value)| &now[key] == value), "{then}\n{now}");
        }
    }
    let approve =
        |token: &str| format!("ALPINE_TOKEN=$(cat {token}) alpine-edge release approve 5 --data edge");
    assert_says!(fleet.scratch.fail(&approve("viewer-token")), "the token `viewer-1` has the role viewer");

    // The sixth day has its readings in the checkpoint. The moved terminal knows its task by another number.
    fleet.scratch.write("x.csv", hourly((0..5 * 24).chain([6 * 24]), |_| 50.0));
    fleet
        .scratch
        .run("alpine-host --state a --input x.csv --time-column time --field x:0:100 --budget 4/day");
    let reports = fleet.all("/reports");
    let found: Vec<_> =
        reports[5..].iter().map(|r| json!([r["seq"], r["time"], r["task"], r["release"]])).collect();
    assert_eq!(found, [json!([5, MONDAY + 5 * DAY, 1, 4]), json!([6, MONDAY + 6 * DAY, 1, 4])]);
    assert_eq!(fleet.events("conflict") + &fleet.events("restored"), "");
    assert_eq!(fleet.scratch.run(&approve("operator-token")).json()["stage"], "trial");
}
