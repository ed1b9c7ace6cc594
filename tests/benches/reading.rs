//! How fast the host reads plain CSV, beside the host in the folder `ALPINE_PEER_BIN`.

use std::{
    path::{Path, PathBuf},
    time::Instant,
};

use alpine_readings::statistics::quantiles;
use alpine_tests::process::{Scratch, programs};

const ROWS: usize = 1_000_000;
const TRIALS: usize = 15;

fn main() {
    let peer = std::env::var_os("ALPINE_PEER_BIN")
        .map(PathBuf::from)
        .expect("ALPINE_PEER_BIN names the peer's folder");
    let scratch = Scratch::default();
    let row = |index: usize| {
        format!("{index},{}.{},{},{}\n", 15 + index % 13, index % 10, 30 + index % 41, index % 2)
    };
    scratch.write(
        "x.csv",
        format!("time,temperature,humidity,occupied\n{}", (0..ROWS).map(row).collect::<String>()),
    );

    // A stream's early rows are read and then left, so a long period times the reader alone.
    for (title, input) in
        [("reading alone", "--input - --period 1h < x.csv"), ("with a report for each row", "--input x.csv")]
    {
        let seconds = |folder: &Path, state: &str| {
            let host = folder.join("alpine-host");
            let fields = "--field temperature:0:50 --field humidity:0:100";
            let started = Instant::now();
            scratch.run(&format!("{} {fields} --state {state} {input} > /dev/null", host.display()));
            let seconds = started.elapsed().as_secs_f64();
            scratch.run(&format!("rm {state}/*.json {state}/lock"));
            seconds
        };
        // The two take turns, since a shared machine changes its speed.
        let ratios = (0..TRIALS).map(|_| seconds(&peer, "peer") / seconds(&programs(), "own"));
        let [low, median, high] = quantiles(ratios.collect(), [0.25, 0.5, 0.75]);
        println!("{title}: {median:.2} times the peer's speed, with quartiles of {low:.2} and {high:.2}");
    }
}
