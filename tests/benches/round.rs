//! The full round (four scorers with LightAE, fusion, actor, ledger, draw, encoding), beside the
//! same round in native Rust with no sandbox, and in Python with ONNX Runtime. Then one scorer's call, beside
//! the same scorer in Extism.

use std::{hint::black_box, time::Instant};

use alpine_host::internal::{
    config::Config,
    round::{Entropy, Occasion, Plan},
    swap::SharedTerminal,
};
use alpine_privacy::{CheckedTable, Ledger, Reading, Sampler};
use alpine_protocol::{Domain, Epsilon, Field, Split, component::Parts, internal::Report};
use alpine_readings::statistics::quantiles;
use alpine_runtime::{
    builtin,
    inference::{Model, Vetted},
    sandbox::{Fusion, Mechanism, Sandbox, Scorer, Surroundings},
    signals::{Signal, Signals},
};
use alpine_tests::{inputs, process::Scratch};
use detector::{Detector, Runtime};

const ROUNDS: usize = 10_000;
const TRIALS: usize = 21;

/// One way to make a report. Returns its wire form.
trait Round {
    fn round(&mut self, sample: Option<&[f64; 3]>, reading: Reading) -> Vec<u8>;
}

struct Sandboxed(SharedTerminal, [Signal; 3]);

impl Round for Sandboxed {
    fn round(&mut self, sample: Option<&[f64; 3]>, reading: Reading) -> Vec<u8> {
        let mut terminal = self.0.lock();
        self.1
            .iter()
            .zip(sample.into_iter().flatten())
            .for_each(|(&signal, &value)| terminal.chooser.signals.set(signal, Some(value)));
        terminal.release(&[Some(reading)], Occasion::Now).unwrap().unwrap().report.encode()
    }
}

/// The components' own logic, compiled natively and called directly.
struct Native {
    detector: Detector<Blocks>,
    actor: Model,
    weights: [f64; 4],
    /// Channel, context, resource and sensitivity.
    risks: [f64; 4],
    stale: bool,
    decided: (f64, Epsilon),
    entropy: Entropy,
    tables: Vec<CheckedTable>,
    field: Field,
    ledger: Ledger,
    sampler: Sampler,
}

/// How models are loaded: by the host's direct path, or all in tract.
type Load = fn(Vetted) -> Model;

struct Blocks(Parts<'static>, Load);

impl Runtime for Blocks {
    type Block = Model;

    fn load(&self, asset: &str) -> Result<Model, String> {
        Vetted::new(self.0.assets[asset]).map(self.1).map_err(|e| e.to_string())
    }

    fn run(&self, blocks: &mut [Model], input: Vec<f32>) -> Result<Vec<f32>, String> {
        blocks.iter_mut().try_fold(input, |row, block| block.run(row)).map_err(|e| e.to_string())
    }

    fn info(&self, _: &str) {}

    fn warn(&self, _: &str) {}
}

impl Round for Native {
    fn round(&mut self, sample: Option<&[f64; 3]>, reading: Reading) -> Vec<u8> {
        if let Some(sample) = sample {
            (self.risks[0], self.stale) =
                (self.detector.assess(&sample.map(Some), [None; 2]).unwrap().0, true);
        }
        if std::mem::take(&mut self.stale) {
            let graded = |risk: f64| {
                if risk < 0.5 { risk * 1.3 } else { 0.3 + risk * 0.7 }
            };
            let risk = self.weights.iter().zip(self.risks).map(|(weight, risk)| weight * graded(risk)).sum();
            if risk != self.decided.0 {
                self.decided = (
                    risk,
                    Epsilon::floor(f64::from(self.actor.run(vec![risk as f32]).unwrap()[0]).min(5.0))
                        .unwrap(),
                );
            }
        }
        let epsilon = self.decided.1;
        let mut charge = self.ledger.charge(epsilon).unwrap().unwrap();
        let table = &self.tables[usize::from(epsilon.step()) - 1];
        let output = self.sampler.draw(&mut charge, table, &self.field, reading).unwrap();
        if let Some(entropy) = self.entropy.add(table.values()[usize::from(output)]) {
            (self.risks[1], self.stale) = (entropy, true);
        }
        Report { time: alpine_privacy::unix_time() as u32, ..Report::of(charge.seq(), 0, epsilon, output) }
            .encode()
    }
}

/// Nanoseconds per round with a fresh sample and without, and the mean ε.
fn time(subject: &mut dyn Round, trace: &[[f64; 3]], field: &Field) -> [f64; 3] {
    let mut pass = |fresh: bool| {
        let started = Instant::now();
        let mut reports = Vec::new();
        for index in 0..ROUNDS {
            let report = black_box(subject.round(
                fresh.then(|| &trace[index % trace.len()]),
                Reading::new((index % 50) as f64, field).unwrap(),
            ));
            reports.extend((index < trace.len()).then_some(report));
        }
        let nanoseconds = started.elapsed().as_nanos() as f64 / ROUNDS as f64;
        (
            nanoseconds,
            reports.iter().map(|report| Report::decode(report).unwrap().epsilon.get()).sum::<f64>()
                / reports.len() as f64,
        )
    };
    let ((fresh, epsilon), (unchanged, _)) = (pass(true), pass(false));
    [fresh, unchanged, epsilon]
}

fn main() {
    let scratch = Scratch::default();
    let field = "x:0:50".parse::<Field>().unwrap();
    let rows = inputs::channel(-52.0, 900, 1) + &inputs::channel(-85.0, 100, 2);
    let trace: Vec<[f64; 3]> =
        rows.lines().map(|row| serde_json::from_str(&format!("[{row}]")).unwrap()).collect();

    let settings = Config {
        fields: vec![field.clone()],
        components: vec!["builtin:wifi-detector".into()],
        state: Some(scratch.path("sandboxed")),
        ..Config::default()
    };
    let mut signals = Signals::default();
    let [channel @ .., _, _] = ["channel.rssi", "channel.quality", "channel.rtt", "cpu", "memory"]
        .map(|name| signals.register(name));
    let mut sandboxed = Sandboxed(SharedTerminal::open(&settings.clone(), signals).unwrap(), channel);
    sandboxed.0.adopt(Plan::everything(&settings.fields, Split::Even));

    let sandbox = Sandbox::new(Default::default(), None).unwrap();
    let dimensions = ["channel", "context", "resource", "sensitivity"].map(String::from).into();
    let mut fusion =
        Fusion::start(&builtin::FUSION.load(&sandbox).unwrap(), &Default::default(), dimensions).unwrap();
    let weights =
        [0, 1, 2, 3].map(|only| fusion.fuse(&[0, 1, 2, 3].map(|i| f64::from(i == only))).unwrap().get());
    let mut mechanism =
        Mechanism::start(&builtin::MECHANISMS[0].load(&sandbox).unwrap(), &Default::default()).unwrap();
    let [blocks, policy] =
        [builtin::DETECTOR, builtin::POLICIES[0]].map(|component| Parts::parse(component.bytes).unwrap());
    blocks.assets.iter().chain(&policy.assets).for_each(|(name, bytes)| scratch.write(name, bytes));
    scratch.write("weights.json", serde_json::to_vec(&weights).unwrap());
    scratch.write("trace.json", serde_json::to_vec(&trace).unwrap());
    let family: detector::Family = serde_json::from_slice(blocks.assets["family.json"]).unwrap();
    let loaders: [(&str, Load); 2] =
        [("direct", |model| model.load().unwrap()), ("tract", |model| model.load_in_tract().unwrap())];
    let [mut native, mut in_tract] = loaders.map(|(name, load)| Native {
        detector: Detector::new(
            Blocks(Parts::parse(builtin::DETECTOR.bytes).unwrap(), load),
            family.clone(),
            Default::default(),
            3,
        )
        .unwrap(),
        actor: load(Vetted::new(policy.assets["actor.onnx"]).unwrap()),
        weights,
        risks: [0.0, 1.0, 0.0, 0.5],
        stale: true,
        decided: (-1.0, Epsilon::MIN),
        entropy: Entropy::default(),
        tables: Epsilon::MAX
            .ladder()
            .map(|epsilon| mechanism.tabulate(epsilon.into(), Domain::NUMERIC).unwrap())
            .collect(),
        field: field.clone(),
        ledger: Ledger::open(&scratch.path(name), settings.epsilon_limits().unwrap()).unwrap(),
        sampler: Sampler::new().unwrap(),
    });

    // They take turns, so that a slow spell of the machine falls on all of them.
    let python = || {
        serde_json::from_str::<[f64; 3]>(
            &scratch.run(&format!("python3 repo/tests/benches/round.py . {ROUNDS}")).stdout,
        )
        .unwrap()
    };
    let trials = [(); TRIALS].map(|()| {
        [
            time(&mut sandboxed, &trace, &field),
            time(&mut native, &trace, &field),
            time(&mut in_tract, &trace, &field),
            python(),
        ]
    });
    let [host, native, in_tract, python] = [0, 1, 2, 3].map(|who| {
        [0, 1, 2].map(|what| quantiles(trials.iter().map(|trial| trial[who][what]).collect(), [0.5])[0])
    });
    assert!(
        (host[2] - native[2]).abs() < 0.02 && (host[2] - python[2]).abs() < 0.02,
        "the rounds must agree on ε: {host:?} {native:?} {python:?}"
    );

    println!(
        "median of {TRIALS} trials, ns per round    host   native  in tract   Python   Python/host   host/native"
    );
    for (what, name) in ["fresh channel sample", "only the reading changes"].into_iter().enumerate() {
        let [host, native, in_tract, python] = [host, native, in_tract, python].map(|times| times[what]);
        println!(
            "{name:32} {host:7.0} {native:8.0} {in_tract:9.0} {python:8.0} {:13.1} {:13.2}",
            python / host,
            host / native
        );
    }
    beside_extism(&sandbox, &scratch, &trace);
}

fn beside_extism(sandbox: &Sandbox, scratch: &Scratch, trace: &[[f64; 3]]) {
    let Ok(peer) = std::env::var("ALPINE_EXTISM") else {
        return println!(
            "Extism is not run: ALPINE_EXTISM must name the folder that tests/benches/extism/build.sh fills"
        );
    };
    scratch.write("samples", trace.as_flattened().iter().flat_map(|x| x.to_le_bytes()).collect::<Vec<_>>());
    let extism = || {
        let printed = scratch.run(&format!("{peer}/caller {peer}/scorer.wasm samples {ROUNDS}")).stdout;
        serde_json::from_str::<[f64; 2]>(&printed).unwrap()
    };
    let signals = ["channel.rssi", "channel.quality", "channel.rtt"].map(String::from).into();
    let component = builtin::SCORERS[0].load(sandbox).unwrap();
    let mut scorer =
        Scorer::start(&component, &Default::default(), &Surroundings { fields: Vec::new(), signals })
            .unwrap();
    let mut ours = || {
        let started = Instant::now();
        let risks = trace
            .iter()
            .cycle()
            .take(ROUNDS)
            .map(|sample| scorer.score(&sample.map(Some)).unwrap().risk.get());
        let total: f64 = risks.sum();
        [started.elapsed().as_nanos() as f64, total].map(|sum| sum / ROUNDS as f64)
    };
    let trials = [(); TRIALS].map(|()| [ours(), extism()]);
    let [ours, extism] = [0, 1].map(|who| {
        [0, 1].map(|what| quantiles(trials.iter().map(|trial| trial[who][what]).collect(), [0.5])[0])
    });
    assert!((ours[1] - extism[1]).abs() < 1e-3, "the scorers must agree on the risk: {ours:?} {extism:?}");
    println!(
        "a call of the `channel` scorer: {:.0} ns; in Extism {:.0} ns, or {:.1} times as long",
        ours[0],
        extism[0],
        extism[0] / ours[0]
    );
}
