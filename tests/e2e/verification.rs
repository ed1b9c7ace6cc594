//! The attacks succeed on unprotected data, so their failure on protected data means something.

use alpine_tests::{
    assert_says,
    fleet::{Broker, Fleet},
    needs,
    process::Scratch,
};
use alpine_training::learn::Graph;
use rand::{Rng, SeedableRng, rngs::StdRng};
use serde_json::Value;

/// A slow wave `a` and a noise `b`. `high` is rare and follows `a`; `secret` follows `b`.
fn scratch_with(target: &str, extra: &str) -> Scratch {
    let scratch = Scratch::default();
    let mut rng = StdRng::seed_from_u64(1);
    let row = |step: i32| {
        let a = 5.0 + 4.0 * (f64::from(step) / 9.0).sin() + rng.random::<f64>();
        let b = rng.random_range(0.0..10.0);
        format!("{a:.3},{b:.3},{},{}\n", a + 0.1 * b, if b > 5.0 { "yes" } else { "no" })
    };
    scratch.write("reference.csv", format!("a,b,high,secret\n{}", (0..4000).map(row).collect::<String>()));
    let reference = format!(
        "file = 'reference.csv'\nfields = ['a:0:10', 'b:0:10']\ntarget = {target}\nproperty = {{ column = 'secret', one_of = ['yes'] }}"
    );
    scratch.write("watch.toml", format!("{extra}\n[reference]\n{reference}"));
    scratch
}

#[test]
fn each_attack_has_a_positive_control() {
    let outcome = scratch_with("{ column = 'high', above = 9 }", "")
        .run("alpine-edge verify watch.toml --epsilon 0.1,10");
    let series = |pointer: &str| <[f64; 3]>::try_from(outcome.numbers(pointer)).unwrap();
    for attack in ["/membership_auc", "/property_auc"] {
        let [unprotected, tight, _] = series(attack);
        assert!(unprotected > 0.85 && (tight - 0.5).abs() < 0.06, "{attack}: {unprotected}, {tight}");
    }
    for denoiser in ["moving_average", "savitzky_golay", "wiener", "autoencoder"] {
        let [unprotected, tight, loose] = series(&format!("/reconstruction/{denoiser}"));
        assert!(
            unprotected < 0.2 && tight > 0.95 && loose < 0.6,
            "{denoiser}: {unprotected}, {tight}, {loose}"
        );
    }
    let ([clean, tight, loose], privacy) = (series("/utility"), series("/privacy"));
    assert!(clean > 0.95 && tight < loose && loose < clean && privacy[0] < 0.05 && privacy[1] > 0.85);
}

#[test]
fn an_attack_that_fails_without_noise_is_not_measured_and_never_met() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    let mut rng = StdRng::seed_from_u64(1);
    let row = |_| {
        format!(
            "{},{},{}\n",
            ["open", "shut"][rng.random_range(0..2)],
            rng.random_range(0..2),
            rng.random_range(0..2)
        )
    };
    fleet.scratch.write("doors.csv", format!("door,busy,coin\n{}", (0..4000).map(row).collect::<String>()));
    let config = "thresholds.privacy = 0.5\n[reference]\nfile = 'doors.csv'\nfields = ['door:open|shut']\ntarget = { column = 'busy', above = 0.5 }";
    fleet.scratch.write("watch.toml", config);
    let outcome = fleet.scratch.run("alpine-edge verify watch.toml --epsilon 0.1,5");
    let [unprotected, tight, loose] = outcome.numbers("/privacy")[..] else { panic!() };
    assert!(unprotected == 0.0 && tight > 0.85 && loose < 0.05, "{}", outcome.stdout);
    assert!(outcome.json()["membership_auc"].is_null());
    assert_says!(outcome.stderr, "membership: not measured");

    fleet.scratch.write("watch.toml", format!("{config}\nproperty = {{ column = 'coin', above = 0.5 }}"));
    assert_eq!(
        fleet.scratch.run("alpine-edge verify watch.toml --epsilon 0.1").json()["privacy"],
        Value::Null
    );
    assert_says!(
        fleet.refused("group watch watch.toml"),
        "privacy: not measured, because no attack on the property works"
    );
}

#[test]
fn the_stream_is_measured_as_terminals_send_it() {
    let Some(scratch) = Scratch::with_data() else { return };
    let study = alpine_lab::reproduce::STUDIES[1].1.replace("uk_dale/", "data/uk_dale/");
    scratch.write("watch.toml", format!("[reference]\n{study}"));
    let verify =
        |flags: &str| scratch.run(&format!("alpine-edge verify watch.toml --epsilon 5 {flags}")).json();
    let [fast, slow, budgeted] = ["", "--period 1m", "--budget 4/day --slot 1h"].map(verify);
    assert_eq!([&fast, &slow, &budgeted].map(|line| &line["epsilon_per_day"]), [216_000.0, 7200.0, 4.0]);
    let [fast_privacy, slow_privacy, budgeted_privacy] =
        [&fast, &slow, &budgeted].map(|line| line["privacy"].as_f64().unwrap());
    // With no noise at all, the model has an AUC of 0.99.
    assert!(fast["markov"]["auc"].as_f64() > Some(0.9) && fast_privacy < 0.2, "{fast}");
    assert!(fast_privacy < slow_privacy && slow_privacy < 0.7 && budgeted_privacy > 0.8, "{slow} {budgeted}");
}

#[test]
fn a_watch_says_what_guessing_gets_and_which_fields_the_task_lacks() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    let rows = (0..1000).map(|row| format!("{},{},{}\n", row % 7, row % 5, row % 2));
    fleet.scratch.write("reference.csv", format!("x,y,on\n{}", rows.collect::<String>()));
    let reference =
        "file = 'reference.csv'\nfields = ['x:0:9', 'y:0:9']\ntarget = { column = 'on', above = 0.5 }";
    fleet.scratch.write("watch.toml", format!("thresholds.utility = 0.6\n[reference]\n{reference}"));
    fleet.cli("task launch --field x:0:9 --field z:0:9");
    assert_says!(
        fleet.refused("group watch watch.toml"),
        "has `y:0:9`, which the task does not collect; it collects `x:0:9` and `z:0:9`"
    );
    fleet.cli("task launch --field x:0:9 --field y:0:9");
    assert_says!(
        fleet.cli("group watch watch.toml").stderr,
        "guessing gets a utility of 0.667, so the threshold of 0.6 is met"
    );
}

#[test]
fn a_regression_is_scored_by_r_squared() {
    let scores = scratch_with("{ column = 'high' }", "")
        .run("alpine-edge verify watch.toml --epsilon 0.1,10")
        .numbers("/task/r2");
    assert!(scores[0] > 0.98 && scores[1] < 0.05 && (0.3..0.9).contains(&scores[2]), "{scores:?}");
}

#[test]
fn the_operators_model_gives_the_same_on_either_engine() {
    let scratch = scratch_with("{ column = 'high' }", "model = 'model.onnx'");
    let exact = alpine_training::learn::Layer {
        weights: vec![vec![1.0], vec![0.1]],
        bias: vec![0.0],
        activation: alpine_training::learn::Activation::Linear,
    };
    scratch.write("model.onnx", Graph::new("exact", 2).layers(&[exact]).finish());
    let tract = scratch.run("ORT_DYLIB_PATH=/nowhere alpine-edge verify watch.toml --epsilon 5");
    assert_says!(tract.stderr, "the model runs on tract", "pip install onnxruntime");
    assert!(tract.numbers("/utility")[0] > 0.9999);

    let Some(_) = needs("ONNX Runtime, at ORT_DYLIB_PATH", std::env::var_os("ORT_DYLIB_PATH")) else {
        return;
    };
    let ort = scratch.run("alpine-edge verify watch.toml --epsilon 5");
    assert_says!(ort.stderr, "the model runs on ONNX Runtime");
    assert!((ort.numbers("/utility")[1] - tract.numbers("/utility")[1]).abs() < 1e-5);
    scratch.write("model.onnx", alpine_tests::inputs::wide_model(3, 1).finish());
    assert_says!(scratch.fail("alpine-edge verify watch.toml"), "the model must take float32 [1, 2]");
}

#[test]
fn reference_data_that_can_show_nothing_is_refused() {
    assert_says!(
        scratch_with("{ column = 'high', above = 99 }", "").fail("alpine-edge verify watch.toml"),
        "the target never changes"
    );
    assert_says!(
        scratch_with("{ column = 'high' }", "thresholds.utilty = 0.5").fail("alpine-edge verify watch.toml"),
        "did you mean `utility`?"
    );
}

#[test]
fn the_report_sets_each_result_beside_the_papers_claim() {
    let Some(scratch) = Scratch::with_data() else { return };
    scratch.run("alpine-edge reproduce --data data --quick --out report.html");
    let page = String::from_utf8(scratch.read("report.html")).unwrap();
    assert_says!(
        page,
        "<h2>Policy curves",
        "<h2>TD3, DDPG and SAC",
        "<h2>Intel lab",
        "<h2>UK-DALE",
        "<h2>Diabetes",
        "fixed ε, AP-LDP",
        "<h2>An eavesdropper on the SD channel",
        "SPPA, our reading",
        "Holds.",
        "Not reproduced."
    );
    assert!(page.matches("<svg").count() == 14 && !page.contains("NaN"));
}
