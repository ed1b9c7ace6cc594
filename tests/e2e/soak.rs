//! Hundreds of operations in a seeded order, while a client of its own counts every report.
//!
//! Each task puts the one offered field at another position, so a report shows which task it was drawn for.

use std::{
    collections::{BTreeMap, BTreeSet},
    thread,
    time::Duration,
};

use alpine_host::internal::link::Spool;
use alpine_protocol::{
    Envelope, Mark, Seal,
    internal::{Receipt, Report},
};
use alpine_tests::{
    fleet::{Broker, Fleet},
    inputs::flat_policy,
    process::Process,
    relay::{Line, Relay},
    until,
    wire::Peer,
};
use rand::{Rng, SeedableRng, rngs::StdRng, seq::IndexedRandom};

const OPERATIONS: usize = 220;
const NAMES: [&str; 3] = ["a", "b", "c"];
const MAX_DEVICES: usize = 5;
const POSITIONS: usize = 30;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Operation {
    KillHost,
    KillEdge,
    KillBroker,
    Outage,
    ReimageWithTheOldToken,
    ReimageWithANewToken,
    Clone,
    Backup,
    Restore,
    Rotate,
    Launch,
    Release,
    Move,
    Mend,
}

/// A report as it was on the wire: its terminal's name, its mark, and its bytes.
type Sent = (String, u16, Vec<u8>);

struct Device {
    name: &'static str,
    state: String,
    token: String,
    host: Process,
}

struct Soak {
    rng: StdRng,
    fleet: Fleet,
    relay: Relay,
    devices: Vec<Device>,
    backups: Vec<String>,
    launches: usize,
    /// For how many more operations the terminals' link is down.
    outage: u32,
    count: Count,
}

/// What the separate client has heard, and what has become of it.
struct Count {
    listener: Peer,
    sent: BTreeSet<Sent>,
    /// The terminal, mark and sequence number of each report that a receipt has covered.
    confirmed: BTreeSet<(String, u16, u64)>,
    /// What was in a database that a restore has replaced.
    replaced: BTreeSet<Sent>,
    /// What was still unconfirmed on a disk that was wiped.
    wiped: BTreeSet<Sent>,
}

#[test]
fn no_report_is_lost_silently_doubled_or_counted_under_another_field() {
    use Operation::*;
    let seed = std::env::var("ALPINE_SOAK_SEED").map_or(1, |seed| seed.parse().unwrap());
    let Some(mut soak) = Soak::start(seed) else { return };
    let mix = [
        [
            KillHost,
            KillEdge,
            KillBroker,
            Outage,
            ReimageWithTheOldToken,
            ReimageWithANewToken,
            Clone,
            Backup,
            Restore,
        ],
        [Rotate, Launch, Launch, Launch, Release, Move, Mend, Mend, KillHost],
    ];
    let mut done = BTreeMap::<_, u32>::new();
    for _ in 0..OPERATIONS {
        let operation = *mix.as_flattened().choose(&mut soak.rng).unwrap();
        soak.perform(operation);
        *done.entry(operation).or_default() += 1;
        soak.let_time_pass();
    }
    soak.settle();

    let stored = soak.check_the_database();
    let Count { sent, confirmed, replaced, wiped, .. } = &soak.count;
    for report @ (name, mark, bytes) in sent {
        let was_stored = stored.contains(report) || replaced.contains(report);
        let was_confirmed = confirmed.contains(&(name.clone(), *mark, Report::decode(bytes).unwrap().seq));
        assert!(was_stored || !was_confirmed, "a receipt covers {report:?}, which was not stored");
        assert!(was_stored || wiped.contains(report), "{report:?} is lost");
    }
    println!(
        "{done:?}: {} reports were sent; {} are stored, {} went with a restore, and {} with a wiped disk",
        sent.len(),
        stored.len(),
        replaced.difference(&stored).count(),
        sent.iter().filter(|report| !stored.contains(report) && !replaced.contains(report)).count()
    );
    assert!(done.len() == 14 && confirmed.len() > 1000, "too little has happened");
}

impl Soak {
    fn start(seed: u64) -> Option<Self> {
        let fleet = Fleet::start(Broker::Mosquitto)?;
        fleet.scratch.run("mv edge/root.key .");
        let count = Count {
            listener: Peer::new(fleet.port, "alpine/#"),
            sent: BTreeSet::new(),
            confirmed: BTreeSet::new(),
            replaced: BTreeSet::new(),
            wiped: BTreeSet::new(),
        };
        let relay = Relay::new(fleet.port, Line::FAST);
        let rng = StdRng::seed_from_u64(seed);
        let mut soak = Self {
            rng,
            fleet,
            relay,
            devices: Vec::new(),
            backups: Vec::new(),
            launches: 0,
            outage: 0,
            count,
        };
        for name in NAMES {
            let token = soak.fleet.token(name, true);
            soak.join(name, &token);
            let mut host = soak.run(name);
            host.until_says("connected to the broker", 1);
            soak.devices.push(Device { name, state: name.into(), token, host });
        }
        [Operation::Launch, Operation::Backup].into_iter().for_each(|operation| soak.perform(operation));
        Some(soak)
    }

    fn perform(&mut self, operation: Operation) {
        let device = self.rng.random_range(0..self.devices.len());
        let group = *["default", "default", "other"].choose(&mut self.rng).unwrap();
        match operation {
            Operation::KillHost => self.restart(device, |_, _| {}),
            Operation::KillEdge => self.fleet.restart_edge(),
            Operation::KillBroker => self.restart_broker(),
            Operation::Outage => self.outage = self.rng.random_range(1..4),
            Operation::ReimageWithTheOldToken => self.restart(device, Self::wipe_and_join),
            Operation::ReimageWithANewToken => {
                self.devices[device].token = self.fleet.token(self.devices[device].name, true);
                self.restart(device, Self::wipe_and_join);
            }
            Operation::Clone => self.clone_disk(device),
            Operation::Backup => {
                let name = format!("backup-{}", self.backups.len());
                self.fleet.back_up(&name);
                self.backups.push(name);
            }
            Operation::Restore => self.restore(),
            Operation::Rotate => drop(self.fleet.cli("trust rotate --root-key root.key")),
            Operation::Launch => self.launch(group),
            Operation::Release => {
                drop(self.fleet.push(&[&flat_policy(self.rng.random_range(1..5_u8).into())]))
            }
            Operation::Move => {
                drop(self.fleet.cli(&format!("terminal move {} {group}", self.devices[device].name)))
            }
            Operation::Mend => self.mend(),
        }
    }

    fn let_time_pass(&mut self) {
        self.relay.set_cut(self.outage > 0);
        self.outage = self.outage.saturating_sub(1);
        for _ in 0..3 {
            self.devices.iter_mut().for_each(|device| device.host.feed("50\n50\n"));
            thread::sleep(Duration::from_millis(100));
        }
        self.count.listen();
    }

    fn join(&self, state: &str, token: &str) {
        let broker = format!("--broker mqtt://127.0.0.1:{}", self.relay.port);
        let join = format!("alpine-host join {token} --state {state} {broker} --offline");
        self.fleet.scratch.run(&join);
    }

    fn run(&self, state: &str) -> Process {
        let input = "--input - --columns x --field x:0:100";
        self.fleet.scratch.start(&format!("alpine-host --config host.toml --state {state} {input}"))
    }

    fn restart(&mut self, device: usize, meanwhile: impl Fn(&mut Self, usize)) {
        self.devices[device].host.kill();
        meanwhile(self, device);
        self.devices[device].host = self.run(&self.devices[device].state);
    }

    fn wipe(&mut self, device: usize) {
        let Device { name, state, .. } = &self.devices[device];
        let spool = Spool::open(&self.fleet.scratch.path(&format!("{state}/spool")), Mark::NONE).unwrap();
        let unconfirmed = spool.reports().iter();
        self.count.wiped.extend(
            unconfirmed.map(|(&seq, bytes)| (name.to_string(), spool.mark_of(seq).0, bytes.to_vec())),
        );
        self.fleet.scratch.run(&format!("rm -r {state}"));
    }

    fn wipe_and_join(&mut self, device: usize) {
        self.wipe(device);
        self.join(&self.devices[device].state, &self.devices[device].token);
    }

    /// With too many devices, the oldest clone is thrown away instead.
    fn clone_disk(&mut self, device: usize) {
        if self.devices.len() == MAX_DEVICES {
            self.devices[NAMES.len()].host.kill();
            self.wipe(NAMES.len());
            self.devices.remove(NAMES.len());
            return;
        }
        let state = format!("clone-{}", self.rng.random::<u32>());
        self.restart(device, |soak, device| {
            drop(soak.fleet.scratch.run(&format!("cp -R {} {state}", soak.devices[device].state)))
        });
        let Device { name, token, .. } = &self.devices[device];
        self.devices.push(Device { name, token: token.clone(), host: self.run(&state), state });
    }

    /// The terminals come back only after the client that counts.
    fn restart_broker(&mut self) {
        self.relay.set_cut(true);
        thread::sleep(Duration::from_millis(100));
        self.count.listen();
        self.fleet.mosquitto.as_mut().unwrap().restart(&self.fleet.scratch);
        self.count.listener = Peer::new(self.fleet.port, "alpine/#");
    }

    /// Mostly the last backup, and sometimes any, which may be of a database that was itself replaced.
    fn restore(&mut self) {
        self.fleet.edge.kill();
        let replaced = self.check_the_database();
        self.count.replaced.extend(replaced);
        let backup =
            if self.rng.random_bool(0.7) { self.backups.last() } else { self.backups.choose(&mut self.rng) };
        self.fleet.restore(backup.unwrap());
        assert!(self.fleet.events("restored").contains("Reports that were stored after that are gone"));
    }

    fn launch(&mut self, group: &str) {
        self.launches += 1;
        let others: String =
            (0..self.launches % POSITIONS).map(|index| format!("--field other{index}:0:1 ")).collect();
        self.fleet.cli(&format!("task launch {others} --field x:0:100 --period 0s --group {group}"));
    }

    /// Does what the devices and the edge have told the operator to.
    fn mend(&mut self) {
        let refuses_the_key = |device: &Device| device.host.log().contains("not a trusted key");
        if self.devices.iter().any(refuses_the_key) {
            self.perform(Operation::Rotate);
        }
        if let Some(device) =
            self.devices.iter().position(|device| device.host.log().contains("does not hear"))
        {
            self.enrol_again(device);
        }
    }

    fn enrol_again(&mut self, device: usize) {
        self.devices[device].token = self.fleet.token(self.devices[device].name, true);
        self.restart(device, |soak, device| {
            soak.join(&soak.devices[device].state, &soak.devices[device].token)
        });
    }

    /// Lets each device in turn deliver all that it has, with a token of its own.
    fn settle(&mut self) {
        self.relay.set_cut(false);
        until("the edge is healthy", || Fleet::healthz(&self.fleet.api).0 == 200);
        self.devices.iter_mut().for_each(|device| device.host.kill());
        for device in 0..self.devices.len() {
            let Device { name, state, .. } = &self.devices[device];
            let (name, state) = (*name, state.clone());
            let saved =
                std::fs::read(self.fleet.scratch.path(&format!("{state}/fleet.json"))).unwrap_or_default();
            let saved: serde_json::Value = serde_json::from_slice(&saved).unwrap_or_default();
            // A token pins the delegation of its time, which a restore may have lost.
            let version = saved["record"]["gate"]["trust"]["version"].as_u64();
            while self.fleet.cli("trust rotate --root-key root.key").json()["trust"]["version"].as_u64()
                <= version
            {}
            self.enrol_again(device);
            self.devices[device].host.until_says("connected to the broker", 1);
            until(&format!("{state} has delivered all, as `{name}`"), || {
                self.fleet.scratch.run(&format!("cp {state}/spool looked-at"));
                Spool::open(&self.fleet.scratch.path("looked-at"), Mark::NONE).unwrap().reports().is_empty()
            });
            self.devices[device].host.kill();
        }
        self.count.listen();
    }

    /// Checks that no report is stored twice or under a task that it was not drawn for, and gives them all.
    fn check_the_database(&self) -> BTreeSet<Sent> {
        let database = rusqlite::Connection::open(self.fleet.scratch.path("edge/edge.sqlite")).unwrap();
        let mut tasks = database.prepare("SELECT body FROM documents WHERE kind = 'task'").unwrap();
        let fields: BTreeMap<u64, usize> = (tasks.query_map((), |row| row.get::<_, String>(0)).unwrap())
            .map(|body| serde_json::from_str::<serde_json::Value>(&body.unwrap()).unwrap())
            .map(|task| (task["id"].as_u64().unwrap(), task["fields"].as_array().unwrap().len()))
            .collect();
        let sql = "SELECT name, mark, seq, taken, report, task FROM reports JOIN terminals ON terminals.id = terminal";
        let mut reports = database.prepare(sql).unwrap();
        let mut stored = BTreeSet::new();
        let read = |row: &rusqlite::Row<'_>| {
            let bytes = as_sent(row.get(2)?, row.get(3)?, &row.get::<_, Vec<u8>>(4)?);
            Ok(((row.get(0)?, row.get(1)?, bytes), row.get(5)?))
        };
        let rows = reports.query_map((), read).unwrap();
        for row in rows {
            let (sent, counts_under): (Sent, Option<u32>) = row.unwrap();
            let report = Report::decode(&sent.2).unwrap();
            if let Some(&count) = fields.get(&counts_under.unwrap_or(report.task).into()) {
                assert_eq!(report.mask.ilog2() as usize + 1, count, "{report:?} counts under another field");
            }
            assert!(stored.insert(sent), "{report:?} is stored twice");
        }
        stored
    }
}

/// A stored report lacks its sequence number and its time, which follow the first byte, and says so in that byte.
fn as_sent(seq: u32, time: u32, stored: &[u8]) -> Vec<u8> {
    let plain = Report { time, ..Report::of(seq.into(), 0, alpine_protocol::Epsilon::MIN, 0) }.encode();
    [&[stored[0] & !0x20], &plain[1..plain.len() - 4], &stored[1..]].concat()
}

impl Count {
    fn listen(&mut self) {
        while let Some((topic, payload)) = self.listener.poll_with_topic() {
            let name = topic.split('/').nth(1).unwrap().to_owned();
            if topic.ends_with("/r") {
                let (report, seal) = (Report::decode(&payload).unwrap(), Seal::of(&payload));
                self.sent.insert((name, seal.unwrap().mark.0, report.encode()));
            } else if let Ok(envelope) = Envelope::decode(&payload)
                && let Ok(Receipt { sealed: Some(sealed), .. }) =
                    envelope.open(&envelope.signers().next().unwrap())
            {
                let Mark(mark) = sealed.mark;
                let covered = sealed.stored.into_iter().flat_map(|(first, last)| first..=last);
                self.confirmed.extend(covered.map(|seq| (name.clone(), mark, seq)));
            }
        }
    }
}
