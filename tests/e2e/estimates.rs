//! Answers from noisy reports.

use alpine_lab::reproduce::{accuracy, intel_temperatures};
use alpine_protocol::{Domain, Epsilon};
use alpine_runtime::{
    builtin,
    sandbox::{Mechanism, Sandbox},
};
use alpine_tests::{
    assert_says,
    fleet::{Broker, Fleet},
    inputs::*,
    process::Scratch,
};
use serde_json::Value;

/// The RMSE of the Intel temperatures' mean, under a mix of `budgets`. Its interval must be honest.
fn rmse(data: &std::path::Path, mechanism: &str, budgets: &[f64]) -> f64 {
    let ((field, temperatures), sandbox) =
        (intel_temperatures(data).unwrap(), Sandbox::new(Default::default(), None).unwrap());
    let component =
        sandbox.load(mechanism, &builtin::read(format!("builtin:{mechanism}").as_ref()).unwrap()).unwrap();
    let mut running = Mechanism::start(&component, &Default::default()).unwrap();
    let tables: Vec<_> = budgets
        .iter()
        .map(|&epsilon| running.table(Epsilon::floor(epsilon).unwrap().into(), Domain::NUMERIC).unwrap())
        .collect();
    let measured = accuracy(&field, &temperatures, &tables, 200).unwrap();
    assert!(
        measured.coverage >= 0.9 && measured.width < 6.0 * measured.rmse,
        "{mechanism} at {budgets:?}: {measured:?}"
    );
    println!("{mechanism} at {budgets:?}: {measured:?}");
    measured.rmse
}

#[test]
fn the_mean_of_real_temperatures_is_accurate_and_its_interval_honest() {
    let Some(data) = alpine_tests::data() else { return };
    let [one, three, mixed] = [&[1.0][..], &[3.0], &[1.0, 2.9, 3.0, 3.1, 5.0]]
        .map(|budgets| rmse(&data, "bounded-laplace", budgets));
    let best = rmse(&data, "best-mechanism", &[3.0]);
    assert!(three <= 0.23 && mixed < one && best <= 0.6 * three, "{one}, {three}, {mixed}, {best}");
    // Plain Laplace noise needs no estimator. Over a range of 50 at ε 1, the mean of 10,000 has this error.
    let of_plain_laplace = 2_f64.sqrt() * 50.0 / 10_000_f64.sqrt();
    assert!(one <= of_plain_laplace, "{one}");
}

#[test]
#[ignore = "a goal that is not met; docs/measurements.md says by how much, and why"]
fn at_epsilon_one_the_rmse_is_at_most_0_55() {
    let Some(data) = alpine_tests::data() else { return };
    let found = rmse(&data, "bounded-laplace", &[1.0]);
    assert!(found <= 0.55, "{found}");
}

/// Whether `truth` lies within the interval, made three times as wide to allow for unseeded noise.
fn is_near(interval: &Value, truth: f64) -> bool {
    let [low, high] = [0, 1].map(|end| interval[end].as_f64().unwrap());
    (2.0 * low - high..=2.0 * high - low).contains(&truth)
}

#[test]
fn one_estimator_serves_every_mechanism() {
    let scratch = Scratch::default();
    scratch.write("x.csv", format!("x,door\n{}", "10,open\n20,shut\n20,shut\n30,shut\n".repeat(5000)));
    scratch.write("mine.wasm", rogue("mechanism", "honest"));
    let files = builtin::MECHANISMS.iter().map(|mechanism| format!("builtin:{}", mechanism.name));
    for file in files.chain(["mine.wasm".into()]) {
        scratch.run(&format!("alpine-host --input x.csv --field x:0:100 --field 'door:open|shut|ajar' --component {file} > reports"));
        let estimate = |field| {
            scratch
                .run(&format!(
                    "alpine-edge estimate --input reports --field '{field}' --mechanism mine.wasm --json"
                ))
                .json()
        };
        let number = estimate("x:0:100");
        let door = estimate("door:open|shut|ajar");
        assert!(
            is_near(&number["mean_interval"], 20.0) && (number["mean"].as_f64().unwrap() - 20.0).abs() < 8.0,
            "{file}: {number}"
        );
        assert!(
            is_near(&number["quantiles"][1]["interval"], 20.0)
                && is_near(&door["categories"][0]["interval"], 0.25),
            "{file}: {number} {door}"
        );
        assert!(
            (number["histogram"].as_array().unwrap().iter().filter_map(Value::as_f64).sum::<f64>() - 1.0)
                .abs()
                < 1e-9
        );
    }
    for (field, cause) in [
        ("x:0:100", "`rogue-mechanism` is not built in"),
        ("x:0:50 --mechanism mine.wasm", "does not fit `x:0:50`"),
        ("y:0:1", "they hold: door, x"),
    ] {
        assert_says!(scratch.fail(&format!("alpine-edge estimate --input reports --field {field}")), cause);
    }
    let edited = |edit: &str| {
        format!(
            "sed -E '{edit}' reports > edited; alpine-edge estimate --input edited --field x:0:100 --mechanism mine.wasm"
        )
    };
    assert_says!(scratch.fail(&edited(r#"s/"output":([0-9]+)/"output":"\1"/g"#)), "invalid type: string");
    let as_an_array = edited("1s/^/[/; $!s/$/,/; $s/$/]/");
    assert_eq!(scratch.run(&as_an_array).stdout, scratch.run(&edited("")).stdout);
}

#[test]
fn a_single_report_gives_a_wide_interval() {
    let estimate = Scratch::default().run("echo 5 | alpine-host --columns x --field x:0:10 --max-epsilon 1 | alpine-edge estimate --input - --field x:0:10 --json").json();
    assert!(
        estimate["mean_interval"][0].as_f64() < Some(0.1)
            && estimate["mean_interval"][1].as_f64() > Some(9.9),
        "{estimate}"
    );
}

#[test]
fn the_edge_estimates_across_releases_by_task_and_window() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    let mut host = fleet.reporting("a");
    fleet.report("a", &mut host, 2000);
    fleet.until_status(
        "a",
        "release",
        &fleet.cli("release push builtin:piecewise builtin:a20-b5 --canaries 0").json()["id"],
    );
    fleet.report("a", &mut host, 2000);

    let estimate = &fleet.cli("task estimate 1 --from 1h --quantiles 0.5").json()[0];
    assert!(
        estimate["reports"] == 4000
            && is_near(&estimate["mean_interval"], 50.0)
            && is_near(&estimate["quantiles"][0]["interval"], 50.0),
        "{estimate}"
    );
    assert_eq!(fleet.cli("task estimate 1 --to 2020-01-01T00:00:00Z").stdout.trim(), "[]");
    assert_says!(
        fleet.cli("task estimate 1 --csv").stdout,
        "field,statistic,at,value,low,high\nx,reports,,4000.0,,\nx,mean,,"
    );
    assert_says!(fleet.refused("task estimate 1 --field y"), "its fields are: x");
    assert_says!(fleet.refused("task estimate 9"), "there is no task 9");
}

#[test]
fn a_formula_stays_text_in_csv() {
    let field = "'=1+1:@SUM(A1)|-2,\"'";
    let csv = Scratch::default().run(&format!("echo '@SUM(A1)' | alpine-host --columns =1+1 --field {field} | alpine-edge estimate --input - --field {field} --csv")).stdout;
    assert_says!(csv, "\n'=1+1,share,'@SUM(A1),", "\n'=1+1,share,\"'-2,\"\"\",");
}
