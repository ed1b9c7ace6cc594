//! The terminal's conversation with the edge. The terminal says what it has, and the edge sends what
//! it lacks, so any lost message is made up for by a later one.

use std::{
    path::{Path, PathBuf},
    pin::Pin,
    sync::Arc,
    time::{Duration, Instant},
};

use alpine_protocol::{Enrolment, Failure, Manifest, Name, Preference, Status, Task, topic::Topic};
use anyhow::{Context, Result, anyhow};
use rumqttc::{AsyncClient, MqttOptions, PublishOptions, QoS};
use serde::{Deserialize, Serialize};

use super::{
    Gate, Order, Outbox, PROGRESS,
    installer::{self, Download, Progress},
    shelf::Shelf,
    window::Window,
};
use crate::{
    Lock, files,
    logging::{Throttle, printable},
    mqtt::{self, Event},
    set::ComponentSet,
    settings::Resources,
    station::Station,
    terminal::Plan,
};

const HEARTBEAT: Duration = Duration::from_secs(300);
const SPOOL_SYNC: Duration = Duration::from_secs(30);
/// A release is given up when the host has died this often while installing it.
const MAX_ATTEMPTS: u32 = 5;

/// What survives a restart.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Saved {
    gate: Gate,
    task: Option<Task>,
    preference: Option<Preference>,
    active: Option<Manifest>,
    proven: bool,
    fallback: Option<Manifest>,
    failure: Option<Failure>,
    /// The release being installed, and how often that was begun.
    attempts: (u32, u32),
}

pub struct Session {
    station: Arc<Station>,
    outbox: Arc<Outbox>,
    name: Name,
    limits: Resources,
    shelf: Shelf,
    path: PathBuf,
    saved: Saved,
    on_disk: Option<Saved>,
    download: Option<Download>,
    installing: Option<Manifest>,
    /// Whether a new delegation came while `installing`, whose counter then no longer counts.
    delegated_meanwhile: bool,
    window: Window,
    notice: Option<String>,
    /// The last status sent, and when. `None` makes the next one due.
    announced: Option<(Status, Instant)>,
    announcements: Throttle,
    refusals: Throttle,
}

impl Session {
    pub fn restore(
        station: Arc<Station>,
        outbox: Arc<Outbox>,
        state: &Path,
        enrolment: Enrolment,
        limits: Resources,
    ) -> Result<Self> {
        let path = state.join(PROGRESS);
        let on_disk: Option<Saved> = files::read_record(&path).context("join again with --replace")?;
        let saved = on_disk.clone().unwrap_or_else(|| Saved {
            gate: Gate::new(&enrolment),
            task: None,
            preference: None,
            active: None,
            proven: true,
            fallback: None,
            failure: None,
            attempts: (0, 0),
        });
        let mut session = Self {
            station,
            outbox,
            name: enrolment.terminal,
            limits,
            shelf: Shelf::open(state.join("components"))?,
            path,
            saved: saved.clone(),
            on_disk,
            download: None,
            installing: None,
            delegated_meanwhile: false,
            window: Window::default(),
            notice: None,
            announced: None,
            announcements: Throttle::new(50.0, 50.0),
            refusals: Throttle::new(50.0, 1.0),
        };
        session.station.terminal.locked().follow(saved.preference);
        // Expiry is not checked here: it refuses a new release, and never stops the running one.
        for (manifest, proven) in [(saved.fallback, true), (saved.active, saved.proven)] {
            let Some(manifest) = manifest else { continue };
            match installer::install(&session.station, &session.shelf, &manifest) {
                Ok(()) if proven => session.station.terminal.locked().sets.vouch(),
                Ok(()) => {}
                Err(error) => session.conclude(manifest, Err(error)),
            }
        }
        match saved.task {
            Some(task) => session.adopt(task),
            None => tracing::info!("waiting for a task from the edge"),
        }
        Ok(session)
    }

    pub async fn run(mut self, options: MqttOptions) -> Result<()> {
        let filters = Topic::DOWN.map(|topic| topic.of(&self.name)).into();
        let (client, mut events) = mqtt::connect(options, filters, QoS::AtMostOnce, (256, 64));
        let (mut online, mut synced, outbox) = (false, Instant::now(), self.outbox.clone());
        let mut job: Pin<Box<dyn Future<Output = Result<()>>>> = Box::pin(std::future::pending());
        loop {
            self.reconcile()?;
            let mut backlog = false;
            match self
                .download
                .as_mut()
                .filter(|_| online)
                .map(|download| download.progress(&self.shelf, Instant::now()))
            {
                Some(Progress::Ask(request)) => drop(self.publish(&client, Topic::Request, request.encode())),
                Some(Progress::Complete) if self.installing.is_none() => {
                    if let Some(manifest) = self.begin_install()? {
                        job = Box::pin(installer::spawn(self.station.clone(), self.shelf.clone(), manifest));
                    }
                }
                _ => {}
            }
            if online {
                backlog |= !self.announce(&client);
                let (topic, spool) = (Topic::Report.of(&self.name), outbox.spool.locked());
                let send = |report: &[u8]| {
                    client
                        .try_publish(topic.clone(), report.to_vec(), PublishOptions::at_least_once())
                        .is_ok()
                };
                backlog |= !self.window.fill(spool.reports(), Instant::now(), send);
            }
            if synced.elapsed() >= SPOOL_SYNC {
                synced = Instant::now();
                outbox.sync()?;
            }

            tokio::select! {
                event = events.recv() => match event.context("the connection's task ended")? {
                    Event::Up => {
                        tracing::info!("connected to the broker as `{}`", self.name);
                        (online, self.announced, self.window) = (true, None, Window::default());
                        self.download.iter_mut().for_each(Download::hurry);
                    }
                    Event::Down => online = false,
                    Event::Message(message) => self.receive(&message.topic, &message.payload)?,
                },
                outcome = &mut job, if self.installing.is_some() => {
                    if let Some(manifest) = self.installing.take() {
                        self.conclude(manifest, outcome);
                    }
                }
                () = outbox.stirred.notified() => {}
                () = tokio::time::sleep(Duration::from_millis(if backlog { 2 } else { 2000 })) => {}
            }
        }
    }

    fn receive(&mut self, topic: &[u8], payload: &[u8]) -> Result<()> {
        let order = match (Topic::parse(topic), &mut self.download) {
            (Some((_, Topic::Chunk)), Some(download)) => {
                download.receive(&self.shelf, payload).context("refused a chunk").map(|()| None)
            }
            (Some((_, Topic::Control)), _) => self.saved.gate.admit(payload, crate::unix_time()).map(Some),
            _ => Ok(None),
        };
        match order {
            Ok(Some(order)) => return self.obey(order),
            Err(error) if self.refusals.admit() => self.note(&format!("{error:#}")),
            _ => {}
        }
        Ok(())
    }

    fn obey(&mut self, order: Order) -> Result<()> {
        self.window.edge_is_alive();
        match order {
            Order::Receipt(receipt) => self.outbox.confirm(&receipt.stored)?,
            Order::Repeat => self.announced = None,
            Order::Trust => {
                // Whatever is being fetched may be a revoked key's. If not, the edge offers it again.
                (self.download, self.notice, self.delegated_meanwhile) =
                    (None, None, self.installing.is_some());
                tracing::info!("delegation {} is in force", self.saved.gate.trust.version);
            }
            Order::Task(task) => self.adopt(task),
            Order::Feedback(feedback) => {
                self.saved.preference = Some(feedback.preference);
                self.station.terminal.locked().follow(self.saved.preference);
            }
            Order::Release(manifest) => {
                let under_way =
                    self.download.as_ref().map(|download| &download.manifest).or(self.installing.as_ref());
                if under_way.is_some_and(|other| other.counter >= manifest.counter) {
                    self.download.iter_mut().for_each(Download::hurry);
                } else if let Err(error) = installer::check_size(&manifest, self.limits.component_mb) {
                    self.give_up(manifest.counter, &error);
                } else {
                    self.download = Some(Download::new(manifest));
                    self.tidy_shelf();
                }
            }
        }
        Ok(())
    }

    fn adopt(&mut self, task: Task) {
        let plan = Plan::for_task(self.station.terminal.locked().offer(), &task);
        let refused: Vec<String> = plan.not_offered().map(ToString::to_string).collect();
        self.notice = None;
        if !refused.is_empty() {
            self.note(&format!(
                "task {} asks for {}, which the owner does not offer",
                task.id,
                refused.join(", ")
            ));
        }
        tracing::info!("task {} is in force", task.id);
        self.station.adopt(plan);
        self.saved.task = Some(task);
    }

    /// Counts the attempt on disk first, so that a release that kills the host cannot do so forever.
    fn begin_install(&mut self) -> Result<Option<Manifest>> {
        let Some(Download { manifest, .. }) = self.download.take() else { return Ok(None) };
        let (release, attempts) = self.saved.attempts;
        self.saved.attempts = (manifest.counter, if release == manifest.counter { attempts + 1 } else { 1 });
        if self.saved.attempts.1 > MAX_ATTEMPTS {
            self.give_up(
                manifest.counter,
                &anyhow!("the host stopped {MAX_ATTEMPTS} times while installing it"),
            );
        } else {
            self.installing = Some(manifest);
        }
        self.reconcile().map(|()| self.installing.clone())
    }

    fn conclude(&mut self, manifest: Manifest, outcome: Result<()>) {
        self.saved.attempts = (0, 0);
        match outcome {
            _ if std::mem::take(&mut self.delegated_meanwhile) => {}
            Ok(()) => self.saved.gate.release = self.saved.gate.release.max(manifest.counter),
            Err(error) if self.shelf.lacking(&manifest).is_some() => {
                self.note(&format!("release {} is fetched again: {error:#}", manifest.counter));
                self.download = self
                    .download
                    .take()
                    .filter(|newer| newer.manifest.counter > manifest.counter)
                    .or(Some(Download::new(manifest)));
            }
            Err(error) => self.give_up(manifest.counter, &error),
        }
    }

    fn give_up(&mut self, release: u32, error: &anyhow::Error) {
        tracing::warn!("release {release} is refused, and the running components stay: {error:#}");
        self.saved.gate.release = self.saved.gate.release.max(release);
        self.saved.failure = Some(Failure { release, reason: printable(&format!("{error:#}"), 512) });
    }

    fn note(&mut self, notice: &str) {
        tracing::warn!("{notice}");
        self.notice = Some(printable(notice, 256));
    }

    /// Notes what the rounds have changed, and writes all changes to disk.
    fn reconcile(&mut self) -> Result<()> {
        let manifest = |set: &ComponentSet| set.release().manifest.clone();
        let mut terminal = self.station.terminal.locked();
        self.saved.failure = terminal.sets.take_failure().or(self.saved.failure.take());
        // While a release is fetched again, the record of it must outlive another restart.
        if self.download.as_ref().is_none_or(|download| download.manifest.counter > self.saved.gate.release) {
            (self.saved.active, self.saved.proven) =
                (manifest(terminal.sets.active()), terminal.sets.is_proven());
            self.saved.fallback = terminal.sets.fallback().and_then(manifest);
        }
        drop(terminal);
        if self.on_disk.as_ref() != Some(&self.saved) {
            files::write_record(&self.path, &self.saved)?;
            self.on_disk = Some(self.saved.clone());
            self.tidy_shelf();
        }
        Ok(())
    }

    fn tidy_shelf(&self) {
        // After a restart, a partial download is kept until the edge has had the chance to offer it again.
        let under_way = self.download.as_ref().map(|download| &download.manifest);
        if under_way.is_some() || self.installing.is_some() {
            self.shelf.keep_only(
                [&self.saved.active, &self.saved.fallback, &self.installing]
                    .into_iter()
                    .flatten()
                    .chain(under_way),
            );
        }
    }

    /// Sends the status if it has changed or is due. Returns `false` if that has to wait.
    fn announce(&mut self, client: &AsyncClient) -> bool {
        let terminal = self.station.terminal.locked();
        let (gate, counters) = (&self.saved.gate, terminal.counters());
        let state = Status {
            trust: gate.trust.version,
            release: terminal.sets.active().release().counter(),
            seen: gate.release,
            proven: terminal.sets.is_proven() || terminal.plan().is_idle(),
            task: gate.task,
            feedback: gate.feedback,
            policy: terminal.sets.active().policy().preference(),
            failure: self.saved.failure.clone(),
            notice: self.notice.clone(),
            ..Status::default()
        };
        let (spent, withheld) = (terminal.ledger.spent(), counters.withheld());
        drop(terminal);
        if self.announced.as_ref().is_some_and(|(last, at)| last == &state && at.elapsed() < HEARTBEAT) {
            return true;
        }
        let status = Status {
            spent,
            withheld,
            faults: counters.faults,
            spooled: self.outbox.spooled() as u64,
            ..state.clone()
        };
        let sent = self.announcements.admit() && self.publish(client, Topic::Status, status.encode());
        if sent {
            self.announced = Some((state, Instant::now()));
        }
        sent
    }

    fn publish(&self, client: &AsyncClient, topic: Topic, payload: Vec<u8>) -> bool {
        client.try_publish(topic.of(&self.name), payload, PublishOptions::at_least_once()).is_ok()
    }
}
