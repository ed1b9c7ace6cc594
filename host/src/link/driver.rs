//! Carries out what the session asks for, on the disk and on the running terminal.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::Instant,
};

use alpine_diagnostics::Lock;
use alpine_privacy::Outgoing;
use alpine_protocol::{Chunk, Enrolment, Manifest, PublicKey};
use alpine_runtime::components::ComponentSet;
use anyhow::{Context, Result};

use super::{
    Outbox, PROGRESS,
    component_store::ComponentStore,
    installation::Installation,
    session::{Action, Event, Now, Owner, Running, Session},
};
use crate::{config::Config, swap::SharedTerminal};

/// A session, with all that it acts on but the network.
pub struct Driver {
    pub outbox: Arc<Outbox>,
    session: Session,
    shared: Arc<SharedTerminal>,
    store: ComponentStore,
    authors: Vec<PublicKey>,
    saved: PathBuf,
    swap: Option<Installation>,
}

impl Driver {
    /// Brings back the task and the release from before a restart.
    pub fn restore(
        shared: Arc<SharedTerminal>,
        outbox: Arc<Outbox>,
        state: &Path,
        enrolment: &Enrolment,
        settings: &Config,
    ) -> Result<Self> {
        let saved = state.join(PROGRESS);
        let on_disk = alpine_files::read_record(&saved).context("join again with --replace")?;
        let owner = Owner {
            offer: settings.fields.clone(),
            pace: settings.pace(),
            has_recorded_times: settings.time_column.is_some(),
            component_mb: settings.limits.component_mb,
        };
        let session = Session::new(enrolment, on_disk, owner);
        let store = ComponentStore::open(state.join("components"))?;
        let authors = settings
            .required_authors
            .iter()
            .map(|key| alpine_files::read_public_key(key))
            .collect::<Result<_>>()?;
        let mut driver = Self { outbox, session, shared, store, authors, saved, swap: None };
        driver.act()?;
        Ok(driver)
    }

    /// Tells the session of an event, and does what follows from it.
    pub fn handle(&mut self, event: Event<'_>) -> Result<()> {
        // A swap's outcome and the release that now runs must be saved together.
        self.observe();
        self.tell(event);
        self.act()
    }

    /// Tells the session what rounds have changed, and does what follows from that.
    pub fn catch_up(&mut self) -> Result<()> {
        self.observe();
        self.act()
    }

    /// The swap to run next. Its outcome is an event.
    pub fn take_swap(&mut self) -> Option<Installation> {
        self.swap.take()
    }

    /// The next message that is due, which then counts as sent.
    pub fn next_message(&mut self) -> Option<Outgoing> {
        self.session.next_message(self.outbox.spool.locked().reports(), Instant::now())
    }

    /// Whether a message will be due in a moment.
    pub fn is_behind(&self) -> bool {
        self.session.holds_back_status()
    }

    fn act(&mut self) -> Result<()> {
        while let Some(action) = self.session.next_action() {
            match action {
                Action::Save(saved) => alpine_files::write_record(&self.saved, &saved)?,
                Action::Follow(preference) => self.shared.terminal.locked().follow(Some(preference)),
                Action::Adopt(plan) => self.shared.adopt(plan),
                Action::Confirm(ranges) => self.outbox.confirm(&ranges)?,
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
                        self.shared.terminal.locked().sets.vouch();
                    }
                    self.tell(event);
                }
                Action::Swap(manifest) => self.swap = Some(self.prepare(manifest)),
            }
        }
        Ok(())
    }

    fn tell(&mut self, event: Event<'_>) {
        self.session.handle(event, Now { instant: Instant::now(), unix: alpine_privacy::unix_time() });
    }

    fn observe(&mut self) {
        let manifest = |set: &ComponentSet| set.release().manifest.clone();
        let mut terminal = self.shared.terminal.locked();
        let running = Running {
            failure: terminal.sets.take_failure(),
            active: manifest(terminal.sets.active()),
            fallback: terminal.sets.fallback().and_then(manifest),
            proven: terminal.sets.is_proven(),
            idle: terminal.plan().is_idle(),
            policy: terminal.sets.active().policy().preference(),
            spent: terminal.ledger.spent(),
            withheld: terminal.counters().withheld(),
            faults: terminal.counters().faults,
        };
        drop(terminal);
        self.tell(Event::Observed(Box::new(running)));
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
