//! No one clock is believed: not a terminal's, and not the edge's.

use std::collections::BTreeMap;

use alpine_privacy::unix_time;
use alpine_tests::{
    assert_says,
    clock::Clock,
    fleet::{Broker, Fleet},
    inputs::{DAY, MONDAY, hourly},
    process::Process,
    sums::Helper,
    until,
};
use rand::{Rng, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use serde_json::{Value, json};

use crate::{outlets::Hook, studies::replay};

const YEAR: i64 = 365 * DAY;

/// The reports that count in the five minutes around now.
fn recent(fleet: &Fleet) -> Value {
    let now = unix_time();
    fleet.cli(&format!("task estimate 1 --from {} --to {}", now - 240, now + 60)).json()[0]["reports"].clone()
}

fn gauge(fleet: &Fleet, name: &str) -> Option<f64> {
    fleet.api.metrics().unwrap().lines().find(|line| line.starts_with(name))?.rsplit(' ').next()?.parse().ok()
}

fn under(clock: &Clock, fleet: &Fleet, name: &str, flags: &str) -> Process {
    let host = format!(
        "alpine-host --config host.toml --state {name} --input - --columns x --field x:0:100 {flags}"
    );
    let mut host = fleet.scratch.start(&format!("{} {host}", clock.wrapper));
    host.until_says("connected to the broker", 1);
    host
}

#[test]
fn a_terminal_whose_clock_is_fast_is_named_and_does_not_speak_for_the_fleet() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    let Some(clock) = Clock::new(&fleet.scratch, "fast", 7200) else { return };
    fleet.cli("task launch --field x:0:100 --period 0s");
    let rows = format!("time,x\n{}", format!("{},20\n", unix_time() - 7200).repeat(5));
    ["a", "b", "c"].iter().for_each(|name| replay(&fleet, name, &rows, "--field x:0:100"));
    fleet.join("fast", "");
    let mut host = under(&clock, &fleet, "fast", "");
    fleet.until_status("fast", "task", &json!(1));
    fleet.report("fast", &mut host, 5);
    assert_says!(fleet.until_health("fast", "out-of-step"), "120 minutes ahead of the edge's");
    assert_eq!(recent(&fleet), 5);
    assert_eq!(gauge(&fleet, "alpine_estimate_terminals"), Some(3.0));
}

#[test]
fn one_terminals_absurd_times_leave_a_series_to_the_others() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    fleet.cli("task launch --field x:0:100 --period 0s");
    ["a", "b"].iter().for_each(|name| replay(&fleet, name, &hourly(0..48, |_| 50.0), "--field x:0:100"));
    replay(&fleet, "absurd", &hourly(-200_000..-199_998, |_| 50.0), "--field x:0:100");
    let series = fleet.cli("task estimate 1 --by hour --empty");
    assert_says!(series.stderr, "each day is only one terminal's");
    assert_eq!(series.json()[0]["series"][0]["start"], MONDAY);
}

#[test]
fn nothing_stays_wrong_after_the_edge_was_a_year_ahead() {
    for is_restarted in [false, true] {
        let hook = Hook::start();
        let mut fleet =
            Fleet::start_with(Broker::Embedded, &format!("--retention 90d --webhook {}", hook.url)).unwrap();
        let Some(clock) = Clock::new(&fleet.scratch, "edge", 0) else { return };
        fleet.wrapper.clone_from(&clock.wrapper);
        fleet.restart_edge();
        let set = |fleet: &mut Fleet, seconds| {
            clock.set(seconds);
            if is_restarted {
                fleet.restart_edge();
            }
        };
        let mut host = fleet.reporting("a");
        fleet.report("a", &mut host, 100);
        assert_eq!(recent(&fleet), 100);

        set(&mut fleet, YEAR);
        fleet.report("a", &mut host, 1);
        host.kill();
        fleet.cli("release push builtin:a10-b10 --hold; alpine-edge release halt 1 --data edge");
        until("the webhook is called", || hook.taken().len() == 1);
        fleet.cli("release push builtin:a10-b10 --soak 5s --timeout 1s");
        if !is_restarted {
            assert_says!(
                fleet.until_event("clock", &Value::Null)["message"].as_str().unwrap(),
                "ahead of",
                "does not go by it"
            );
        }

        set(&mut fleet, 0);
        until("the trial ends, and the webhook hears of it", || hook.taken().len() == 2);
        assert_eq!((fleet.all("/reports").len(), recent(&fleet)), (101, json!(101)));
        assert_ne!(fleet.terminal("a")["health"]["state"], "ok");
        let now = unix_time();
        let later = format!("task estimate 1 --from {} --to {}", now + 60, now + 120);
        assert_eq!(fleet.cli(&later).json(), json!([]), "minutes are still told apart");
    }
}

#[test]
fn an_edge_that_is_a_day_behind_is_put_right_by_its_terminals() {
    let mut fleet = Fleet::start(Broker::Embedded).unwrap();
    let Some(clock) = Clock::new(&fleet.scratch, "edge", -DAY) else { return };
    fleet.wrapper = clock.wrapper;
    fleet.restart_edge();
    fleet.cli("task launch --field x:0:100 --period 0s");
    let start = |name| {
        fleet.join(name, "");
        let mut host = fleet.host(name, "");
        fleet.until_status(name, "task", &json!(1));
        fleet.report(name, &mut host, 10);
        host
    };
    let _first = ["a", "b"].map(start);
    assert_eq!(
        (recent(&fleet), fleet.cli("task estimate 1").json()[0]["reports"].take()),
        (Value::Null, json!(20))
    );
    let _others = ["c", "d"].map(start);
    until("all count today", || recent(&fleet) == 40);
    assert_eq!(fleet.cli("task estimate 1").json()[0]["reports"], 40);
    assert_says!(fleet.events("clock"), "1440 minutes behind most terminals", "are moved to the right one");
    fleet.until_health("a", "ok");
    assert_eq!(gauge(&fleet, "alpine_clock_agrees"), Some(0.0));
}

/// Four terminals report to a local task, with a clock each. Another replays days for a secure one.
#[test]
fn a_soak_of_stepping_clocks_lost_files_and_a_failing_helper_loses_and_misfiles_nothing() {
    let Some(mut fleet) = Fleet::start_with(Broker::Mosquitto, "--retention 90d") else { return };
    let names = ["edge", "a", "b", "c", "d"];
    let Some(clocks) =
        names.iter().map(|name| Clock::new(&fleet.scratch, name, 0)).collect::<Option<Vec<_>>>()
    else {
        return;
    };
    fleet.wrapper.clone_from(&clocks[0].wrapper);
    fleet.restart_edge();
    let mut helper = Helper::start(&fleet.scratch, "helper", "");
    fleet.cli("task launch --field x:0:100 --period 0s");
    helper.launch(&fleet, "--group secure --field x:0:100 --slot 1h --budget 120/day");
    fleet.scratch.run(&format!("{} --state s", fleet.cli("enrol s --group secure").stdout.trim()));
    let start = |(name, clock): (&&str, &Clock)| {
        fleet.join(name, "");
        let host = under(clock, &fleet, name, "");
        fleet.until_status(name, "task", &json!(1));
        host
    };
    let mut hosts: Vec<_> = names.iter().zip(&clocks).skip(1).map(start).collect();

    let (rng, began) = (&mut StdRng::seed_from_u64(1), unix_time());
    let (mut done, mut days) = (BTreeMap::<_, u32>::new(), 0);
    for round in 1..=40 {
        let (step, operation) = (*[YEAR, DAY, -DAY, -YEAR].choose(rng).unwrap(), rng.random_range(0..5));
        match operation {
            0 => clocks[0].set(step),
            1 => clocks[rng.random_range(1..names.len())].set(step),
            2 => {
                fleet.edge.kill();
                fleet.scratch.run(
                    "mv edge/edge.sqlite kept; cp edge/edge.sqlite-wal kept-wal; rm -f edge/edge.sqlite-*",
                );
                assert_says!(
                    fleet.scratch.fail(
                        "alpine-edge serve --data edge --listen 127.0.0.1:0 --broker-listen 127.0.0.1:0"
                    ),
                    "missing or empty"
                );
                fleet
                    .scratch
                    .run("rm edge/edge.sqlite*; mv kept edge/edge.sqlite; mv kept-wal edge/edge.sqlite-wal");
                fleet.restart_edge();
            }
            3 => helper.process.kill(),
            _ => helper.restart(&fleet.scratch, ""),
        }
        *done.entry(operation).or_default() += 1;
        if operation >= 3 {
            fleet.scratch.write("x.csv", hourly(24 * days..24 * (days + 1), |_| 50.0));
            fleet.scratch.run("alpine-host --state s --input x.csv --time-column time --field x:0:100 --helper-key helper.pub --budget 120/day");
            days += 1;
        }
        hosts.iter_mut().for_each(|host| host.feed("50\n50\n"));
        names[1..].iter().for_each(|name| fleet.until_stored(name, 2 * round));
        clocks.iter().for_each(|clock| clock.set(0));
    }
    assert_eq!(done.len(), 5);

    helper.restart(&fleet.scratch, "");
    fleet.cli("task collect 2");
    let sums = fleet.cli("task estimate 2").json()[0].take();
    assert_eq!(sums["reports"], 24 * days);
    // Each hour's sum has a standard deviation of 42.
    let hours = 24.0 * days as f64;
    assert!((sums["total"].as_f64().unwrap() - 50.0 * hours).abs() < 6.0 * 42.0 * hours.sqrt(), "{sums}");
    let meanwhile = format!("task estimate 1 --from {} --to {}", began - 60, unix_time() + 60);
    assert_eq!(fleet.cli(&meanwhile).json()[0]["reports"], 4 * 2 * 40);
}
