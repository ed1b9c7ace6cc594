//! LightAE, through the real component in the real sandbox.

use alpine_lab::detectors::Benchmark;
use alpine_readings::statistics::mean;
use alpine_runtime::{
    builtin,
    sandbox::{Sandbox, Scorer, Surroundings},
};
use alpine_tests::{
    assert_says,
    fleet::{Broker, Fleet},
    inputs::*,
    process::Scratch,
};
use alpine_training::{
    channel,
    channel::{Descent, Size},
};
use serde_json::json;

const TRAIN: &str = "alpine-edge train channel --input trace.csv --features rssi,quality,rtt --out d.wasm";

fn trace(rows: String) -> String {
    format!("rssi,quality,rtt\n{rows}")
}

/// Asserts the mean F1 of five seeds on the benchmark with this index: FD, SD or HTTP.
fn assert_f1(index: usize, target: f64) {
    let Some(data) = alpine_tests::data() else { return };
    let sandbox = Sandbox::new(Default::default(), None).unwrap();
    let benchmark = &Benchmark::all(&data).unwrap()[index];
    let trace = benchmark.trace().unwrap();
    let detector = |seed| {
        channel::train(&trace, Size::Small, seed, &|| ())
            .unwrap()
            .descend(Descent::PruneAndDistil, &|| ())
            .unwrap()
            .pack()
            .unwrap()
    };
    let f1 = mean((0..5).map(|seed| benchmark.score(&sandbox, &detector(seed), (0, 0)).unwrap().f1));
    assert!(f1 >= target, "{f1} is below {target}");
}

#[test]
fn channel_gating_beats_the_papers_weakest_detector() {
    let Some(data) = alpine_tests::data() else { return };
    let f1 = Benchmark::all(&data).unwrap().map(|benchmark| benchmark.gated(0).unwrap());
    println!("F1 on FD, SD and HTTP: {f1:.3?}");
    let isolation_forest = [0.7703, 0.7532, 0.7509];
    assert!(f1.iter().zip(isolation_forest).all(|(ours, theirs)| *ours > theirs));
}

#[test]
fn reaches_the_papers_f1_on_fd() {
    assert_f1(0, 0.96);
}

#[test]
fn reaches_the_papers_f1_on_sd() {
    assert_f1(1, 0.96);
}

#[test]
fn reaches_the_papers_f1_on_http() {
    assert_f1(2, 0.90);
}

#[test]
fn blocks_follow_the_load_a_few_at_a_time_and_free_their_memory() {
    let component = builtin::DETECTOR.load(&Sandbox::new(Default::default(), None).unwrap()).unwrap();
    let settings = serde_json::from_value(json!({"lightae": {"max_changes": 1}})).unwrap();
    let mut scorer = Scorer::start(&component, &settings, &Default::default()).unwrap();
    let mut memory_after = |load: f64| {
        scorer.score(&[-50.0, 60.0, 4.0, load, 0.0].map(Some)).unwrap();
        scorer.memory().1
    };
    let full = memory_after(0.1);
    let pressed = [(); 6].map(|()| memory_after(1.0));
    assert!(
        full > pressed[0] && pressed[..3].is_sorted_by(|a, b| a > b) && pressed[4] == pressed[5],
        "{full}, then {pressed:?}"
    );
    assert!([(); 6].map(|()| memory_after(0.1))[5] > pressed[5]);

    let outcome = Scratch::default()
        .run(r#"alpine-kit run builtin:wifi-detector --settings '{"memory_budget": 0.0001}'"#);
    assert_says!(outcome.stderr, "no combination of blocks fits the budgets; using the lightest");
}

#[test]
fn a_detector_from_elsewhere_does_not_pin_a_new_site_at_risk_one() {
    let scratch = Scratch::default();
    scratch.write("site.csv", trace(channel(-78.0, 300, 1) + "-20,90,900\n"));
    let run = |flags| {
        scratch.run(&format!(
            "alpine-kit run builtin:wifi-detector --input site.csv --features rssi,quality,rtt {flags}"
        ))
    };
    assert!(mean(run(r#"--settings '{"fall_back": false}'"#).numbers("/risk")) > 0.95);
    let outcome = run("");
    let risks = outcome.numbers("/risk");
    assert!(mean(risks[20..300].iter().copied()) < 0.1 && risks[300] > 0.9);
    assert_says!(outcome.stderr, "the statistical scorer takes over");
}

#[test]
fn the_edge_pushes_a_detector_that_was_retrained_for_the_site() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    fleet.scratch.write("trace.csv", trace(channel(-78.0, 1000, 1)));
    // The statistical scorer would come to take so long an attack for normal.
    fleet.scratch.write("live.csv", trace(channel(-78.0, 100, 2) + &channel(-95.0, 400, 3)));
    fleet.scratch.run(TRAIN);
    fleet.join("a", "");
    let mut host = fleet.host("a", "--channel-trace live.csv");
    fleet.launch(&["a"]);
    fleet.until_status("a", "release", &fleet.cli("release push d.wasm --sign --canaries 0").json()["id"]);
    fleet.report("a", &mut host, 500);
    let budgets: Vec<f64> =
        fleet.all("/reports").iter().map(|report| report["epsilon"].as_f64().unwrap()).collect();
    assert!(mean(budgets[..100].iter().copied()) - mean(budgets[400..].iter().copied()) > 0.5);
}

#[test]
fn awkward_traces_get_a_sensible_result_or_a_clear_message() {
    let scratch = Scratch::default();
    for (rows, cause) in [
        (channel(-50.0, 30, 1), "the trace has 30 complete rows; a detector needs at least 200"),
        ("-50,60,4\n".repeat(300), "every feature is constant"),
        ("-50,60,\n".repeat(300), "the column `rtt` is empty in every row"),
    ] {
        scratch.write("trace.csv", trace(rows));
        assert_says!(scratch.fail(TRAIN), cause);
    }

    let constant = channel(-50.0, 400, 1)
        .lines()
        .map(|row| format!("{},70,{}\n", &row[..3], &row[7..]))
        .collect::<String>();
    scratch.write("trace.csv", trace(constant + "-50,,4\n"));
    assert_says!(
        scratch.run(TRAIN).stderr,
        "`quality` is constant",
        "1 rows with an empty cell are left out"
    );
    scratch.write("test.csv", "a,b,c\n-50,70,4\n-50,30,4\n-50,,4\n-90,70,4\n");
    let verdicts = scratch.run("alpine-kit run d.wasm --input test.csv --features a,b,c").lines();
    assert_eq!(
        verdicts.iter().map(|verdict| verdict["anomaly"] == true).collect::<Vec<_>>(),
        [false, true, false, true]
    );
}

#[test]
fn the_hosts_own_detector_takes_the_newer_import_and_gives_the_same_risks() {
    let sandbox = Sandbox::new(Default::default(), None).unwrap();
    let signals =
        ["channel.rssi", "channel.quality", "channel.rtt", "cpu", "memory"].map(String::from).into();
    let surroundings = Surroundings { fields: Vec::new(), signals };
    let [(portable, its_risks), (own, own_risks)] = [builtin::read, builtin::read_to_run].map(|read| {
        let component = sandbox.load("detector", &read("builtin:wifi-detector".as_ref()).unwrap()).unwrap();
        let mut scorer = Scorer::start(&component, &Default::default(), &surroundings).unwrap();
        // The load comes and goes, so that blocks are exchanged.
        let risks = (0..200).map(|step| {
            let (rssi, load) = (f64::from(-45 - step % 40), f64::from(step / 10 % 10) / 9.0);
            scorer.score(&[rssi, rssi + 110.0, 5.0, load, load].map(Some)).unwrap().risk.get()
        });
        (component.imports().concat().contains("@1.3.0"), risks.collect::<Vec<_>>())
    });
    assert!(!portable && own && its_risks.iter().any(|&risk| risk != its_risks[0]));
    assert_eq!(its_risks, own_risks);
}
