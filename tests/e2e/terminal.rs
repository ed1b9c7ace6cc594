//! The main job, and the promise as it looks from outside.

use alpine_protocol::{Domain, Epsilon};
use alpine_readings::statistics::mean;
use alpine_runtime::{
    builtin,
    sandbox::{Mechanism, Sandbox},
};
use alpine_tests::{assert_says, inputs::*, process::Scratch, until};
use rand::{SeedableRng, rngs::StdRng};
use statrs::distribution::{ChiSquared, ContinuousCDF};

const INTEL: &str =
    "--input data/intel_lab/data.txt.gz --columns date,time,epoch,mote,temperature,humidity,light,voltage";

#[test]
fn privatises_every_intel_reading() {
    let Some(scratch) = Scratch::with_data() else { return };
    let outcome = scratch.run(&format!("alpine-host --component repo/policies/policy.wasm {INTEL} --field temperature:0:50 --field humidity:0:100"));
    let mut reports = 0;
    for line in outcome.stdout.lines() {
        let report: serde_json::Value = serde_json::from_str(line).unwrap();
        let within =
            |pointer, high| (0.0..=high).contains(&report.pointer(pointer).unwrap().as_f64().unwrap());
        assert!(
            report["seq"] == reports
                && within("/values/temperature", 50.0)
                && within("/values/humidity", 100.0)
                && within("/epsilon", 5.0)
                && within("/risk", 1.0)
        );
        reports += 1;
    }
    assert_eq!(reports, 280_828);
}

#[test]
fn epsilon_falls_on_the_anomalous_rows_of_a_real_trace() {
    let Some(scratch) = Scratch::with_data() else { return };
    let trace = String::from_utf8(scratch.read("data/wifi_channel/fd_test.csv")).unwrap();
    let labels: Vec<bool> = trace.lines().skip(1).map(|row| row.ends_with('1')).collect();
    scratch.write("x.csv", readings(1.0, labels.len()));
    for scorer in ["channel", "wifi-detector"] {
        let budgets = scratch.run(&format!("alpine-host --input x.csv --field x:0:9 --component builtin:{scorer} --channel-trace data/wifi_channel/fd_test.csv")).numbers("/epsilon");
        let [calm, hostile] = [false, true].map(|wanted| {
            mean(
                budgets
                    .iter()
                    .zip(&labels)
                    .filter(|&(_, &label)| label == wanted)
                    .map(|(&epsilon, _)| epsilon),
            )
        });
        assert!(hostile < calm - 0.5, "{scorer}: {calm} and {hostile}");
    }
}

/// Counts in eight equal bins of [0, 1].
fn histogram(values: impl Iterator<Item = f64>) -> [f64; 8] {
    values.fold([0.0; 8], |mut counts, value| {
        counts[(value * 8.0) as usize] += 1.0;
        counts
    })
}

/// The chance of a worse fit to equation 7, for an input of `x` and b = 1/ε.
fn fit_to_the_papers_density(counts: [f64; 8], x: f64, epsilon: f64) -> f64 {
    let mass = |bin: usize| {
        (0..1000)
            .map(|i| (-epsilon * ((bin as f64 + (f64::from(i) + 0.5) / 1000.0) / 8.0 - x).abs()).exp())
            .sum::<f64>()
    };
    let scale = counts.iter().sum::<f64>() / (0..8).map(mass).sum::<f64>();
    ChiSquared::new(7.0)
        .unwrap()
        .sf((0..8).map(|bin| (counts[bin] - scale * mass(bin)).powi(2) / (scale * mass(bin))).sum())
}

/// The host's noise cannot be seeded, so this test allows for chance: it fails by it less than once in a million runs.
#[test]
fn seen_from_outside_the_ends_of_a_range_differ_by_at_most_e_to_the_epsilon() {
    let scratch = Scratch::default();
    let [low, high] = [0.0, 1.0].map(|x| {
        scratch.write("x.csv", readings(x, 40_000));
        let outcome = scratch.run("alpine-host --input x.csv --field x:0:1 --max-epsilon 1");
        let counts = histogram(outcome.numbers("/values/x").into_iter());
        assert!(fit_to_the_papers_density(counts, x, 1.0) > 1e-7, "{counts:?}");
        assert!(fit_to_the_papers_density(counts, x, 1.3) < 1e-7, "the test must notice a wrong ε");
        counts
    });
    for (a, b) in low.into_iter().zip(high) {
        assert!((a / b).ln().abs() <= 1.0 + 2.0 * (1.0 / a + 1.0 / b).sqrt(), "{low:?} and {high:?}");
    }
}

#[test]
fn the_sampler_fits_the_papers_density_between_levels_too() {
    let component = builtin::MECHANISMS[0].load(&Sandbox::new(Default::default(), None).unwrap()).unwrap();
    let mut mechanism = Mechanism::start(&component, &Default::default()).unwrap();
    let mut rng = StdRng::seed_from_u64(1);
    for (x, epsilon) in [(0.0, 5.0), (0.37, 1.0), (0.5, 3.0), (0.91, 0.5)] {
        let table = mechanism.table(Epsilon::floor(epsilon).unwrap().into(), Domain::NUMERIC).unwrap();
        let counts =
            histogram((0..200_000).map(|_| table.values()[usize::from(table.simulate(x, &mut rng))]));
        assert!(fit_to_the_papers_density(counts, x, epsilon) > 0.01, "{x} at {epsilon}: {counts:?}");
    }
}

#[test]
fn two_runs_share_no_noise() {
    let scratch = Scratch::default();
    scratch.write("x.csv", readings(0.5, 100));
    let [first, second] = ["a", "b"].map(|state| {
        scratch.run(&format!("alpine-host --input x.csv --field x:0:1 --state {state}")).numbers("/values/x")
    });
    assert_ne!(first, second);
}

#[test]
fn epsilon_follows_raw_readings_only_for_an_owner_who_chose_so() {
    let scratch = Scratch::default();
    scratch.write("flat.csv", readings(0.5, 5000));
    scratch.write(
        "spread.csv",
        (0..5000).fold("x\n".to_owned(), |text, i| format!("{text}{}\n", f64::from(i % 16) / 16.0)),
    );
    let run = |source: &str| {
        scratch.write("host.toml", format!("fields = ['x:0:1']\nentropy.source = '{source}'\n{IGNORE_LOAD}"));
        ["flat", "spread"].map(|file| {
            scratch.run(&format!("alpine-host --config host.toml --input {file}.csv --max-epsilon 0.05"))
        })
    };
    let gap = |outcomes: &[alpine_tests::process::Outcome; 2]| {
        // One report's risk varies with the noise that was released before it.
        let [flat, spread] =
            outcomes.each_ref().map(|outcome| mean(outcome.numbers("/risk").into_iter().skip(299)));
        (flat - spread).abs()
    };
    assert!(gap(&run("released")) < 0.001 && gap(&run("prior")) == 0.0);
    let raw = run("raw");
    assert!(gap(&raw) > 0.1);
    assert_says!(raw[0].stderr, "warning: entropy is taken over raw readings");
    assert_says!(
        scratch.fail("alpine-host --input flat.csv --field x:0:1 --signal peek=flat.csv"),
        "`peek` is also a reading"
    );
    assert_says!(
        scratch.fail("alpine-host --input flat.csv --field x:0:1 --channel-trace flat.csv"),
        "the channel trace holds the readings"
    );
}

#[test]
fn the_fields_shares_add_up_to_the_reports_epsilon() {
    let scratch = Scratch::default();
    scratch.write("x.csv", format!("a,b,door\n{}", "1,2,open\n".repeat(60)));
    let shares = |split: &str| {
        let outcome = scratch.run(&format!("alpine-host --input x.csv --field a:0:9 --field b:0:9 --field 'door:open|shut' --max-epsilon 2 --split {split}"));
        let mut distinct: Vec<_> = outcome
            .lines()
            .iter()
            .map(|line| {
                ["a", "b", "door"].map(|field| line["draws"][field]["epsilon"].as_f64().unwrap_or(0.0))
            })
            .collect();
        distinct.sort_by(|a, b| a.partial_cmp(b).unwrap());
        distinct.dedup();
        distinct
    };
    assert_eq!(shares("even"), [[0.666666; 3]]);
    assert_eq!(shares("2,1,1"), [[1.0, 0.5, 0.5]]);
    assert_eq!(shares("one-at-random"), [[0.0, 0.0, 2.0], [0.0, 2.0, 0.0], [2.0, 0.0, 0.0]]);
}

#[test]
fn risk_follows_sensitivity_and_load() {
    let scratch = Scratch::default();
    let risk = |arguments: &str| {
        scratch.run(&format!("alpine-kit run {arguments}")).json()["risk"].as_f64().unwrap()
    };
    assert!((risk("builtin:resource --signal cpu=0.65 --signal memory=0.6") - 0.5).abs() < 1e-9);
    scratch.write("x.csv", readings(1.0, 1));
    scratch.write("host.toml", IGNORE_LOAD);
    let risks = ["environment", "other", "health", "location"].map(|kind| {
        scratch
            .run(&format!("alpine-host --config host.toml --input x.csv --field x:0:9 --category x={kind}"))
            .numbers("/risk")[0]
    });
    assert!(risks.is_sorted_by(|a, b| a < b), "{risks:?}");
    let circular = r#"'{"comparisons": [[1,9,0.11,1],[0.11,1,9,1],[9,0.11,1,1],[1,1,1,1]]}'"#;
    assert_says!(
        scratch.fail(&format!("alpine-kit run builtin:fusion --signal channel=1 --settings {circular}")),
        "consistency ratio"
    );
}

#[test]
fn watched_files_are_swapped_in_and_broken_ones_are_not() {
    let scratch = Scratch::default();
    scratch.write("p.wasm", flat_policy(1.0));
    let mut host =
        scratch.start("alpine-host --input - --columns x --field x:0:9 --component p.wasm --watch");
    let next_epsilon = |host: &mut alpine_tests::process::Process| {
        let before = host.lines().len();
        host.feed("1\n");
        until("a report is printed", || host.lines().len() > before);
        host.lines()[before]["epsilon"].as_f64().unwrap()
    };
    assert_eq!(next_epsilon(&mut host), 1.0);
    scratch.write("p.wasm", flat_policy(2.0));
    host.until_says("swapped in", 1);
    assert_eq!(next_epsilon(&mut host), 2.0);
    scratch.write("p.wasm", rogue("policy", "NaN"));
    host.until_says("the running components stay: the self-test failed", 1);
    assert_eq!(next_epsilon(&mut host), 2.0);
}
