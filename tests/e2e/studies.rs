//! A study's questions, from real hosts to answers. Their noise is never seeded, so each bound is one that noise
//! passes less than once in a million runs.

use alpine_tests::{
    assert_says,
    fleet::{Broker, Fleet},
    homes,
    inputs::{DAY, MONDAY, hourly},
    process::Scratch,
    sums::{Senders, offers, window_of_reports},
};
use rayon::prelude::*;
use serde_json::{Value, json};

use crate::secure_sums::{NO_NOISE, fleet_and_helper};

/// An interval is two standard errors wide on each side, so this is five of them.
#[track_caller]
fn assert_near(found: &Value, interval: &Value, truth: f64) {
    let [value, low, high] = [found, &interval[0], &interval[1]].map(|number| number.as_f64().unwrap());
    assert!(
        (value - truth).abs() <= 2.5 * (high - value).max(value - low),
        "{value} in {interval} for {truth}"
    );
}

/// Has a terminal replay a table with every hour reported, at the most ε that the policy gives.
pub(crate) fn replay(fleet: &Fleet, name: &str, table: &str, flags: &str) {
    fleet.join(name, "");
    fleet.scratch.write(&format!("{name}.csv"), table);
    fleet.scratch.run(&format!(
        "alpine-host --config host.toml --state {name} --input {name}.csv --time-column time {flags}"
    ));
}

/// Six homes for two weeks. Two use 40 more at night, and from the second week on 20 less all day.
pub(crate) fn small_trial() -> Fleet {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    fleet.cli("release push builtin:best-mechanism --canaries 0");
    fleet.cli("task launch --field x:0:100 --slot 1h --time-zone Europe/Zurich --unit x=W");
    for home in 0..6 {
        let use_at = |hour: i64| {
            if home < 2 {
                30.0 + 40.0 * f64::from((hour + 3) % 24 < 8) - 20.0 * f64::from(hour >= 167)
            } else {
                30.0
            }
        };
        replay(&fleet, &format!("h{home}"), &hourly(-1..335, use_at), "--field x:0:100 --slot 1h");
    }
    fleet.scratch.write("tags.csv", "terminal;pump;feeder\nh0;yes;a\nh1;yes;b\nh2;;a\n");
    assert_eq!(fleet.cli("terminal tags --import tags.csv").json()["terminals"], 3);
    fleet
}

#[test]
fn stored_reports_are_filtered_broken_down_and_compared() {
    let fleet = small_trial();
    let ask = |flags: &str| fleet.cli(&format!("task estimate 1 {flags}")).json();
    let near = |flags: &str, key: &str, truth: f64, within: f64| {
        let found = ask(flags)[0][key].as_f64().unwrap();
        assert!((found - truth).abs() < within, "{flags}: {key} is {found}");
    };
    // One report has a standard deviation under 20, and the smallest side has 112.
    near("--compare pump=yes --hours 22-06 --to 2018-11-05", "difference", 40.0, 12.0);
    near("--compare pump=yes --hours 06-22 --to 2018-11-05T00:00:00+01:00", "difference", 0.0, 9.0);
    near("--compare pump=yes --compare-times after=2018-11-05", "difference", -20.0, 10.0);
    near("--where pump=yes --to 2018-11-05 --above 50", "share_above", 1.0 / 3.0, 0.2);
    near("--where pump= --from 2018-11-05 --to 2018-11-12", "total", 4.0 * 168.0 * 30.0, 2600.0);
    let counts = |flags: &str| {
        Vec::from_iter(
            ask(flags).as_array().unwrap().iter().map(|field| json!([field["cohort"], field["reports"]])),
        )
    };
    assert_eq!(
        json!(counts("--per feeder --weekdays sat,sun")),
        json!([["feeder=a", 192], ["feeder=b", 96], ["feeder=", 288]])
    );

    assert_eq!(
        fleet.cli("terminal tag h5 pump=yes --from 2018-11-10 --time-zone Europe/Zurich").json()["tags"],
        json!({"pump": "yes"})
    );
    let weeks = ask("--where pump=yes --by week --to 2018-11-26 --empty")[0].take();
    let monday = |week: i64| MONDAY - 3600 + 7 * DAY * week;
    assert_eq!(
        json!([weeks["unit"], weeks["series"][1]["start"], weeks["series"][1]["reports"], weeks["empty"]]),
        json!(["W", monday(1), 384, [monday(2), monday(3)]])
    );
    assert_says!(
        fleet.cli("task estimate 1 --by month --empty --to 2019-01-01 --csv").stdout,
        "2018-11-01T00:00:00+01:00,",
        "2018-12-01T00:00:00+01:00,,,,0,0\n"
    );

    assert_says!(fleet.refused("task estimate 1 --where pump=ja"), "its values are: yes");
    assert_says!(fleet.refused("task estimate 1 --compare pumps=yes"), "did you mean");
    assert_says!(fleet.refused("task estimate 1 --above 100"), "inside the range");
    fleet.scratch.write("serial.csv", "terminal,from,pump\nh3,43435,yes\n");
    assert_says!(fleet.refused("terminal tags --import serial.csv"), "before 1980");
    fleet.scratch.write("bad.csv", "terminal,pump\nh3,yes\nnobody,yes\n");
    assert_says!(
        fleet.refused("terminal tags --import bad.csv"),
        "nothing of bad.csv is imported",
        "`nobody`"
    );
    assert_eq!(fleet.cli("terminal tags").json()["pump"], json!({"yes": 3}));

    let piped = fleet.cli("reports --task 1 | alpine-edge estimate --field x:0:100 --json").json();
    assert!(
        (piped["mean"].as_f64().unwrap() - ask("")[0]["mean"].as_f64().unwrap()).abs() < 1e-9
            && piped["terminals"] == 6
    );
    assert_says!(
        fleet.cli("task method 1").stdout,
        "`x:0:100` in `W`",
        "from release 1, SHA-256",
        "6 terminals have reported",
        "rests on 2016 reports",
        "cut off at the top",
        "## Estimator"
    );
}

#[test]
fn a_secure_task_answers_for_the_cohorts_and_thresholds_of_its_launch_and_no_others() {
    let (fleet, helper) = fleet_and_helper();
    let mut senders = Senders::enrol(&fleet, 5, 1);
    let flags = format!("--field x:0:255 {NO_NOISE} --threshold x=90 --cohort pump=air --cohort pump=ground");
    ["t0 pump=air", "t1 pump=air"].iter().for_each(|tag| _ = fleet.cli(&format!("terminal tag {tag}")));
    assert_says!(
        fleet.scratch.fail(&helper.launching(&fleet, &flags)),
        "no terminal has the tag pump=ground"
    );
    fleet.cli("terminal tag t2 pump=ground");
    let task = helper.launch(&fleet, &flags);
    let of_home = |home: usize| {
        let values: Vec<_> = (0..24)
            .map(|hour| Some([60.0, 80.0, 50.0, 10.0, 30.0][home] + 20.0 * f64::from(hour < 6 && home < 2)))
            .collect();
        window_of_reports(task.id, &offers(&task), 0, MONDAY, &values)
    };
    senders.send(&fleet, senders.seal(of_home));
    assert_eq!(fleet.cli(&format!("task collect {}", task.id)).json()["closed"], 3 * 49);

    let ask = |flags: &str, key: &str| {
        let all = fleet.cli(&format!("task estimate {} {flags}", task.id)).json();
        Vec::from_iter(
            all.as_array().unwrap().iter().map(|field| (field[key].as_f64().unwrap() * 1e3).round() / 1e3),
        )
    };
    assert_eq!(
        [ask("", "mean"), ask("", "terminals"), ask("--per pump", "mean")],
        [vec![48.0], vec![5.0], vec![20.0, 75.0, 50.0]]
    );
    assert_eq!(
        [
            ask("--compare pump=air --hours 0-6", "difference"),
            ask("--compare pump=air --compare-times hours=0-6", "difference")
        ],
        [[60.0], [20.0]]
    );
    assert_eq!(
        [ask("--where pump=air --above 90", "share_above"), ask("--below 90", "share_below")],
        [[0.125], [0.95]]
    );
    for (flags, cause) in [
        ("--where feeder=a", "no cohort \"feeder=a\""),
        ("--per feeder", "pump=air, pump=ground"),
        ("--above 50", "no threshold 50"),
    ] {
        assert_says!(fleet.refused(&format!("task estimate {} {flags}", task.id)), cause);
    }
    // A later tag moves no report, and the helper has released each sum once.
    fleet.cli("terminal tag t4 pump=air");
    assert_eq!((ask("--where pump=air", "mean"), helper.log(&fleet.scratch).len()), (vec![75.0], 3 * 49));
    assert_says!(
        fleet.cli(&format!("task method {}", task.id)).stdout,
        "collude",
        "`x` above 90",
        "`pump=ground`"
    );
}

/// Twelve terminals, which are in the middle cell and read 80 for three hours, and in one to the north with 20 for the fourth.
pub(crate) fn commuters() -> Fleet {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    fleet.cli("release push builtin:best-mechanism --canaries 0");
    fleet.cli("task launch --field at:h3:47.37,8.54:7:1 --field x:0:100 --slot 1h");
    let row = |hour: i64| {
        format!("{},{}\n", MONDAY + 3600 * hour, if hour % 4 < 3 { "47.37,8.54,80" } else { "47.39,8.54,20" })
    };
    let table = format!("time,lat,lon,x\n{}", (0..480).map(row).collect::<String>());
    (0..12).for_each(|home| {
        replay(
            &fleet,
            &format!("h{home}"),
            &table,
            "--field at:h3:47,8:8:0 --from at=lat,lon --field x:0:100",
        )
    });
    fleet
}

#[test]
fn a_map_has_where_terminals_are_and_a_mean_for_each_cell() {
    let fleet = commuters();
    let map = fleet.cli("task map 1 --mean-of x").json();
    let mut cells = map["features"].as_array().unwrap().clone();
    cells.sort_by(|a, b| {
        b["properties"]["share"].as_f64().partial_cmp(&a["properties"]["share"].as_f64()).unwrap()
    });
    assert_eq!(
        json!([map["type"], cells.len(), cells[0]["type"], cells[0]["geometry"]["type"]]),
        json!(["FeatureCollection", 7, "Feature", "Polygon"])
    );
    for (cell, share, mean, latitude) in [(&cells[0], 0.75, 80.0, 47.37), (&cells[1], 0.25, 20.0, 47.39)] {
        assert_near(&cell["properties"]["share"], &cell["properties"]["share_interval"], share);
        assert!((cell["properties"]["mean"].as_f64().unwrap() - mean).abs() < 20.0, "{cell}");
        let corners = cell["geometry"]["coordinates"][0].as_array().unwrap();
        assert!(corners.iter().all(|corner| (corner[1].as_f64().unwrap() - latitude).abs() < 0.03
            && (corner[0].as_f64().unwrap() - 8.54).abs() < 0.05));
    }
    assert_says!(fleet.refused("task map 1 --mean-of at"), "no number");
    assert_says!(fleet.refused("task map 1 --field x"), "no such place");
}

#[test]
fn the_notebook_does_a_whole_trial_on_120_real_homes() {
    let Some(scratch) = Scratch::with_data() else { return };
    let has_jupyter =
        scratch.try_run("python3 -c 'import pandas, nbclient, ipykernel'").success.then_some(());
    let Some(()) = alpine_tests::needs("Python with pandas, nbclient and ipykernel", has_jupyter) else {
        return;
    };
    let swiss = homes::swiss(&scratch);
    let port = alpine_tests::free_port();
    let fleet = Fleet::around(scratch, None, port, format!("--broker-listen 127.0.0.1:{port}"));
    fleet.cli("release push builtin:best-mechanism --canaries 0");
    fleet.cli("task launch --field power:0:10000 --slot 1h --unit power=W --time-zone Europe/Zurich");
    let run = |home: usize| {
        let rows = swiss[home]
            .iter()
            .zip(0..)
            .map(|(watts, quarter)| format!("{},{watts}\n", MONDAY + 900 * quarter));
        replay(
            &fleet,
            &format!("h{home:03}"),
            &format!("time,power\n{}", rows.collect::<String>()),
            "--field power:0:10000 --budget 4/day",
        );
    };
    run(0);
    rayon::ThreadPoolBuilder::new()
        .num_threads(6)
        .build()
        .unwrap()
        .install(|| (1..120).into_par_iter().for_each(run));
    let notebook = "python3 -B repo/tests/notebook.py repo/python/trial.ipynb night evening week";
    let found = fleet.scratch.run(&format!("ALPINE_DATA=$PWD/edge METERS=$PWD/data/swiss_homes/power.csv.gz PYTHONPATH=$PWD/repo/python {notebook}")).json();

    // Each home's clamped hours, of those that are wanted by their local count from Monday's midnight.
    let hours = |home: usize, is_wanted: fn(usize) -> bool| {
        let all = swiss[home].chunks(4).zip(1..).filter(move |&(_, hour)| is_wanted(hour));
        all.map(|(quarters, _)| quarters.iter().sum::<f64>() / 4.0)
    };
    let at_night = |home| hours(home, |hour| (hour + 2) % 24 < 8);
    let mut homes: Vec<usize> = (0..120).collect();
    homes.sort_by(|&a, &b| at_night(b).sum::<f64>().total_cmp(&at_night(a).sum()));
    let clamped = |watts: f64| watts.min(10_000.0);
    let mean = |homes: &[usize]| {
        homes.iter().flat_map(|&home| at_night(home)).map(clamped).sum::<f64>()
            / (homes.len() * 8 * 49) as f64
    };
    let high = (0..120)
        .flat_map(|home| hours(home, |hour| (17..22).contains(&(hour % 24))))
        .filter(|&watts| watts > 3000.0)
        .count();
    let total = (0..120).flat_map(|home| hours(home, |hour| hour / 168 == 1)).map(clamped).sum();
    for (frame, key, truth) in [
        ("night", "difference", mean(&homes[..40]) - mean(&homes[40..])),
        ("evening", "share_above", high as f64 / (120 * 5 * 49) as f64),
        ("week", "total", total),
    ] {
        let interval = json!([found[frame][format!("{key}_low")], found[frame][format!("{key}_high")]]);
        println!("{key}: {} in {interval}, and truly {truth}", found[frame][key]);
        assert_near(&found[frame][key], &interval, truth);
    }
    assert!(found["night"]["difference_low"].as_f64() > Some(0.0));
}
