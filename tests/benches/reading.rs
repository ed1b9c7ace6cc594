//! How fast the host reads plain CSV, beside the host in the folder `ALPINE_PEER_BIN`.

use std::{path::PathBuf, time::Instant};

use alpine_tests::process::{Scratch, programs};

const ROWS: usize = 2_000_000;
const TRIALS: usize = 5;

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
        let mut fastest = [f64::MAX; 2];
        for _ in 0..TRIALS {
            for (index, folder) in [programs(), peer.clone()].iter().enumerate() {
                let host = folder.join("alpine-host");
                let fields = "--field temperature:0:50 --field humidity:0:100";
                let started = Instant::now();
                scratch.run(&format!(
                    "{} {fields} --state {index} {input} > /dev/null; rm {index}/*.json {index}/lock",
                    host.display()
                ));
                fastest[index] = fastest[index].min(started.elapsed().as_secs_f64());
            }
        }
        let [own, peers] = fastest.map(|seconds| ROWS as f64 / seconds / 1e6);
        println!(
            "{title}: {own:.2} million rows a second, against the peer's {peers:.2}; a ratio of {:.2}",
            own / peers
        );
    }
}
