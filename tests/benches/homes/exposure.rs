//! What a budget of 4 a day does not hide of a home.

use alpine_analysis::scores::f1;
use alpine_readings::statistics::mean;
use alpine_tests::{homes, inputs::flat_policy, process::Scratch};

use super::{FIELD, HIGH, Homes, QUARTERS_PER_DAY};

/// A day below this mean power, in watts, stands for one on which nobody was at home.
const QUIET: f64 = 300.0;

pub(crate) fn run() {
    let scratch = Scratch::with_data().unwrap();
    let homes = homes::swiss(&scratch);
    let days = |home: &Vec<f64>| {
        home.chunks(QUARTERS_PER_DAY).map(|day| mean(day.iter().copied()).min(HIGH)).collect()
    };
    let days: Vec<Vec<f64>> = homes.iter().map(days).collect();
    Homes::new(&scratch, &homes).report("1day");
    let seen: Vec<Vec<f64>> = (0..homes.len())
        .map(|home| scratch.run(&format!("cat reports/{home}")).numbers("/values/power"))
        .collect();
    for count in [1, 7, 30] {
        let [truth, guess] = [&days, &seen]
            .map(|all| all.iter().map(|home| mean(home[..count].iter().copied())).collect::<Vec<_>>());
        println!("a home's mean load, from {count} days of reports: r = {:.2}", correlation(&truth, &guess));
    }

    let is_quiet: Vec<bool> = days.iter().flatten().map(|&watts| watts < QUIET).collect();
    println!("{:.3} of all days are below {QUIET} W", mean(is_quiet.iter().map(|&quiet| quiet.into())));
    let guesses = seen.iter().flatten().map(|&watts| watts < QUIET);
    println!("finding them in the reports of {FIELD}: F1 {:.2}", f1(guesses.zip(is_quiet.clone())));

    // An edge may ask for a range of one watt, unless the owner has pinned the field.
    scratch.write("policy.wasm", flat_policy(4.0));
    let answers = |home| {
        let outcome = scratch.run(&format!(
            "rm -rf first; alpine-host --state first --input homes/{home}.csv --time-column time --budget 4/day \
             --field power:{}:{QUIET} --component policy.wasm --component builtin:duchi",
            QUIET - 1.0
        ));
        outcome.numbers("/values/power")
    };
    let guesses = (0..homes.len()).flat_map(answers).map(|watts| watts < QUIET - 0.5);
    println!("finding them with a range of 1 W and Duchi's mechanism: F1 {:.2}", f1(guesses.zip(is_quiet)));
}

fn correlation(a: &[f64], b: &[f64]) -> f64 {
    let centred = |values: &[f64]| {
        let centre = mean(values.iter().copied());
        values.iter().map(|value| value - centre).collect::<Vec<_>>()
    };
    let (a, b) = (centred(a), centred(b));
    let product = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
    product(&a, &b) / (product(&a, &a) * product(&b, &b)).sqrt()
}
