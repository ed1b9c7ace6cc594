//! A root of trust with several keys.

use alpine_protocol::{Envelope, Quorum, Trust};
use alpine_tests::{
    assert_says,
    fleet::{Broker, Fleet},
    inputs::flat_policy,
    process::Scratch,
    repo,
};
use serde_json::json;

const TWO_OF_THREE: &str = "for name in x y z stranger; do alpine-kit keygen $name > /dev/null; done
    alpine-kit root --threshold 2 x.pub y.pub z.pub --out root.json";

#[test]
fn a_fleet_moves_to_two_of_three_keys_and_back() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    let mut host = fleet.reporting("a");
    let id = fleet.scratch.run(TWO_OF_THREE).stdout;
    let adopt = "trust rotate --root-key edge/root.key --new-root root.json --new-root-key x.key";
    assert_says!(fleet.refused(adopt), "signed by 1 of the keys", "needs 2");
    assert_eq!(fleet.cli(&format!("{adopt} --new-root-key y.key")).json()["trust"]["root"], id.trim());
    fleet.until_status("a", "trust", &json!(2));

    for keys in ["x.key", "x.key --root-key x.key"] {
        assert_says!(fleet.refused(&format!("trust rotate --root-key {keys}")), "needs 2");
    }
    for key in ["stranger.key", "edge/root.key"] {
        assert_says!(
            fleet.refused(&format!("trust revoke --root-key x.key --root-key {key}")),
            "not one of the keys"
        );
    }

    // The holders sign apart, and pass a file along.
    let release = fleet.cli("trust new-key").stdout;
    let first = format!(
        "alpine-kit delegate --root root.json --root-key z.key --number 3 --release-key {} --out d.json",
        release.trim()
    );
    assert_says!(fleet.scratch.run(&first).stdout, "has 1 of the 2 signatures", release.trim());
    assert_says!(fleet.refused("trust import d.json"), "needs 2");
    assert_says!(fleet.scratch.fail("alpine-kit cosign d.json --key stranger.key"), "belongs to no root");
    assert_says!(
        fleet.scratch.run("alpine-kit cosign d.json --key y.key").stdout,
        "has 2 of the 2 signatures"
    );
    fleet.cli("trust import d.json");

    // A terminal that joins now pins the quorum, and one that restarts remembers it.
    host.kill();
    let _restarted = fleet.host("a", "");
    fleet.join("b", "");
    let _newcomer = fleet.host("b", "");
    fleet.until_status("b", "trust", &json!(3));
    fleet.cli("trust rotate --root-key x.key --root-key z.key --new-root-key stranger.key");
    let release = fleet.push(&[&flat_policy(1.0)]);
    for name in ["a", "b"] {
        fleet.until_status(name, "trust", &json!(4));
        fleet.until_status(name, "release", &release);
    }
}

#[test]
fn a_root_must_be_able_to_sign() {
    let scratch = Scratch::default();
    scratch.run(TWO_OF_THREE);
    for (arguments, complaint) in [
        ("--threshold 0 x.pub", "from 1 to the number of keys"),
        ("--threshold 3 x.pub y.pub", "from 1 to the number of keys"),
        ("--threshold 2 x.pub x.pub", "listed twice"),
    ] {
        assert_says!(scratch.fail(&format!("alpine-kit root {arguments} --out no.json")), complaint);
    }
}

#[test]
fn a_stored_root_keeps_its_id_and_its_delegation_opens() {
    let read = |name| std::fs::read(repo("tests/fixtures/quorum").join(name)).unwrap();
    let quorum = Quorum::decode(&read("root.json")).unwrap();
    let trust = Trust::pinned(quorum.id(), 1).advance(&Envelope::decode(&read("delegation.json")).unwrap());
    assert_eq!(trust, Ok(Trust { version: 1, root: quorum.id(), release: None }));
}
