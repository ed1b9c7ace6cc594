//! Who speaks under a terminal's name: re-images, clones, forgeries, tokens and groups.

use alpine_protocol::{
    Epsilon,
    internal::{Received, Report, Status, StatusMessage},
};
use alpine_tests::{
    assert_says,
    fleet::{Broker, Fleet},
    inputs::flat_policy,
    until, until_some,
    wire::Peer,
};
use serde_json::json;

#[test]
fn a_reimaged_terminal_with_its_old_token_is_told_and_loses_nothing() {
    let Some(fleet) = Fleet::start(Broker::Mosquitto) else { return };
    let join = format!("alpine-host join {} --state a", fleet.token("a", true));
    fleet.scratch.run(&format!("{join}; {join}"));
    let mut host = fleet.host("a", "");
    fleet.launch(&["a"]);
    let mut network = Peer::new(fleet.port, "alpine/a/c");
    let task = fleet.cli("task launch --field x:0:100 --period 0s").json();
    let instruction = until_some("the task is overheard", || network.poll());
    fleet.until_status("a", "task", &task["id"]);
    fleet.report("a", &mut host, 5);
    host.kill();

    fleet.scratch.run("rm -r a");
    assert_says!(
        fleet.scratch.fail(&join),
        "not joined",
        "another device has used its token",
        "alpine-edge enrol"
    );
    assert_says!(fleet.until_health("a", "conflict"), "another device has used its token");
    assert_says!(fleet.events("conflict"), "the terminal `a`", "re-imaged");

    // Joined offline, it learns the same once it runs. It keeps what it draws for a task that it overhears.
    fleet.scratch.run(&format!("{join} --offline"));
    let mut host = fleet.host("a", "");
    host.until_says("the edge does not hear this device", 1);
    network.publish("alpine/a/c", instruction);
    host.until_says("task 2 is in force", 1);
    host.feed("50\n50\n50\n");
    assert_says!(host.finish().stderr, "has not confirmed 3 reports", "another device has used its token");
    assert_says!(
        fleet.scratch.run("alpine-host status --state a").stdout,
        "link        the edge does not hear"
    );
    assert_eq!(fleet.terminal("a")["reports"], 5);

    fleet.join("a", "");
    let _host = fleet.host("a", "");
    fleet.until_stored("a", 8);
    fleet.until_health("a", "ok");
}

#[test]
fn a_reimaged_terminal_without_a_key_has_its_reports_stored() {
    let Some(fleet) = Fleet::start(Broker::Mosquitto) else { return };
    let join = format!("alpine-host join {} --state a", fleet.token("a", false));
    fleet.cli("task launch --field x:0:100 --period 0s");
    for image in 1..=2 {
        fleet.scratch.run(&format!(
            "rm -rf a; {join}; sleep 1; seq 20 | alpine-host --state a --input - --columns x --field x:0:100"
        ));
        assert_eq!(fleet.terminal("a")["reports"], 20 * image);
    }
    assert_eq!(fleet.cli("task estimate 1").json()[0]["reports"], 40);
    assert_says!(fleet.until_health("a", "conflict"), "re-imaged or cloned");
}

#[test]
fn two_clones_of_one_disk_have_all_their_reports_stored() {
    let Some(fleet) = Fleet::start_secured("") else { return };
    let mut original = fleet.reporting("a");
    fleet.report("a", &mut original, 1);
    original.stop();
    fleet.scratch.run("cp -R a b");
    // With two outputs, half of their reports are the same in every byte.
    fleet.push(&[&flat_policy(1.0), &alpine_runtime::builtin::read("builtin:duchi".as_ref()).unwrap()]);
    let mut clones = ["a", "b"].map(|state| fleet.host(state, ""));
    clones.iter_mut().for_each(|clone| clone.until_says("release 1 is active", 1));
    clones.iter_mut().for_each(|clone| clone.feed(&"50\n".repeat(200)));
    clones[0].until_says("as when another client logs in under the same name", 1);
    assert!(clones.map(|clone| clone.finish().success) == [true; 2]);
    assert_eq!(fleet.cli("task estimate 1").json()[0]["reports"], 401);
    assert_says!(fleet.until_health("a", "conflict"), "re-imaged or cloned");
    assert_eq!(fleet.events("conflict").lines().count(), 1);
}

#[test]
fn nobody_else_can_report_or_speak_for_a_terminal_with_a_key() {
    let Some(fleet) = Fleet::start(Broker::Mosquitto) else { return };
    let mut statuses = Peer::new(fleet.port, "alpine/a/s");
    let mut reports = Peer::new(fleet.port, "alpine/+/r");
    let mut host = fleet.reporting("a");
    let is_status = |bytes: &Vec<u8>| {
        matches!(Received::decode(bytes).map(|received| received.message), Ok(StatusMessage::Status(_)))
    };
    let first_status = std::iter::from_fn(|| statuses.poll()).find(is_status).unwrap();
    fleet.join("b", "");
    fleet.report("a", &mut host, 1);
    let sealed = until_some("a report is overheard", || reports.poll());
    let unsealed = Report::of(7, 1, Epsilon::MIN, 0);
    assert_eq!(sealed.len(), Report::decode(&sealed).unwrap().encode().len() + 8);

    let mut altered = sealed.clone();
    altered[1] ^= 4;
    for (topic, payload) in [("a", unsealed.encode()), ("a", altered), ("b", sealed.clone()), ("a", sealed)] {
        reports.publish(&format!("alpine/{topic}/r"), payload);
    }
    reports.publish("alpine/a/s", first_status);
    reports.publish(
        "alpine/a/s",
        StatusMessage::Status(Status { faults: 99, ..Status::default() }.into()).encode(),
    );
    until("all are judged", || {
        let metrics = fleet.api.metrics().unwrap();
        metrics.contains(r#"reason="not authenticated"} 4"#)
            && metrics.contains("alpine_reports_duplicate_total 1")
    });
    let terminal = fleet.terminal("a");
    assert!(
        terminal["authenticated"] == true
            && terminal["status"]["task"] == 1
            && terminal["status"]["faults"] == 0
    );
    assert_eq!(fleet.all("/reports").len(), 1);
    assert!(!host.log().contains("does not hear"));
}

#[test]
fn a_token_expires_or_is_replaced_and_keys_can_be_required() {
    let fleet = Fleet::start_with(Broker::Embedded, "--require-keys").unwrap();
    let join = |token: &str| format!("alpine-host join {token} --state a");
    let expired = fleet.token("a --expires 0s", true);
    until("it has expired", || fleet.until_health("a", "new").contains("expired"));
    assert_says!(fleet.scratch.fail(&join(&expired)), "its token has expired");
    let replaced = fleet.token("a --expires 1h", true);
    let keyless = fleet.token("a", false);
    assert_says!(fleet.scratch.fail(&join(&replaced)), "a newer token has replaced");
    assert!(!fleet.scratch.path("a/membership.json").exists());
    fleet.scratch.run(&join(&keyless));
    fleet.host("a", "").until_says("it has no key", 1);

    let token = fleet.token("a --expires 1h", true);
    assert_says!(fleet.scratch.run(&format!("echo {token} | {}", join("-"))).stderr, "the edge has accepted");
    assert_says!(fleet.until_health("a", "new"), "has joined");
    assert_eq!(fleet.scratch.run("stat -c %a a/{membership,device}.json").stdout, "600\n600\n");
    assert!(!fleet.scratch.run("alpine-host status --json --state a").stdout.contains("secret"));
}

#[test]
fn enrolling_again_keeps_the_group_and_the_label_and_a_new_group_is_said_to_be_one() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    fleet.cli("enrol a --group kitchens --label 'flat 3'");
    assert_eq!(fleet.cli("enrol a").stderr, "");
    let terminal = fleet.terminal("a");
    assert!(terminal["group"] == "kitchens" && terminal["label"] == "flat 3");
    for (command, typo) in [
        ("enrol b --group", "kitchen"),
        ("task launch --field x:0:1 --group", "Kitchens"),
        ("terminal list --group", "kitchns"),
    ] {
        let warning = fleet.cli(&format!("{command} {typo}")).stderr;
        assert_says!(warning, &format!("the group `{typo}` is a new one; did you mean"));
    }
    assert_says!(fleet.events("group"), "the group `kitchen` is a new one; did you mean `kitchens`?");
    assert_says!(fleet.refused("group show --group kitchenz"), "did you mean");
    assert_eq!(fleet.cli("terminal label a ''").json()["label"], "");
}

#[test]
fn a_moved_terminal_serves_its_new_group_though_that_has_lower_numbers() {
    for has_key in [true, false] {
        let fleet = Fleet::start(Broker::Embedded).unwrap();
        fleet.scratch.run(&format!("alpine-host join {} --state a", fleet.token("a", has_key)));
        fleet.scratch.write("policy.wasm", flat_policy(1.0));
        fleet.cli("task launch --field other:0:1 --field x:0:100 --period 0s --group lab");
        fleet.cli("release push policy.wasm --sign --group lab");
        let mut host = fleet.host("a", "");
        fleet.launch(&["a"]);
        fleet.until_status("a", "release", &fleet.push(&[&flat_policy(2.0)]));
        fleet.cli("group prefer --alpha 1 --beta 1");
        fleet.until_status("a", "feedback", &json!(1));

        let mut serves = |command: &str, task: u32, field: u32, epsilon: f64| {
            let before = fleet.terminal("a")["status"].take();
            fleet.cli(command);
            until("it has its new group's instructions", || {
                let status = fleet.terminal("a")["status"].take();
                ["task", "release", "feedback"].iter().all(|key| status[key] != before[key])
            });
            let report = fleet.report("a", &mut host, 1);
            assert!(
                report["task"] == task && report["outputs"][0][0] == field && report["epsilon"] == epsilon
            );
            fleet.until_health("a", "ok");
        };
        serves("terminal move a lab", 1, 1, 1.0);
        serves("enrol a --group default", 2, 0, 2.0);
        assert_eq!(fleet.cli("task estimate 1").json()[0]["reports"], 1);
        assert_eq!(fleet.cli("task list").lines().len(), 2);
    }
}
