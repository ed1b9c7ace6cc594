//! An edge that is restored from a backup needs no further step to be safe.

use alpine_protocol::Name;
use alpine_server::internal::{
    fleet::{self, Setup, roster::Enrolling, tasks::NewTask},
    records::Act,
    store::{Location, Store},
};
use alpine_tests::{
    assert_says,
    fleet::{Broker, Fleet},
    inputs::flat_policy,
    postgres::empty_database,
    process::{Process, Scratch},
    until,
};
use serde_json::{Value, json};

/// The humidity is always 90, and the temperature 10.
fn host(fleet: &Fleet, state: &str) -> Process {
    let fields = "--columns temperature,humidity --field temperature:0:50 --field humidity:0:100";
    fleet.scratch.start(&format!("alpine-host --config host.toml --state {state} --input - {fields}"))
}

/// Waits until a terminal knows its task or its release by a number of at least `least`.
#[track_caller]
fn until_number_reaches(fleet: &Fleet, name: &str, kind: &str, least: u64) {
    until(&format!("{name} has the present {kind}"), || {
        fleet.terminal(name)["status"][kind].as_u64() >= Some(least)
    });
}

/// Kills the edge, and stops a host once `count` reports are in the spool of its folder `state`.
fn leave_spooled(fleet: &mut Fleet, mut running: Process, state: &str, count: usize) {
    fleet.edge.kill();
    running.feed(&"10,90\n".repeat(count));
    until("the reports are spooled", || {
        fleet.scratch.read(&format!("{state}/spool")).len() >= 15 + count * 16
    });
    running.stop();
}

fn copy_the_disk(fleet: &mut Fleet) {
    fleet.edge.kill();
    fleet.scratch.run("cp -R edge kept");
    fleet.restart_edge();
}

fn launch(fleet: &Fleet, field: &str) -> Value {
    fleet.cli(&format!("task launch --field {field} --period 0s")).json()["id"].take()
}

/// After the backup the terminal gets a task and a release, and spools reports under them while the edge is
/// down. It is still away when the restored edge launches another task.
fn the_lost_task_is_not_taken_for_the_next(
    mut fleet: Fleet,
    has_key: bool,
    back_up: impl Fn(&mut Fleet),
    restore: impl Fn(&mut Fleet),
) {
    fleet.scratch.run(&format!("alpine-host join {} --state a", fleet.token("a", has_key)));
    let running = host(&fleet, "a");
    fleet.until_status("a", "task", &launch(&fleet, "temperature:0:50"));
    back_up(&mut fleet);
    fleet.until_status("a", "task", &launch(&fleet, "humidity:0:100"));
    fleet.until_status("a", "release", &fleet.push(&[&flat_policy(4.0)]));
    leave_spooled(&mut fleet, running, "a", 300);

    restore(&mut fleet);
    let task = launch(&fleet, "temperature:0:50");
    fleet.push(&[&flat_policy(5.0)]);
    let mut running = host(&fleet, "a");
    fleet.until_stored("a", 300);
    running.until_says("is in force", 2);
    running.until_says("is active", 2);
    running.feed(&"10,90\n".repeat(1000));
    assert!(running.finish().success);

    let estimate = &fleet.cli(&format!("task estimate {task}")).json()[0];
    assert!(
        estimate["reports"] == 1000 && (estimate["mean"].as_f64().unwrap() - 10.0).abs() < 3.0,
        "{estimate}"
    );
    let reports = fleet.all("/reports");
    assert!(reports[..300].iter().all(|report| report["task"] == 0));
    assert!(reports[300..].iter().all(|report| report["task"] == task && report["epsilon"] == 5.0));
    assert_says!(
        fleet.events("restored"),
        "has task 2 from after the backup",
        "has release 1 from after the backup"
    );
}

#[test]
fn from_a_backup() {
    let Some(fleet) = Fleet::start_secured("") else { return };
    the_lost_task_is_not_taken_for_the_next(
        fleet,
        true,
        |fleet| fleet.back_up("kept"),
        |fleet| fleet.restore("kept"),
    );
}

#[test]
fn from_a_copy_of_the_disk_that_the_edge_knows_nothing_of() {
    for has_key in [true, false] {
        let Some(fleet) = Fleet::start(Broker::Mosquitto) else { return };
        the_lost_task_is_not_taken_for_the_next(fleet, has_key, copy_the_disk, |fleet| fleet.restore("kept"));
    }
}

#[test]
fn the_numbers_that_follow_a_lost_one_are_not_used_since_a_clone_may_hold_them() {
    let Some(mut fleet) = Fleet::start(Broker::Mosquitto) else { return };
    let catch_up = |fleet: &Fleet, state: &str, field: &str, epsilon: f32| {
        let running = host(fleet, state);
        fleet.until_status("a", "task", &launch(fleet, field));
        fleet.until_status("a", "release", &fleet.push(&[&flat_policy(epsilon)]));
        running
    };
    fleet.join("a", "");
    catch_up(&fleet, "a", "temperature:0:50", 1.0).stop();
    copy_the_disk(&mut fleet);
    catch_up(&fleet, "a", "humidity:0:100", 2.0).stop();
    fleet.scratch.run("cp -R a clone");
    let clone = catch_up(&fleet, "clone", "humidity:0:100", 3.0);
    leave_spooled(&mut fleet, clone, "clone", 20);

    fleet.restore("kept");
    let mut original = host(&fleet, "a");
    until_number_reaches(&fleet, "a", "task", 3);
    until_number_reaches(&fleet, "a", "release", 3);
    original.feed("10,90\n");
    assert!(original.finish().success);
    let _clone = host(&fleet, "clone");
    fleet.until_stored("a", 21);
    assert_eq!(fleet.cli("task estimate 1").json()[0]["reports"], 1);
    assert!(fleet.all("/releases").iter().all(|release| release["id"] != 3));
}

#[test]
fn from_a_dump_of_postgresql() {
    let Some(database) = empty_database("restores") else { return };
    let Some(fleet) = Fleet::start_with(Broker::Mosquitto, &format!("--database {database}")) else { return };
    let restore = |fleet: &mut Fleet| {
        fleet
            .scratch
            .run(&format!("pg_restore --dbname {} kept/edge.dump", empty_database("restores").unwrap()));
        fleet.restart_edge();
        assert_says!(fleet.events("restored"), "restored from the backup of");
    };
    the_lost_task_is_not_taken_for_the_next(fleet, true, |fleet| fleet.back_up("kept"), restore);
}

#[test]
fn a_database_that_is_restored_under_a_running_edge_is_noticed() {
    let Some(database) = empty_database("underfoot") else { return };
    let Some(fleet) = Fleet::start_with(Broker::Mosquitto, &format!("--database {database}")) else { return };
    fleet.join("a", "");
    let mut running = host(&fleet, "a");
    fleet.until_status("a", "task", &launch(&fleet, "temperature:0:50"));
    fleet.scratch.run(&format!("pg_dump --format custom --file kept {database}"));
    fleet.until_status("a", "task", &launch(&fleet, "humidity:0:100"));
    fleet.scratch.run(&format!("pg_restore --clean --single-transaction --dbname {database} kept"));
    until("it is noticed", || fleet.edge.log().contains("has gone back to an earlier state"));
    let task = launch(&fleet, "temperature:0:50");
    // It is task 2 again, sent under a higher number, unless the edge has heard of the lost one first.
    until_number_reaches(&fleet, "a", "task", task.as_u64().unwrap().max(3));
    running.feed("10,90\n");
    fleet.until_stored("a", 1);
    assert_eq!(fleet.all("/reports")[0]["task"], task);
}

#[test]
fn a_change_that_comes_before_the_restore_is_noticed_does_not_hide_it() {
    let Some(database) = empty_database("hidden") else { return };
    let scratch = Scratch::default();
    let store = Store::open(Location::Postgres(database.clone())).unwrap();
    let act = &Act::now();
    // With no service around it, nothing looks at the database between the restore and the change.
    let fleet =
        fleet::Fleet::open(store.into(), Setup { data: scratch.path(""), ..Setup::default() }, act).unwrap();
    let launch = |field: &str| fleet.tasks.launch(act, NewTask::of(vec![field.parse().unwrap()])).unwrap().id;
    let name: Name = "a".parse().unwrap();
    let terminals = Enrolling { names: vec![name.clone()], group: None, label: "".into(), expires: None };
    fleet.roster.invite(act, &terminals).unwrap();
    let kept = launch("temperature:0:50");
    scratch.run(&format!("pg_dump --format custom --file kept {database}"));
    let lost = launch("humidity:0:100");
    scratch.run(&format!("pg_restore --clean --single-transaction --dbname {database} kept"));

    assert_eq!(launch("temperature:0:50"), lost);
    let terminal = fleet.queries.terminal(&name).unwrap().unwrap();
    assert_eq!(terminal.identity.lineage.doubt().map(|doubt| doubt.ceiling.task), Some(kept));
    assert_eq!(
        fleet.view().groups[&Name::default_group()].task.as_ref().unwrap().fields[0].name(),
        "temperature"
    );
}

#[test]
fn what_a_restore_cannot_mend_is_told_to_both_sides() {
    let Some(mut fleet) = Fleet::start(Broker::Mosquitto) else { return };
    fleet.scratch.run("mv edge/root.key .");
    let mut early = fleet.reporting("a");
    fleet.back_up("kept");
    fleet.join("late", "");
    let mut late = fleet.host("late", "");
    fleet.launch(&["a", "late"]);
    late.stop();
    (0..2).for_each(|_| drop(fleet.cli("trust rotate --root-key root.key")));
    fleet.until_status("a", "trust", &json!(3));

    fleet.restore("kept");
    assert_says!(fleet.until_health("a", "out-of-step"), "delegation 3", "trust rotate");
    late = fleet.host("late", "");
    late.until_says("was enrolled after the backup", 1);
    assert_says!(fleet.events("conflict"), "a device that calls itself `late` is not heard");

    assert_eq!(fleet.cli("trust rotate --root-key root.key").json()["trust"]["version"], 4);
    late.stop();
    fleet.join("late", "");
    late = fleet.host("late", "");
    for (name, host) in [("a", &mut early), ("late", &mut late)] {
        until_number_reaches(&fleet, name, "task", 3);
        assert_eq!(fleet.report(name, host, 1)["task"], 1);
    }
    assert!(early.finish().success && late.finish().success);
}
