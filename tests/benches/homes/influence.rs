//! What a shy terminal, liars, and a small fleet do to an estimate of the Swiss homes.

use alpine_readings::statistics::mean;
use alpine_tests::{homes, inputs::flat_policy, process::Scratch};
use rand::Rng;
use serde_json::Value;

use super::{FIELD, Homes, QUARTERS_PER_DAY, REPEATS, intervals, rmse, truth};

const DAYS: usize = 49;

/// One more home joins 400 at ε 0.05. Then four of the 400 lie.
pub(crate) fn shy() {
    let scratch = Scratch::with_data().unwrap();
    let homes = homes::swiss(&scratch);
    let fleet = Homes { count: 400, ..Homes::new(&scratch, &homes) };
    let host = |epsilon: f32, flags: &str| {
        scratch.write("policy.wasm", flat_policy(epsilon));
        scratch.run(&format!(
            "rm -rf first; alpine-host --state first --time-column time --field {FIELD} --slot 1day \
             --max-epsilon 10 --component policy.wasm --component builtin:best-mechanism {flags}"
        ))
    };
    let mut errors = [Vec::new(), Vec::new()];
    for _ in 0..REPEATS {
        fleet.report("1day");
        host(0.05, "--input homes/400.csv > shy");
        for (errors, (files, count)) in errors.iter_mut().zip([("reports/*", 400), ("reports/* shy", 401)]) {
            errors.push(rmse(&fleet.estimate(files, "day"), &truth(&homes[..count], QUARTERS_PER_DAY, DAYS)));
        }
    }
    println!("daily RMSE of 400 homes at ε 4, and with one more at ε 0.05: {:.1?} W", errors.map(mean));

    let means = |files| {
        fleet.estimate(files, "day").iter().map(|day| day["mean"].as_f64().unwrap()).collect::<Vec<_>>()
    };
    scratch.run("rm reports/39[6-9]");
    let honest = means("reports/*");
    for epsilon in [0.05, 0.2, 0.5, 1.0, 1.5, 2.0, 3.0, 4.0, 10.0] {
        // A liar always sends the highest output that 49 draws at the top of the range have given.
        let draws = host(epsilon, "--input homes/400.csv --scale power=1e9").lines();
        let value = |line: &&Value| line["values"]["power"].as_f64().unwrap();
        let highest = draws.iter().max_by(|a, b| value(a).total_cmp(&value(b))).unwrap();
        let lie = |(liar, line): (usize, &Value)| {
            let mut lie = highest.clone();
            (lie["terminal"], lie["time"]) = (liar.into(), line["time"].clone());
            format!("{lie}\n")
        };
        scratch.write(
            "liars",
            (0..4).flat_map(|liar| draws.iter().map(move |line| (liar, line))).map(lie).collect::<String>(),
        );
        let moved =
            means("reports/* liars").into_iter().zip(&honest).map(|(with, without)| (with - without).abs());
        println!(
            "4 liars in 400, at ε {epsilon}, move a day's mean by at most {:.0} W",
            moved.fold(0.0, f64::max)
        );
    }
}

/// Fleets that are drawn with replacement from the 403 homes, against the mean of all.
pub(crate) fn few() {
    const FLEETS: usize = 200;
    let scratch = Scratch::with_data().unwrap();
    let homes = homes::swiss(&scratch);
    let all = truth(&homes, QUARTERS_PER_DAY, 1)[0];
    Homes::new(&scratch, &homes).report("1day");
    for count in [3, 5, 10, 20, 30] {
        let estimate = |_| {
            let copies: String = (0..count)
                .map(|n| format!("cp reports/{} few/{n};", rand::rng().random_range(0..403)))
                .collect();
            let script = format!(
                "rm -rf few; mkdir few; {copies} alpine-edge estimate --input few/* --field {FIELD} --quantiles 0.5 --json"
            );
            scratch.run(&script).json()
        };
        let fleets: Vec<Value> = (0..FLEETS).map(estimate).collect();
        let [coverage, half_width] = intervals(fleets.iter().map(|fleet| (fleet, &all)), "mean_interval");
        let error = rmse(&fleets, &[all; FLEETS]);
        println!(
            "{count} homes: coverage {coverage:.3}; the half-width is {:.2} times the RMSE of {error:.0} W",
            half_width / error
        );
    }
}
