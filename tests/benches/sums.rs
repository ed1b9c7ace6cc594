//! Secure sums of the Swiss homes, through the terminals' sharding, Mosquitto, the edge and the helper.
//!
//! With no argument it measures the `rate`, and then the error of every design. An argument such as `rate` or
//! `10000-cube` picks some.

use std::time::{Duration, Instant};

use alpine_dap::{Aggregator, BatchShare, Decode, HpkeSecret, VerifyKey, messages};
use alpine_privacy::internal::CheckedOffer;
use alpine_protocol::{
    SecretKey,
    internal::{Offer, SignedOffer, Task},
};
use alpine_tests::{
    fleet::{Broker, Fleet},
    homes,
    inputs::{DAY, MONDAY},
    process::Scratch,
    sums::{Helper, Senders, offers, window_of_reports},
    within,
};
use rand::{Rng, SeedableRng, rngs::StdRng};
use serde_json::Value;

const RUNS: u64 = 5;

struct Design {
    homes: usize,
    noise: &'static str,
    /// The top of the range, in watts.
    top: f64,
    /// Every so many days are reported.
    step: usize,
    /// Whether the runs share their reports, and differ only in their noise. Sharding them all would take hours.
    shards_once: bool,
}

/// The ranges were fixed beforehand, from a simulation in NumPy.
const DESIGNS: [Design; 5] = [
    Design { homes: 403, noise: "laplace", top: 10_000.0, step: 1, shards_once: true },
    Design { homes: 403, noise: "cube", top: 12_000.0, step: 1, shards_once: false },
    Design { homes: 10_000, noise: "cube", top: 30_000.0, step: 8, shards_once: false },
    Design { homes: 10_000, noise: "laplace", top: 30_000.0, step: 8, shards_once: true },
    Design { homes: 25_000, noise: "laplace", top: 30_000.0, step: 8, shards_once: true },
];

/// An edge, its helper, and terminals that serve its task.
struct Stage {
    fleet: Fleet,
    helper: Helper,
    task: Task,
    senders: Senders,
}

fn main() {
    let picked: Vec<String> =
        std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    let is_picked = |name: &str| picked.is_empty() || picked.iter().any(|pick| pick == name);
    let Some(scratch) = Scratch::with_data() else { return };
    let by_hour = |home: Vec<f64>| home.chunks(4).map(|hour| hour.iter().sum::<f64>() / 4.0).collect();
    let swiss: Vec<Vec<f64>> = homes::swiss(&scratch).into_iter().map(by_hour).collect();
    if is_picked("rate") {
        for (noise, homes) in [("laplace", 1000), ("laplace", 10_000), ("cube", 5000), ("cube", 50_000)] {
            rate(&swiss, &Design { homes, noise, ..DESIGNS[3] });
        }
    }
    for design in DESIGNS.iter().filter(|design| is_picked(&format!("{}-{}", design.homes, design.noise))) {
        error(&swiss, design);
    }
}

impl Stage {
    fn new(design: &Design) -> Self {
        let fleet = Fleet::start(Broker::Mosquitto).expect("it needs Mosquitto");
        let helper = Helper::start(&fleet.scratch, "helper", "");
        let flags =
            format!("--field power:0:{} --slot 1h --budget 4/day --noise {}", design.top, design.noise);
        let task = helper.launch(&fleet, &flags);
        Self { senders: Senders::enrol(&fleet, design.homes, task.id), fleet, helper, task }
    }

    fn shard(&self, homes: &[&Vec<f64>], day: usize) -> Vec<(usize, Vec<u8>)> {
        let offers = offers(&self.task);
        self.senders.seal(|index| day_of(&offers, homes[index], day))
    }

    fn until_checked(&self) {
        within(Duration::from_secs(3600), "the helper has checked every report", || {
            std::thread::sleep(Duration::from_millis(100));
            (self.fleet.api.get::<Value>("/tasks/1/sums").unwrap()["waiting"] == 0).then_some(())
        });
    }

    /// Runs a command on the data folders while the edge and the helper are down.
    fn meanwhile(&mut self, command: &str) {
        self.fleet.edge.kill();
        self.helper.process.kill();
        self.fleet.scratch.run(command);
        self.helper.restart(&self.fleet.scratch, "");
        self.fleet.restart_edge();
    }

    fn memory(&self) -> String {
        let [edge, helper] = [&self.fleet.edge, &self.helper.process].map(|process| process.peak_kb() / 1024);
        format!("at most {edge} MB in the edge and {helper} MB in the helper")
    }
}

fn day_of(offers: &[CheckedOffer], home: &[f64], day: usize) -> Vec<alpine_protocol::internal::Report> {
    let values: Vec<_> = home[24 * day..][..24].iter().copied().map(Some).collect();
    window_of_reports(1, offers, 25 * day as u64, MONDAY + day as i64 * DAY, &values)
}

/// All homes, or as many as are wanted, drawn with replacement.
fn resampled(swiss: &[Vec<f64>], count: usize, seed: u64) -> Vec<&Vec<f64>> {
    let mut rng = StdRng::seed_from_u64(seed);
    (0..count)
        .map(|index| &swiss[if count == swiss.len() { index } else { rng.random_range(0..swiss.len()) }])
        .collect()
}

fn error(swiss: &[Vec<f64>], design: &Design) {
    let (mut runs, mut memory) = (Vec::new(), String::new());
    let (shardings, draws) = if design.shards_once { (1, RUNS) } else { (RUNS, 1) };
    for seed in 0..shardings {
        let (mut stage, homes) = (Stage::new(design), resampled(swiss, design.homes, seed));
        for day in (0..49).step_by(design.step) {
            stage.senders.send(&stage.fleet, stage.shard(&homes, day));
        }
        stage.until_checked();
        memory = stage.memory();
        // A disk that is rolled back is the one way to a second draw.
        stage.meanwhile("mkdir saved; cp -R edge helper saved");
        for _ in 0..draws {
            stage.meanwhile("rm -r edge helper; cp -R saved/edge saved/helper .");
            stage.fleet.cli("task collect 1");
            let series = stage.fleet.cli("task estimate 1 --by hour --json").json()[0]["series"].take();
            runs.push(score(series.as_array().unwrap(), &homes, design));
        }
    }
    let sorted = |column: usize| {
        let mut values: Vec<f64> = runs.iter().map(|run| run[column]).collect();
        values.sort_by(f64::total_cmp);
        values
    };
    let [watts, share, coverage, width] = [0, 1, 2, 3].map(sorted);
    println!(
        "{} homes, {}: RMSE {:.1} W ({:.1} to {:.1}), {:.2}% ({:.2} to {:.2}); coverage {:.3}; half-width {:.2} RMSEs; {memory}",
        design.homes,
        design.noise,
        watts[2],
        watts[0],
        watts[4],
        share[2],
        share[0],
        share[4],
        coverage[2],
        width[2]
    );
}

/// The RMSE against the unclamped truth, in watts and in percent of the mean; and against the clamped truth, the share
/// of the intervals that cover it, and their mean half-width over the RMSE.
fn score(series: &[Value], homes: &[&Vec<f64>], design: &Design) -> [f64; 4] {
    assert_eq!(series.len(), 24 * 49_usize.div_ceil(design.step));
    let [mut load, mut unclamped, mut clamped, mut covered, mut half_width] = [0.0; 5];
    for point in series {
        assert_eq!(point["reports"], homes.len());
        let hour = (point["start"].as_i64().unwrap() - MONDAY) as usize / 3600;
        let truth = |top: f64| homes.iter().map(|home| home[hour].min(top)).sum::<f64>() / homes.len() as f64;
        let (whole, cut) = (truth(f64::INFINITY), truth(design.top));
        let [mean, low, high] = [&point["mean"], &point["mean_interval"][0], &point["mean_interval"][1]]
            .map(|number| number.as_f64().unwrap());
        load += whole;
        unclamped += (mean - whole).powi(2);
        clamped += (mean - cut).powi(2);
        covered += f64::from((low..=high).contains(&cut));
        half_width += (high - low) / 2.0;
    }
    let count = series.len() as f64;
    let rmse = (unclamped / count).sqrt();
    [rmse, 100.0 * rmse / (load / count), covered / count, half_width / count / (clamped / count).sqrt()]
}

/// One day, from the first report on the wire to the last sum.
fn rate(swiss: &[Vec<f64>], design: &Design) {
    let (mut stage, homes) = (Stage::new(design), resampled(swiss, design.homes, 0));
    let sealed = stage.shard(&homes, 0);
    let (reports, bytes) = (sealed.len() as f64, sealed[0].1.len());
    let used =
        |stage: &Stage| stage.fleet.edge.processor_seconds() + stage.helper.process.processor_seconds();
    let (bare_before, before, began) = (bare_rate(&stage.task), used(&stage), Instant::now());
    stage.senders.send(&stage.fleet, sealed);
    stage.until_checked();
    stage.fleet.cli("task collect 1");
    let (seconds, processor) = (began.elapsed().as_secs_f64(), used(&stage) - before);
    let bare = bare_before.midpoint(bare_rate(&stage.task));
    println!(
        "{reports} reports of {bytes} bytes, {}: {seconds:.1} s, and {processor:.1} s of the processor; {:.2} and {:.2} of the bare \
         loop's {bare:.0} a second; {}",
        design.noise,
        reports / seconds / bare,
        reports / processor / bare,
        stage.memory()
    );
}

/// How many reports a second one thread opens, checks and adds up for both aggregators, with no I/O.
fn bare_rate(task: &Task) -> f64 {
    const REPORTS: u64 = 10_000;
    let (key, secret) = (SecretKey::generate(), HpkeSecret::generate());
    let offer =
        Offer { hpke_key: secret.public(), ..task.secure.as_ref().unwrap().offers[0].unverified().clone() };
    let offer =
        CheckedOffer::check(&SignedOffer::sign(offer, &key), &key.public(), 0, secret.public()).unwrap();
    let sum = offer.aggregation();
    let shard =
        |seq| offer.simulate((seq, 1), MONDAY, &vec![Some(1000.0); sum.slots() as usize], &mut rand::rng());
    let reports: Vec<_> = (0..REPORTS).map(|seq| shard(seq).unwrap().sharded.unwrap().dap).collect();
    let aggregator = Aggregator::new(offer.id(), sum.shape(), VerifyKey::generate(), secret).unwrap();
    let (began, mut total) = (Instant::now(), BatchShare::empty(sum.length()));
    for bytes in &reports {
        let report = messages::Report::get_decoded(bytes).unwrap();
        let (begun, init) = aggregator.lead(&report).unwrap();
        let (helpers, answer) = aggregator.help(&init).unwrap();
        total.add(report.metadata().id(), &helpers);
        total.add(report.metadata().id(), &aggregator.finish(begun, &answer).unwrap());
    }
    std::hint::black_box(total);
    REPORTS as f64 / began.elapsed().as_secs_f64()
}
