//! Carries out what the session asks for, on the disk and on the running terminal.

use std::{path::PathBuf, sync::Arc, time::Instant};

use alpine_diagnostics::Lock;
use alpine_mqtt::Trouble;
use alpine_privacy::internal::Outgoing;
use alpine_protocol::{Chunk, Manifest, PublicKey, internal::JoinToken};
use anyhow::{Context, Result};

use super::{
    Outbox,
    component_store::ComponentStore,
    installation::Installation,
    membership::PROGRESS,
    outbox::{News, Progress},
    session::{Action, Event, Identity, Now, Obstacles, Owner, Session},
};
use crate::internal::{config::Config, input::SensorWatch, swap::SharedTerminal};

/// A session, with all that it acts on but the network.
pub(crate) struct Driver {
    pub outbox: Arc<Outbox>,
    session: Session,
    shared: Arc<SharedTerminal>,
    sensors: Arc<SensorWatch>,
    /// What is wrong with the broker.
    trouble: Option<Trouble>,
    store: ComponentStore,
    authors: Vec<PublicKey>,
    saved: PathBuf,
    swap: Option<Installation>,
}

impl Driver {
    /// Brings back the task and the release from before a restart.
    pub(crate) fn restore(
        shared: Arc<SharedTerminal>,
        outbox: Arc<Outbox>,
        sensors: Arc<SensorWatch>,
        token: &JoinToken,
        identity: Option<Identity>,
        settings: &Config,
    ) -> Result<Self> {
        let state = settings.state_dir()?;
        let saved = state.join(PROGRESS);
        let on_disk = alpine_files::read_record(&saved).context("join again, which mends it")?;
        let owner = Owner {
            terms: settings.terms()?,
            has_recorded_times: settings.time_column.is_some(),
            period: settings.period.unwrap_or_default(),
            component_mb: settings.limits.component_mb,
        };
        let session = Session::new(token, on_disk, owner, identity);
        let store = ComponentStore::open(state.join("components"))?;
        let authors = settings
            .required_authors
            .iter()
            .map(|key| alpine_files::read_public_key(key))
            .collect::<Result<_>>()?;
        let mut driver =
            Self { outbox, session, shared, sensors, trouble: None, store, authors, saved, swap: None };
        driver.act()?;
        Ok(driver)
    }

    /// Tells the session of an event, and does what follows from it.
    pub(crate) fn handle(&mut self, event: Event<'_>) -> Result<()> {
        // A swap's outcome and the release that now runs must be saved together.
        self.observe();
        self.tell(event);
        self.act()
    }

    /// Tells the session what rounds have changed, and does what follows from that. Tells the owner of
    /// the broker's `trouble`, and the edge's.
    pub(crate) fn catch_up(&mut self, trouble: Option<Trouble>) -> Result<()> {
        let news = self.session.news().clone();
        let cause = trouble.as_ref().map(|trouble| trouble.cause.clone());
        *self.outbox.news.locked() = News { trouble: cause.or(news.trouble), ..news };
        self.trouble = trouble;
        self.observe();
        self.act()
    }

    /// The swap to run next. Its outcome is an event.
    pub(crate) fn take_swap(&mut self) -> Option<Installation> {
        self.swap.take()
    }

    /// The next message that is due, which then counts as sent.
    pub(crate) fn next_message(&mut self) -> Option<Outgoing> {
        if self.outbox.is_held_back() {
            return None;
        }
        let spool = self.outbox.spool.locked();
        self.session.next_message(
            spool.reports(),
            |seq| spool.mark_of(seq),
            Now { instant: Instant::now(), unix: alpine_privacy::unix_time() },
        )
    }

    /// Whether the resident has asked to leave, for which this connection makes way.
    pub(crate) fn is_leaving(&self) -> bool {
        self.shared.wishes().leaving.is_some()
    }

    /// Whether a message will be due in a moment.
    pub(crate) fn is_behind(&self) -> bool {
        self.session.holds_back_status()
    }

    fn act(&mut self) -> Result<()> {
        // A new task wakes a replay, which must not take an earlier verdict for one on that task.
        let progress = self.session.progress(Instant::now());
        *self.outbox.progress.locked() = progress.min(Progress::Behind);
        while let Some(action) = self.session.next_action() {
            match action {
                Action::Save(saved) => alpine_files::write_record(&self.saved, &saved)?,
                Action::Follow(preference) => self.shared.follow(preference),
                Action::Adopt(plan) => {
                    let task = plan.task();
                    self.shared.adopt(plan);
                    tracing::info!("task {task} is in force");
                }
                Action::Confirm(ranges, mark) => self.outbox.confirm(&ranges, mark)?,
                Action::Locate(manifest) => {
                    let lacking = self.store.lacking(&manifest);
                    self.tell(Event::Located { release: manifest.counter, lacking });
                }
                Action::Append { artifact, offset, bytes } => {
                    let chunk = Chunk { digest: artifact.digest, offset, bytes: &bytes };
                    self.tell(Event::Appended(self.store.append(&artifact, &chunk)));
                }
                Action::KeepOnly(needed) => self.store.keep_only(&needed),
                Action::Restore { manifest, proven } => {
                    let event = self.prepare(manifest).run();
                    if proven && matches!(event, Event::Swapped(_, Ok(()))) {
                        self.shared.vouch();
                    }
                    self.tell(event);
                }
                Action::Swap(manifest) => self.swap = Some(self.prepare(manifest)),
            }
        }
        *self.outbox.progress.locked() = self.session.progress(Instant::now());
        Ok(())
    }

    fn tell(&mut self, event: Event<'_>) {
        self.session.handle(event, Now { instant: Instant::now(), unix: alpine_privacy::unix_time() });
    }

    fn observe(&mut self) {
        let plans = self.shared.lock().reporter.is_planned;
        let obstacles = Obstacles {
            plans,
            dead_sensors: self.sensors.dead(),
            spool_full: self.outbox.is_full(),
            broker_refuses: self.trouble.as_ref().is_some_and(|trouble| trouble.is_refusal),
            paused: self.shared.wishes().is_silent(),
        };
        let budget = self.shared.lock().ledger.budget();
        self.tell(Event::Budgeted(budget));
        self.tell(Event::Observed(self.shared.observe().into(), obstacles));
    }

    fn prepare(&self, manifest: Manifest) -> Installation {
        Installation {
            shared: self.shared.clone(),
            store: self.store.clone(),
            authors: self.authors.clone(),
            manifest,
        }
    }
}
