//! The paper's anomaly detection tables, measured through the real component in the real sandbox.

mod gating;

use std::{
    collections::BTreeMap,
    io::Write,
    path::Path,
    process::{Command, Stdio},
    time::Instant,
};

use alpine_analysis::scores::f1;
use alpine_protocol::ComponentSettings;
use alpine_readings::{Column, Format, Table, statistics::mean};
use alpine_runtime::sandbox::{Sandbox, Scorer, Surroundings};
use alpine_training::channel::{self, Descent, Logarithms, Size, Trace};
use anyhow::{Context, Result, ensure};
use serde_json::json;

/// How much the budgets for latency and for memory are cut, in percent.
type Tightening = (u8, u8);

/// Each tightening, with the paper's F1 and megabytes where it has them.
const SCALING: [(Tightening, Option<(f64, f64)>); 6] = [
    ((0, 0), Some((0.9628, 1.98))),
    ((20, 20), Some((0.9596, 1.66))),
    ((50, 50), Some((0.9579, 1.00))),
    ((50, 80), Some((0.9542, 0.82))),
    ((80, 50), Some((0.9542, 0.81))),
    ((80, 80), None),
];
/// The rows of the comparison, with the paper's F1 on FD, SD and HTTP.
const METHODS: [(&str, [f64; 3]); 13] = [
    ("LightAE, small (default)", [0.9570, 0.9557, 0.9005]),
    ("LightAE, 2 MB at half budget", [0.9570, 0.9557, 0.9005]),
    ("full autoencoder, 2 MB", [0.9596, 0.9602, 0.9084]),
    ("pruning alone, half budget", [0.9479, 0.9538, 0.8970]),
    ("distillation alone, half budget", [0.9479, 0.9456, 0.8963]),
    ("isolation forest", [0.7703, 0.7532, 0.7509]),
    ("one-class SVM", [0.9366, 0.9009, 0.8534]),
    ("LSTM", [0.9159, 0.9238, 0.8962]),
    ("LSTM-NDT", [0.9575, 0.9406, 0.8917]),
    ("OmniAnomaly", [0.9820, 0.9608, 0.8962]),
    ("iTransformer", [0.9548, 0.8810, 0.9072]),
    ("ModernTCN", [0.8663, 0.8303, 0.8958]),
    ("CGNet", [0.9483, 0.9543, 0.8976]),
];
const HTTP_TRAINING_ROWS: usize = 300_000;

type Rows = Vec<Vec<Option<f64>>>;

/// One of the paper's three data sets. Timestamps are not read: they give the labels away.
pub struct Benchmark {
    pub(crate) name: &'static str,
    pub(crate) features: Vec<String>,
    train: Rows,
    pub(crate) test: Rows,
    pub(crate) labels: Vec<bool>,
}

/// How a detector did.
#[derive(Debug, Clone, Copy)]
pub struct Score {
    /// Its F1 on the test rows.
    pub f1: f64,
    megabytes: f64,
    microseconds: f64,
}

impl Benchmark {
    /// FD, SD and HTTP, from the folder that holds `wifi_channel` and `kdd99_http`.
    pub fn all(data: &Path) -> Result<[Self; 3]> {
        let [fd, sd] = Self::channels(data)?;
        let columns = ["duration", "src_bytes", "dst_bytes", "label"];
        let mut train = read(&data.join("kdd99_http/http.csv.gz"), &columns)?;
        train.iter_mut().flat_map(|row| &mut row[..3]).flatten().for_each(|x| *x = (*x + 0.1).ln());
        ensure!(train.len() > HTTP_TRAINING_ROWS, "the HTTP set has too few rows");
        let test = train.split_off(HTTP_TRAINING_ROWS);
        train.iter_mut().for_each(|row| row.truncate(3));
        Ok([fd, sd, Self::labelled("HTTP", columns, train, test)])
    }

    /// FD and SD alone.
    pub(crate) fn channels(data: &Path) -> Result<[Self; 2]> {
        let wifi = |name: &'static str, columns: [&str; 4]| {
            let file = |part| data.join(format!("wifi_channel/{}_{part}.csv", name.to_lowercase()));
            anyhow::Ok(Self::labelled(
                name,
                columns,
                read(&file("train"), &columns[..3])?,
                read(&file("test"), &columns)?,
            ))
        };
        Ok([
            wifi("FD", ["RSSI", "Link Quality", "Ping Delay", "label"])?,
            wifi("SD", ["signal_strength", "transmit_rate", "ping_latency", "label"])?,
        ])
    }

    fn labelled(name: &'static str, columns: [&str; 4], train: Rows, mut test: Rows) -> Self {
        let labels = test.iter_mut().map(|row| row.pop().flatten() == Some(1.0)).collect();
        Self { name, features: columns[..3].iter().map(|&c| c.into()).collect(), train, test, labels }
    }

    /// The training rows, scaled as `train channel` scales them by default.
    pub fn trace(&self) -> Result<Trace> {
        Trace::new(&self.features, &self.train, &Logarithms::Automatic)
    }

    /// Runs a packed detector over the test rows, with its budgets tightened by these percentages.
    pub fn score(&self, sandbox: &Sandbox, component: &[u8], (latency, memory): Tightening) -> Result<Score> {
        let left = |percent| 1.0 - f64::from(percent) / 100.0;
        let settings: ComponentSettings = serde_json::from_value(
            json!({"lightae": {"latency_budget": left(latency), "memory_budget": left(memory)}}),
        )?;
        let mut scorer =
            Scorer::start(&sandbox.load(self.name, component)?, &settings, &Surroundings::default())?;
        let started = Instant::now();
        let verdict =
            |row: &Vec<_>| Ok(scorer.score(&[&row[..], &[None; 2]].concat())?.anomaly == Some(true));
        let verdicts: Vec<bool> = self.test.iter().map(verdict).collect::<Result<_>>()?;
        let microseconds = started.elapsed().as_secs_f64() * 1e6 / self.test.len() as f64;
        Ok(Score {
            f1: f1(verdicts.into_iter().zip(self.labels.iter().copied())),
            megabytes: scorer.memory().1 as f64 / 1e6,
            microseconds,
        })
    }

    /// The F1 of an autoencoder with channel gating.
    pub fn gated(&self, seed: u64) -> Result<f64> {
        ensure!(complete(&self.test).len() == self.test.len(), "the test rows have empty cells");
        let verdicts = gating::verdicts(&complete(&self.train), &complete(&self.test), seed)?;
        Ok(f1(verdicts.into_iter().zip(self.labels.iter().copied())))
    }

    /// The F1 for each seed, of each Python peer that is installed.
    fn baselines(&self, python: &Path, seeds: u64) -> Result<BTreeMap<String, Vec<f64>>> {
        ensure!(complete(&self.test).len() == self.test.len(), "the test rows have empty cells");
        let mut child = Command::new(python)
            .args(["-c", include_str!("baselines.py")])
            .env("TQDM_DISABLE", "1")
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        let job = serde_json::to_vec(
            &json!({"train": complete(&self.train), "test": complete(&self.test), "seeds": seeds}),
        )?;
        child.stdin.take().context("python has no input")?.write_all(&job).ok();
        let verdicts: BTreeMap<String, Vec<Vec<bool>>> =
            serde_json::from_slice(&child.wait_with_output()?.stdout)?;
        let score = |verdicts: Vec<bool>| f1(verdicts.into_iter().zip(self.labels.iter().copied()));
        Ok(verdicts.into_iter().map(|(name, runs)| (name, runs.into_iter().map(score).collect())).collect())
    }
}

fn complete(rows: &Rows) -> Vec<Vec<f64>> {
    rows.iter().filter_map(|row| row.iter().copied().collect()).collect()
}

fn read(file: &Path, columns: &[&str]) -> Result<Rows> {
    Table::open(file, &Format::default(), columns.iter().map(Column::number).collect())?
        .read_all(Trace::MAX_ROWS)
}

/// Trains and scores every method on every data set, and prints both tables.
pub fn print(data: &Path, seeds: u64, python: &Path, out: &mut impl Write) -> Result<()> {
    let sandbox = Sandbox::for_user()?;
    let benchmarks = Benchmark::all(data)?;
    let mut f1s: [[Vec<f64>; 3]; METHODS.len()] = Default::default();
    let mut scaling: [Vec<Score>; SCALING.len()] = Default::default();
    for (column, benchmark) in benchmarks.iter().enumerate() {
        let trace = benchmark.trace()?;
        for seed in 0..seeds {
            tracing::info!("training on {}, seed {seed}", benchmark.name);
            let mut large = channel::train(&trace, Size::Paper, seed, &|| ())?;
            let mut pack = |descent| large.descend(descent, &|| ())?.pack();
            let light = pack(Descent::PruneAndDistil)?;
            let pruned = pack(Descent::PruneOnly)?;
            let distilled = pack(Descent::DistilOnly)?;
            let small = channel::train(&trace, Size::Small, seed, &|| ())?
                .descend(Descent::PruneAndDistil, &|| ())?
                .pack()?;
            for (row, (component, tightening)) in
                [(&small, 0), (&light, 50), (&light, 0), (&pruned, 50), (&distilled, 50)]
                    .into_iter()
                    .enumerate()
            {
                f1s[row][column].push(benchmark.score(&sandbox, component, (tightening, tightening))?.f1);
            }
            f1s[METHODS.len() - 1][column].push(benchmark.gated(seed)?);
            for (scores, (tightening, _)) in
                scaling.iter_mut().zip(SCALING).filter(|_| benchmark.name == "FD")
            {
                scores.push(benchmark.score(&sandbox, &light, tightening)?);
            }
        }
        match benchmark.baselines(python, seeds) {
            Ok(mut found) => METHODS
                .iter()
                .zip(&mut f1s)
                .for_each(|((name, _), row)| row[column].extend(found.remove(*name).into_iter().flatten())),
            Err(error) => tracing::warn!(
                "the peers need at least `pip install scikit-learn` for {}: {error:#}",
                python.display()
            ),
        }
    }

    writeln!(
        out,
        "F1, the mean of {seeds} seeds (the paper's in brackets)\n{:33}{:17}{:17}HTTP",
        "", "FD", "SD"
    )?;
    for ((name, paper), row) in METHODS.iter().zip(f1s) {
        let measured =
            |f1s: Vec<f64>| if f1s.is_empty() { "not run".into() } else { format!("{:.4} ", mean(f1s)) };
        let cells = row.into_iter().zip(paper).map(|(f1s, paper)| format!("{}({paper:.4})  ", measured(f1s)));
        writeln!(out, "{name:33}{}", cells.collect::<String>().trim_end())?;
    }
    writeln!(
        out,
        "\nOnline scaling of the 2 MB detector on FD\ntightened by (latency, memory)  F1      MB    µs      paper's F1 and MB"
    )?;
    for (((latency, memory), paper), scores) in SCALING.into_iter().zip(scaling) {
        let [f1, megabytes, microseconds] =
            [|s: &Score| s.f1, |s: &Score| s.megabytes, |s: &Score| s.microseconds]
                .map(|part| mean(scores.iter().map(part)));
        let paper = paper.map(|(f1, megabytes)| format!("{f1:.4}  {megabytes:.2}")).unwrap_or_default();
        writeln!(
            out,
            "{:32}{f1:.4}  {megabytes:.2}  {microseconds:<8.1}{paper}",
            format!("({latency}%, {memory}%)")
        )?;
    }
    Ok(())
}
