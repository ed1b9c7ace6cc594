//! The session against a simulated edge, over a network that loses, doubles and reorders messages.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use alpine_protocol::{
    Addressed, Chunk, Document, Envelope, Epsilon, Feedback, Name, SealedRanges, SecretKey, Trust,
    internal::{Receipt, Received, Report, Standing},
    topic::Topic,
};
use anyhow::anyhow;
use rand::{Rng, SeedableRng, rngs::StdRng, seq::SliceRandom};

use super::*;

const CHUNK_BYTES: usize = 100;
/// A component that starts with this byte fails its self-test.
const BROKEN: u8 = 0xff;
/// Seconds of trouble, and then at most this many of a good network.
const TROUBLE: u32 = 300;
const CALM: u32 = 400;

#[test]
fn whatever_the_network_does_the_terminal_catches_up_and_loses_no_report() {
    let mut restarts = 0;
    for seed in 0..25 {
        let mut world = World::new(seed);
        for second in 0..TROUBLE {
            world.operate(second);
            world.make_trouble();
            world.tick(0.3);
        }
        assert!(world.network.lost > 0 && world.network.doubled > 0);
        restarts += world.restarts;

        // The last word, so that what must run in the end is known.
        world.edge.release(1);
        world.tell(Event::Connected);
        let settled = (0..CALM).any(|_| {
            world.tick(0.0);
            world.is_settled()
        });
        assert!(settled, "seed {seed}: the edge's last status is {:?}", world.edge.status);
        assert!(world.edge.stored.iter().copied().eq(0..world.device.reports), "seed {seed}");
    }
    assert!(restarts > 25);
}

#[test]
fn a_release_that_keeps_killing_the_host_is_given_up() {
    let mut world = World::new(0);
    world.edge.release(1);
    let mut attempts = 0;
    for _ in 0..200 {
        world.exchange(0.0);
        if world.device.swapping.is_some() {
            attempts += 1;
            world.restart();
        }
    }
    assert_eq!(attempts, 5);
    assert!(world.edge.status.failure.unwrap().reason.starts_with("keeps-crashing"));
}

#[test]
fn a_broken_release_is_reported_and_the_last_one_stays() {
    let mut world = World::new(0);
    for first_byte in [1, BROKEN] {
        world.edge.release(first_byte);
        (0..60).for_each(|_| world.tick(0.0));
    }
    let status = world.edge.status;
    assert_eq!((status.release, status.seen, status.failure.unwrap().release), (1, 2, 2));
}

#[test]
fn timings_are_sent_once_an_upgraded_edge_repeats_the_task() {
    let mut world = World::new(0);
    world.edge.task = 1;
    (0..20).for_each(|_| world.tick(0.0));
    assert!(world.session.state().withholds_timing);
    let task = Task { reads_timing: true, ..world.device.saved.clone().unwrap().task.unwrap() };
    world.tell(Event::Control(&world.edge.seal(&task).1));
    world.restart();
    assert!(!world.session.state().withholds_timing);
}

#[test]
fn an_edge_that_cannot_read_no_value_is_told_so_until_it_can() {
    let mut world = World::new(0);
    world.session.owner.terms.budget = "4/day".parse().ok();
    world.edge.task = 1;
    (0..20).for_each(|_| world.tick(0.0));
    assert!(world.edge.status.notice.as_ref().is_some_and(|notice| notice.contains("its means are biased")));
    let task = world.device.saved.clone().unwrap().task.unwrap().to_sign(&[], u64::MAX);
    world.tell(Event::Control(&world.edge.seal(&task).1));
    assert_eq!((world.session.state().withholds_no_value, world.session.state().notice), (false, None));
}

#[test]
fn only_a_receipt_for_this_devices_key_confirms_anything() {
    let mut world = World::new(0);
    (0..20).for_each(|_| world.tick(0.0));
    world.session.identity = Some(Identity { key: 7, run: 1 });
    let mut confirms = |sealed: Option<u32>| {
        let receipt = Receipt {
            terminal: world.edge.token.terminal.clone(),
            stored: vec![(0, 9)],
            sealed: sealed.map(|key| SealedRanges { key, mark: Mark(1), stored: vec![(0, 9)] }),
        };
        world.session.handle(Event::Control(&world.edge.seal(&receipt).1), world.now);
        matches!(world.session.next_action(), Some(Action::Confirm(_, Some(Mark(1)))))
    };
    assert_eq!([None, Some(8), Some(7)].map(&mut confirms), [false, false, true]);
}

#[test]
fn an_instruction_for_a_moved_terminal_is_refused_by_its_old_neighbours() {
    let mut world = World::new(0);
    (0..20).for_each(|_| world.tick(0.0));
    for (only, taken) in [("cellar", 0), ("kitchen", 1)] {
        let group = Name::default_group();
        let document = Feedback { counter: 1, group, expires: u64::MAX, preference: Preference::DEFAULT };
        world.tell(Event::Control(&world.edge.seal(&Addressed { document, only: only.parse().ok() }).1));
        assert_eq!(world.session.state().feedback, taken);
    }
}

#[test]
fn a_terminal_keeps_the_heartbeat_that_the_edge_asks_for_and_says_so() {
    let mut world = World::new(0);
    (0..20).for_each(|_| world.tick(0.0));
    let heartbeat = Heartbeat::for_fleet(200_000);
    let terminal = world.edge.token.terminal.clone();
    let standing = Standing { terminal, run: None, group: None, rejection: None, coming: None, heartbeat };
    world.tell(Event::Control(&world.edge.seal(&standing).1));
    let mut status_after = |seconds| {
        let now = Now { instant: world.now.instant + Duration::from_secs(seconds), ..world.now };
        world.session.announce(0, now).map(|status| status.heartbeat)
    };
    assert_eq!([0, 599, 600].map(&mut status_after), [Some(Some(heartbeat)), None, Some(Some(heartbeat))]);
}

#[test]
fn a_new_terminal_repeats_its_status_ever_more_rarely_until_it_is_answered() {
    let mut world = World::new(0);
    let start = world.now;
    let seconds_of_statuses = |session: &mut Session, seconds: std::ops::Range<u64>| -> Vec<u64> {
        let at = |second| Now { instant: start.instant + Duration::from_secs(second), ..start };
        seconds.filter(|&second| session.announce(0, at(second)).is_some()).collect()
    };
    assert_eq!(seconds_of_statuses(&mut world.session, 0..40), [0, 2, 6, 14, 30]);
    let trust = Trust { version: 1, root: world.edge.key.public(), release: Some(world.edge.key.public()) };
    world.tell(Event::Control(&world.edge.seal(&trust).1));
    assert_eq!(seconds_of_statuses(&mut world.session, 40..400), [40, 340]);
}

struct World {
    rng: StdRng,
    now: Now,
    session: Session,
    device: Device,
    edge: Edge,
    network: Network,
    restarts: u32,
}

/// The disk and the terminal that the session acts on.
#[derive(Default)]
struct Device {
    saved: Option<Saved>,
    files: BTreeMap<Digest, Vec<u8>>,
    spool: Spooled,
    reports: u64,
    running: Running,
    swapping: Option<Manifest>,
    /// The last release that a swap was asked for.
    swapped: u32,
    has_plan: bool,
}

/// An edge that sends what the last status lacks.
struct Edge {
    key: SecretKey,
    token: JoinToken,
    components: BTreeMap<Digest, Vec<u8>>,
    manifest: Option<Manifest>,
    task: u32,
    feedback: u32,
    status: Status,
    stored: BTreeSet<u64>,
}

#[derive(Default)]
struct Network {
    under_way: Vec<(Topic, Vec<u8>)>,
    lost: u32,
    doubled: u32,
}

impl World {
    fn new(seed: u64) -> Self {
        let edge = Edge::new();
        let mut world = Self {
            rng: StdRng::seed_from_u64(seed),
            now: Now { instant: Instant::now(), unix: 0 },
            session: edge.session(None),
            device: Device::default(),
            edge,
            network: Network::default(),
            restarts: 0,
        };
        world.tell(Event::Connected);
        world
    }

    fn operate(&mut self, second: u32) {
        match second % 60 {
            0 => self.edge.task += 1,
            20 => self.edge.release(if self.rng.random_bool(0.25) { BROKEN } else { 1 }),
            40 => self.edge.feedback += 1,
            _ => {}
        }
        if self.device.has_plan {
            let seq = self.device.reports;
            let report = Report::of(seq, 1, Epsilon::MIN, 0);
            self.device.spool.insert(seq, report.encode().into());
            self.device.reports += 1;
        }
    }

    fn make_trouble(&mut self) {
        match self.rng.random_range(0..100) {
            0 => self.restart(),
            1 => self.tell(Event::Disconnected),
            2..10 if !self.session.online => self.tell(Event::Connected),
            _ => {}
        }
    }

    fn restart(&mut self) {
        self.restarts += 1;
        self.device.running = Running::default();
        self.device.swapped -= u32::from(self.device.swapping.take().is_some());
        self.device.has_plan = false;
        self.session = self.edge.session(self.device.saved.clone());
        self.act();
        self.tell(Event::Connected);
    }

    /// One second, in which each message is lost, doubled or held up with this `chance`.
    fn tick(&mut self, chance: f64) {
        if let Some(manifest) = self.device.swapping.take() {
            let outcome = self.device.swap(&manifest);
            self.tell(Event::Swapped(manifest, outcome));
        }
        self.exchange(chance);
    }

    fn exchange(&mut self, chance: f64) {
        self.now.instant += Duration::from_secs(1);
        self.now.unix += 1;
        while let Some(message) = self.session.next_message(&self.device.spool, |_| Mark::NONE, self.now) {
            self.network.under_way.push(message.encode(None));
        }
        if self.now.unix.is_multiple_of(5) {
            self.network.under_way.extend(self.edge.instructions());
        }
        for (topic, payload) in self.network.deliver(chance, &mut self.rng) {
            match topic {
                Topic::Control | Topic::Chunk if !self.session.online => {}
                Topic::Control => self.tell(Event::Control(&payload)),
                Topic::Chunk => self.tell(Event::Chunk(&payload)),
                _ => self.network.under_way.extend(self.edge.receive(topic, &payload)),
            }
        }
    }

    fn tell(&mut self, event: Event<'_>) {
        self.session
            .handle(Event::Observed(Box::new(self.device.running.clone()), Obstacles::default()), self.now);
        self.session.handle(event, self.now);
        self.act();
    }

    fn act(&mut self) {
        while let Some(action) = self.session.next_action() {
            if let Some(answer) = self.device.perform(action, &self.edge) {
                self.session.handle(answer, self.now);
            }
        }
    }

    fn is_settled(&self) -> bool {
        let Edge { status, manifest, task, feedback, .. } = &self.edge;
        self.device.spool.is_empty()
            && self.device.running.active == *manifest
            && Some(status.release) == manifest.as_ref().map(|manifest| manifest.counter)
            && (status.task, status.feedback) == (*task, *feedback)
    }
}

impl Device {
    /// Carries out an action, and checks what must hold of it.
    fn perform(&mut self, action: Action, edge: &Edge) -> Option<Event<'static>> {
        match action {
            Action::Save(saved) => self.saved = Some(*saved),
            Action::Follow(preference) => self.running.policy = Some(preference),
            Action::Adopt(_) => self.has_plan = true,
            Action::Confirm(ranges, _) => {
                for seq in ranges.into_iter().flat_map(|(first, last)| first..=last) {
                    assert!(edge.stored.contains(&seq), "a report is dropped before it is stored");
                    self.spool.remove(&seq);
                }
            }
            Action::Locate(manifest) => {
                return Some(Event::Located { release: manifest.counter, lacking: self.lacking(&manifest) });
            }
            Action::Append { artifact, offset, bytes } => {
                let file = self.files.entry(artifact.digest).or_default();
                assert_eq!(file.len() as u64, offset, "a chunk is written out of its turn");
                file.extend(bytes);
                return Some(Event::Appended(Ok(())));
            }
            Action::KeepOnly(needed) => self.files.retain(|digest, _| needed.contains(digest)),
            Action::Restore { manifest, .. } => {
                let outcome = self.swap(&manifest);
                return Some(Event::Swapped(manifest, outcome));
            }
            Action::Swap(manifest) => {
                assert!(
                    manifest.counter > self.swapped,
                    "a release is swapped in twice, or after a newer one"
                );
                assert_eq!(
                    self.saved.as_ref().unwrap().attempts.0,
                    manifest.counter,
                    "the attempt is not saved"
                );
                self.swapped = manifest.counter;
                assert!(self.swapping.replace(manifest).is_none(), "two swaps run at once");
            }
        }
        None
    }

    fn lacking(&self, manifest: &Manifest) -> Option<(Artifact, ChunkRequest)> {
        manifest.components.iter().find_map(|&artifact| {
            let offset = self.files.get(&artifact.digest).map_or(0, Vec::len) as u64;
            (offset < artifact.size).then_some((artifact, ChunkRequest { digest: artifact.digest, offset }))
        })
    }

    fn swap(&mut self, manifest: &Manifest) -> Result<(), SwapError> {
        for artifact in &manifest.components {
            let file = &self.files[&artifact.digest];
            assert_eq!(Artifact::of(file), *artifact);
            if file[0] == BROKEN {
                return Err(SwapError::Refused(anyhow!("the self-test failed"), Code::FailsHere.into()));
            }
        }
        self.running.fallback = self.running.active.replace(manifest.clone());
        Ok(())
    }
}

impl Edge {
    fn new() -> Self {
        let key = SecretKey::generate();
        let token = JoinToken {
            terminal: "kitchen".parse().unwrap(),
            group: Name::default_group(),
            broker: String::new(),
            root: key.public(),
            trust: 1,
            first_seq: 0,
            access: None,
        };
        Self {
            key,
            token,
            components: BTreeMap::new(),
            manifest: None,
            task: 0,
            feedback: 0,
            status: Status::default(),
            stored: BTreeSet::new(),
        }
    }

    fn session(&self, saved: Option<Saved>) -> Session {
        let offer = vec!["x:0:1".parse().unwrap()];
        let owner = Owner {
            terms: Terms { offer, ..Terms::default() },
            has_recorded_times: true,
            period: Duration::ZERO,
            component_mb: 1,
        };
        Session::new(&self.token, saved, owner, None)
    }

    /// Releases two new components of three chunks each.
    fn release(&mut self, first_byte: u8) {
        let counter = self.manifest.as_ref().map_or(1, |manifest| manifest.counter + 1);
        let components = [0, 1].map(|index| {
            let bytes = [first_byte, index, counter as u8].repeat(CHUNK_BYTES - 7);
            let artifact = Artifact::of(&bytes);
            self.components.insert(artifact.digest, bytes);
            artifact
        });
        self.manifest = Some(Manifest {
            counter,
            group: Name::default_group(),
            canary: None,
            expires: u64::MAX,
            components: components.into(),
            settings: Default::default(),
        });
    }

    fn instructions(&self) -> Vec<(Topic, Vec<u8>)> {
        let group = Name::default_group();
        let mut messages = Vec::new();
        if self.status.trust == 0 {
            messages.push(self.seal(&Trust {
                version: 1,
                root: self.key.public(),
                release: Some(self.key.public()),
            }));
        }
        if let Some(manifest) = self.manifest.as_ref().filter(|manifest| manifest.counter > self.status.seen)
        {
            messages.push(self.seal(manifest));
        }
        if self.feedback > self.status.feedback {
            let preference = Preference::DEFAULT;
            messages.push(self.seal(&Feedback {
                counter: self.feedback,
                group: group.clone(),
                expires: u64::MAX,
                preference,
            }));
        }
        if self.task > self.status.task {
            let fields = vec!["x:0:1".parse().unwrap()];
            messages.push(self.seal(&Task { expires: Some(u64::MAX), ..Task::of(self.task, fields) }));
        }
        messages
    }

    fn receive(&mut self, topic: Topic, payload: &[u8]) -> Option<(Topic, Vec<u8>)> {
        match topic {
            Topic::Report => {
                let seq = Report::decode(payload).unwrap().seq;
                self.stored.insert(seq);
                Some(self.seal(&Receipt {
                    terminal: self.token.terminal.clone(),
                    stored: vec![(seq, seq)],
                    sealed: None,
                }))
            }
            Topic::Request => {
                let ChunkRequest { digest, offset } = ChunkRequest::decode(payload).unwrap();
                let bytes = self.components[&digest][offset as usize..].chunks(CHUNK_BYTES).next()?;
                Some((Topic::Chunk, Chunk { digest, offset, bytes }.encode()))
            }
            _ => {
                let StatusMessage::Status(status) = Received::decode(payload).unwrap().message else {
                    panic!("no status")
                };
                self.status = *status;
                None
            }
        }
    }

    fn seal(&self, document: &impl Document) -> (Topic, Vec<u8>) {
        (Topic::Control, Envelope::seal(document, &[&self.key]).encode())
    }
}

impl Network {
    /// The messages that arrive now, in any order.
    fn deliver(&mut self, chance: f64, rng: &mut StdRng) -> Vec<(Topic, Vec<u8>)> {
        let mut arrived = Vec::new();
        for message in std::mem::take(&mut self.under_way) {
            if rng.random_bool(chance) {
                self.lost += 1;
            } else if rng.random_bool(chance) {
                self.under_way.push(message);
            } else {
                if rng.random_bool(chance) {
                    self.doubled += 1;
                    self.under_way.push(message.clone());
                }
                arrived.push(message);
            }
        }
        if chance > 0.0 {
            arrived.shuffle(rng);
        }
        arrived
    }
}
