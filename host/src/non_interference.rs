//! Terminals get the same signals and different readings; under slots, also different numbers of rows at
//! different times, or none. All that they publish must be the same, in number, order, size and content, but for
//! the drawn outputs.
//!
//! They are whole terminals but for the probes and the network, so that the order is no matter of chance.

use std::{
    fs,
    path::Path,
    sync::{Arc, Mutex},
    time::Duration,
};

use alpine_diagnostics::Lock;
use alpine_privacy::internal::{Kind, Outgoing};
use alpine_protocol::{
    Artifact, Chunk, Document, Envelope, Manifest, Mark, Name, SecretKey, Trust, component,
    internal::{JoinToken, Report, StatusMessage, Task},
};
use alpine_runtime::signals::Signals;
use rand::{Rng, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use crate::internal::{
    config::Config,
    input::{self, Health, Input, Time},
    link::{Outbox, Spool, driver::Driver, session::Event},
    output::Output,
    probes::Trace,
    round::{EntropySettings, EntropySource},
    sampling::Sampling,
    sent::Record,
    slots::{self, Slots},
    swap::SharedTerminal,
};

const HEADER: &str = "time,power,door\n";
const ROWS: usize = 150;
/// The seconds between steady rows, and the 25 hours that they fill.
const STEP: usize = 600;
const START: i64 = 1_540_771_200;
const END: i64 = START + (ROWS * STEP) as i64;
const ODD_NUMBERS: [&str; 16] = [
    "0",
    "-7",
    "1e300",
    "-1e999",
    "\"2,350\"",
    "2,350",
    "1,234,567.5",
    ">5000",
    "<0.1",
    "(40)",
    "2.5k",
    "####",
    "4999.999",
    "17",
    "950 W",
    "1.2 kW",
];
const ODD_CATEGORIES: [&str; 6] = ["open", "SHUT", "ajar", "none", "7", "\"open, then shut\""];
/// Every behaviour of `components/rogue` that all roles have, and those of one role alone.
const BEHAVIOURS: [&str; 10] =
    ["0.5", "1000", "NaN", "trap", "loop", "recurse", "eat", "flood", "infer-forever", "hoard-models"];
const SPECIAL: [(&str, &str); 5] = [
    ("scorer", "tell"),
    ("scorer", "tell-later"),
    ("scorer", "tell-names"),
    ("mechanism", "identity"),
    ("mechanism", "overspend"),
];

/// Each hostile component, with a seed. The late ones pass the self-test, and fail in real rounds.
fn hostile() -> impl Iterator<Item = (u64, (&'static str, &'static str))> {
    let late = ["late:11:NaN", "late:11:trap"];
    let roles = ["scorer", "fusion", "policy", "mechanism"];
    let common = roles
        .into_iter()
        .flat_map(move |role| BEHAVIOURS.into_iter().chain(late).map(move |behaviour| (role, behaviour)));
    (0..).zip(common.chain(SPECIAL))
}

/// Only a component that never ends meets its deadline, so the machine's speed does not choose the fault.
fn with_deadline_for(behaviour: &str, mut settings: Config) -> Config {
    let never_ends = matches!(behaviour, "loop" | "infer-forever");
    settings.limits.deadline = if never_ends { Duration::from_millis(50) } else { Duration::from_secs(60) };
    settings
}

#[track_caller]
fn assert_alike(published: &[Vec<Outgoing>], what: &str) {
    let first = &published[0];
    published.iter().for_each(|other| assert_eq!(first, other, "{what}"));
    assert!(
        first.iter().filter(|message| matches!(message, Outgoing::Report(..))).count() >= ROWS / 8,
        "{what}"
    );
    // Text that was written among made-up signals may leave, and it has no number.
    let text = format!("{first:?}");
    assert!(!text.contains("Some(-5") && !text.contains("channel.rssi"), "{what}");
}

#[test]
fn what_is_published_does_not_depend_on_the_readings_under_any_hostile_component() {
    let bench = Bench::new();
    for (seed, (role, behaviour)) in hostile() {
        let settings = with_deadline_for(behaviour, bench.settings());
        let published = [plain_readings(), odd_readings(seed)]
            .map(|readings| bench.publish(&settings, &rogue(role, behaviour), &readings));
        assert_alike(&published, &format!("{role} {behaviour}"));
    }
}

#[test]
fn a_replay_in_slots_does_not_depend_on_its_rows_under_any_hostile_component() {
    let bench = Bench::new();
    for (seed, (role, behaviour)) in hostile() {
        let mut settings = with_deadline_for(behaviour, bench.settings());
        settings.budget = "4/hour".parse().ok();
        settings.kind.insert("power".into(), [Kind::Level, Kind::Register, Kind::Amount][seed as usize % 3]);
        let published = [plain_readings(), scattered_readings(seed, 400), scattered_readings(seed, 0)]
            .map(|readings| bench.publish(&settings, &rogue(role, behaviour), &readings));
        assert_alike(&published, &format!("{role} {behaviour}"));
    }
}

#[test]
fn a_live_terminal_in_slots_does_not_depend_on_its_rows_under_any_hostile_component() {
    let bench = Bench::new();
    let live = Config { slot: "1h".parse().ok(), time_column: None, ..bench.settings() };
    for (seed, (role, behaviour)) in hostile() {
        let settings = with_deadline_for(behaviour, live.clone());
        let published = [plain_readings(), scattered_readings(seed, 400), HEADER.into()]
            .map(|readings| bench.publish(&settings, &rogue(role, behaviour), &readings));
        assert_alike(&published, &format!("{role} {behaviour}"));
    }
}

#[test]
fn a_terminal_that_leaks_is_caught() {
    let bench = Bench::new();
    let honest = rogue("scorer", "0.5");
    let plain = bench.publish(&bench.settings(), &honest, &plain_readings());

    let mut leaky = bench.settings();
    leaky.entropy.source = EntropySource::Raw;
    let [first, second] =
        [plain_readings(), odd_readings(0)].map(|readings| bench.publish(&leaky, &honest, &readings));
    assert_ne!(first, second, "ε follows the raw readings");
    let with_a_dropped_row = plain_readings().replacen(",100,", ",text,", 1);
    assert_ne!(plain, bench.publish(&bench.settings(), &honest, &with_a_dropped_row));

    let in_slots = Config { budget: "4/hour".parse().ok(), ..bench.settings() };
    let [whole, shorter] = [plain_readings(), table([START, END - 3601], || "100,open".into())]
        .map(|readings| bench.publish(&in_slots, &honest, &readings));
    assert_ne!(whole, shorter, "the last row's window is public");
}

fn table(times: impl IntoIterator<Item = i64>, mut cells: impl FnMut() -> String) -> String {
    let rows = times.into_iter().map(|time| format!("{time},{}\n", cells()));
    format!("{HEADER}{}", rows.collect::<String>())
}

fn steady_times() -> impl Iterator<Item = i64> {
    (START..END).step_by(STEP)
}

fn plain_readings() -> String {
    table(steady_times(), || "100,open".into())
}

fn odd_readings(seed: u64) -> String {
    let mut rng = StdRng::seed_from_u64(seed);
    table(steady_times(), || odd_cells(&mut rng))
}

/// A row in the first hour and one in the last, and so many more in a few hours between. Some lack a value.
fn scattered_readings(seed: u64, more: usize) -> String {
    let mut rng = StdRng::seed_from_u64(seed);
    let hours = [(); 5].map(|()| rng.random_range(0..25));
    let mut in_one_of =
        |hours: &[i64]| START + 3600 * hours.choose(&mut rng).unwrap() + rng.random_range(1..3600);
    let mut times = vec![in_one_of(&[0]), in_one_of(&[24])];
    times.extend((0..more).map(|_| in_one_of(&hours)));
    times.sort_unstable();
    table(times, || if rng.random_bool(0.1) { "unavailable,".into() } else { odd_cells(&mut rng) })
}

fn odd_cells(rng: &mut StdRng) -> String {
    let ordinary = rng.random_range(0..5000).to_string();
    let number = if rng.random() { ODD_NUMBERS.choose(rng).unwrap() } else { ordinary.as_str() };
    format!("{number},{}", ODD_CATEGORIES.choose(rng).unwrap())
}

fn rogue(role: &str, behaviour: &str) -> Vec<u8> {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name("tests/fixtures");
    let shell = fs::read(fixtures.join(format!("rogue-{role}.wasm"))).unwrap();
    let policy = component::Parts::parse(alpine_runtime::builtin::POLICIES[0].bytes).unwrap();
    component::pack(
        &shell,
        [("behaviour", behaviour.as_bytes()), ("model.onnx", policy.assets["actor.onnx"])],
    )
    .unwrap()
}

/// What the terminals share: the edge's key, the signals, and the compiled components.
struct Bench {
    folder: tempfile::TempDir,
    key: SecretKey,
}

impl Bench {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let mut rng = StdRng::seed_from_u64(0);
        let trace = (0..ROWS).map(|_| format!("{}\n", rng.random_range(-59..-50)));
        fs::write(folder.path().join("trace.csv"), format!("rssi\n{}", trace.collect::<String>())).unwrap();
        alpine_files::create_private_dir(&folder.path().join("cache")).unwrap();
        Self { folder, key: SecretKey::generate() }
    }

    fn settings(&self) -> Config {
        Config {
            fields: vec!["power:0:5000".parse().unwrap(), "door:open|shut".parse().unwrap()],
            time_column: Some("time".into()),
            // Entropy over released values is computed from the drawn outputs.
            entropy: EntropySettings { source: EntropySource::Prior, prior: 1.0 },
            ..Config::default()
        }
    }

    /// All that a new terminal publishes as it takes a release and reads a table, with no outputs.
    fn publish(&self, settings: &Config, component: &[u8], readings: &str) -> Vec<Outgoing> {
        let folder = tempfile::tempdir_in(self.folder.path()).unwrap();
        let state = folder.path();
        std::os::unix::fs::symlink("../cache", state.join("cache")).unwrap();
        fs::write(state.join("readings.csv"), readings).unwrap();
        let settings =
            Config { state: Some(state.into()), input: Some(state.join("readings.csv")), ..settings.clone() };

        let mut signals = Signals::default();
        let trace = Trace::open(&self.folder.path().join("trace.csv"), &[], &mut signals).unwrap();
        let shared = Arc::new(SharedTerminal::open(&settings, signals).unwrap());
        let health = Arc::new(Health::new(&settings));
        let outbox = Arc::new(Outbox::new(Spool::open(&state.join("spool"), Mark::NONE).unwrap(), ROWS));
        let mut driver = Driver::restore(
            shared.clone(),
            outbox.clone(),
            health.sensors.clone(),
            &self.token(),
            None,
            &settings,
        )
        .unwrap();
        let mut published = Vec::new();
        driver.handle(Event::Connected).unwrap();
        for message in self.instructions(&settings, component) {
            driver.handle(Event::Control(&message)).unwrap();
            exchange(&mut driver, component, &mut published);
        }

        // A live terminal gets each row at its time, between the ticks of its clock.
        let is_live = settings.time_column.is_none();
        let mut timed = Config { time_column: Some("time".into()), ..settings.clone() };
        let mut input = Input::open(input::choose(&mut timed).unwrap(), &timed, health).unwrap();
        let slots = Slots::open(&settings, &shared.lock(), Some(trace), false, START * 1000).unwrap();
        let slots = Arc::new(Mutex::new(slots));
        let mut output =
            Output::new(Some(outbox), Record::open(&settings.state_dir().unwrap()).unwrap(), true);
        let mut sampling =
            Sampling { shared: shared.clone(), settings, slots: slots.clone(), output: output.clone() };
        let mut ticks = (START..=END + STEP as i64).step_by(STEP).filter(|_| is_live).peekable();
        let mut row = Vec::new();
        loop {
            let time = input.read(&mut row).unwrap();
            let second = if let Some(Time::Recorded(second)) = time { second } else { i64::MAX };
            while let Some(tick) = ticks.next_if(|&tick| tick <= second) {
                slots.locked().tick(tick * 1000, &mut shared.lock(), &mut output).unwrap();
                exchange(&mut driver, component, &mut published);
            }
            let Some(time) = time else { break };
            if is_live {
                slots.locked().read(Time::Now, &row, second * 1000, &mut shared.lock(), &mut output).unwrap();
                exchange(&mut driver, component, &mut published);
            } else if sampling.settings.has_slots() {
                slots.locked().read(time, &row, slots::now(), &mut shared.lock(), &mut output).unwrap();
            } else {
                let readings: Vec<_> = row.iter().map(|entry| entry.reading()).collect();
                sampling.report(time, &readings, &mut shared.lock()).unwrap();
                exchange(&mut driver, component, &mut published);
            }
        }
        // A replay's reports are held back until here.
        if !is_live {
            slots.locked().finish(slots::now(), &mut shared.lock(), &mut output).unwrap();
            exchange(&mut driver, component, &mut published);
        }
        // The edge asks for the status, and gets the final counts.
        driver.handle(Event::Control(&self.instructions(&sampling.settings, component)[0])).unwrap();
        exchange(&mut driver, component, &mut published);
        published
    }

    fn token(&self) -> JoinToken {
        let group = Name::default_group();
        JoinToken {
            terminal: group.clone(),
            group,
            broker: String::new(),
            root: self.key.public(),
            trust: 1,
            first_seq: 0,
            access: None,
        }
    }

    fn instructions(&self, settings: &Config, component: &[u8]) -> [Vec<u8>; 3] {
        let group = Name::default_group();
        let components = vec![Artifact::of(component)];
        [
            self.seal(&Trust { version: 1, root: self.key.public(), release: Some(self.key.public()) }),
            self.seal(&Task::of(1, settings.fields.clone()).to_sign(&[], u64::MAX)),
            self.seal(&Manifest {
                counter: 1,
                group,
                canary: None,
                expires: u64::MAX,
                components,
                settings: Default::default(),
            }),
        ]
    }

    fn seal(&self, document: &impl Document) -> Vec<u8> {
        Envelope::seal(document, &[&self.key]).encode()
    }
}

/// Lets the terminal say all that it has to, and serves its requests.
fn exchange(driver: &mut Driver, component: &[u8], published: &mut Vec<Outgoing>) {
    driver.catch_up(None).unwrap();
    while let Some(mut message) = driver.next_message() {
        match &mut message {
            Outgoing::Report(bytes, _) => {
                let mut report = Report::decode(bytes).unwrap();
                let size = bytes.len();
                report.outputs.fill(0);
                report.no_value = report.no_value.map(|_| 0);
                *bytes = report.encode().into();
                assert_eq!(bytes.len(), size);
                driver.outbox.confirm(&[(report.seq, report.seq)], None).unwrap();
            }
            Outgoing::Request(request) => {
                let bytes = component[request.offset as usize..].chunks(Chunk::MAX_BYTES).next().unwrap();
                driver
                    .handle(Event::Chunk(
                        &Chunk { digest: request.digest, offset: request.offset, bytes }.encode(),
                    ))
                    .unwrap();
            }
            // It says when the message is sent, and these terminals run one after the other.
            Outgoing::Status(StatusMessage::Status(status)) => status.clock = None,
            Outgoing::Status(_) => {}
        }
        published.push(message);
        if let Some(swap) = driver.take_swap() {
            driver.handle(swap.run()).unwrap();
        }
    }
}
