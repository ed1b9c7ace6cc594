//! Two terminals get the same signals and different readings. All that they publish must be the same,
//! in number, order, size and content, but for the drawn outputs.
//!
//! They are whole terminals but for the probes and the network, so that the order is no matter of chance.

use std::{
    fs,
    path::Path,
    sync::{Arc, Mutex},
};

use alpine_privacy::internal::Outgoing;
use alpine_protocol::{
    Artifact, Chunk, Document, Envelope, Manifest, Mark, Name, SecretKey, Trust, component,
    internal::{JoinToken, Report, Task},
};
use alpine_runtime::signals::Signals;
use rand::{Rng, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use crate::internal::{
    config::Config,
    input::{self, Health, Input},
    link::{Outbox, Spool, driver::Driver, session::Event},
    output::Output,
    probes::Trace,
    round::{EntropySettings, EntropySource},
    sampling::Sampling,
    slots::Slots,
    swap::SharedTerminal,
};

const ROWS: usize = 150;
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

#[test]
fn what_is_published_does_not_depend_on_the_readings_under_any_hostile_component() {
    let bench = Bench::new();
    // The late ones pass the self-test, and fail in real rounds.
    let late = ["late:11:NaN", "late:11:trap"];
    let roles = ["scorer", "fusion", "policy", "mechanism"];
    let common = roles
        .into_iter()
        .flat_map(|role| BEHAVIOURS.into_iter().chain(late).map(move |behaviour| (role, behaviour)));
    for (seed, (role, behaviour)) in (0..).zip(common.chain(SPECIAL)) {
        let mut settings = bench.settings();
        settings.budget = (seed % 2 == 1).then(|| "4/hour".parse().unwrap());
        let component = rogue(role, behaviour);
        let [plain, odd] = [plain_readings(), odd_readings(seed)]
            .map(|readings| bench.publish(&settings, &component, &readings));
        assert_eq!(plain, odd, "{role} {behaviour}");
        assert!(
            plain.iter().filter(|message| matches!(message, Outgoing::Report(..))).count() >= ROWS / 8,
            "{role} {behaviour}"
        );
        // Text that was written among made-up signals may leave, and it has no number.
        assert!(
            !format!("{plain:?}").contains("Some(-5") && !format!("{plain:?}").contains("channel.rssi"),
            "{role} {behaviour}"
        );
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
}

fn table(mut cells: impl FnMut() -> String) -> String {
    let rows = (0..ROWS).map(|row| format!("{},{}\n", 1_540_771_200 + 600 * row, cells()));
    format!("time,power,door\n{}", rows.collect::<String>())
}

fn plain_readings() -> String {
    table(|| "100,open".into())
}

fn odd_readings(seed: u64) -> String {
    let mut rng = StdRng::seed_from_u64(seed);
    table(|| {
        let ordinary = rng.random_range(0..5000).to_string();
        let number = if rng.random() { ODD_NUMBERS.choose(&mut rng).unwrap() } else { ordinary.as_str() };
        format!("{number},{}", ODD_CATEGORIES.choose(&mut rng).unwrap())
    })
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
        let mut settings =
            Config { state: Some(state.into()), input: Some(state.join("readings.csv")), ..settings.clone() };

        let mut signals = Signals::default();
        let trace = Trace::open(&self.folder.path().join("trace.csv"), &[], &mut signals).unwrap();
        let shared = Arc::new(SharedTerminal::open(&settings, signals).unwrap());
        let health = Arc::new(Health::new(&settings.fields));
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

        let mut input = Input::open(input::choose(&mut settings).unwrap(), &settings, health).unwrap();
        let slots = Arc::new(Mutex::new(Slots::open(&settings, &shared.lock()).unwrap()));
        let mut sampling = Sampling {
            shared: shared.clone(),
            settings,
            trace: Some(trace),
            slots,
            output: Output::new(Some(outbox)),
        };
        let mut row = Vec::new();
        while let Some(time) = input.read(&mut row).unwrap() {
            sampling.take(time, &row, &mut shared.lock()).unwrap();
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
            self.seal(&Task::of(1, settings.fields.clone()).to_sign(u64::MAX)),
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
                report.outputs.fill(0);
                *bytes = report.encode().into();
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
            Outgoing::Status(_) => {}
        }
        published.push(message);
        if let Some(swap) = driver.take_swap() {
            driver.handle(swap.run()).unwrap();
        }
    }
}
