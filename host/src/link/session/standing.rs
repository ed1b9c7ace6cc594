//! Whether the edge hears this device. Others may use its name, and the answers to all come on one topic.

use std::time::{Duration, Instant};

use alpine_protocol::{
    Rejection, Signer,
    internal::{Coming, Receipt, Standing},
};

use super::{Action, News, Progress, SendWindow, Session};

const UNANSWERED: &str = "the edge does not confirm reports; is it running, and does the broker's ACL let \
                          it and this terminal read each other?";

/// An edge that does not say what is coming has sent it all after this long. It repeats itself after 2 s.
const QUIET: Duration = Duration::from_secs(3);

/// What sets this device, and this run of its host, apart.
#[derive(Clone, Copy)]
pub(crate) struct Identity {
    /// The fingerprint of its key.
    pub key: u32,
    pub run: u64,
}

impl From<&Signer> for Identity {
    fn from(signer: &Signer) -> Self {
        Self { key: signer.key.fingerprint(), run: signer.run() }
    }
}

impl Session {
    /// What the owner should know of the edge.
    pub(crate) fn news(&self) -> &News {
        &self.news
    }

    /// Whether it runs what the edge wants it to.
    pub(crate) fn progress(&self, now: Instant) -> Progress {
        let Some(instructed) = self.instructed else { return Progress::Unheard };
        let has = &self.saved.verifier;
        let has_all = self.coming.map_or(now - instructed >= QUIET, |Coming { release, task, feedback }| {
            has.release >= release && has.task >= task && has.feedback >= feedback
        });
        if has_all && self.download.is_none() && self.installing.is_none() {
            Progress::Level
        } else {
            Progress::Behind
        }
    }

    pub(super) fn take_receipt(&mut self, Receipt { stored, sealed, .. }: Receipt) {
        let confirm = match (self.identity, sealed) {
            (None, None) => Action::Confirm(stored, None),
            (Some(own), Some(sealed)) if sealed.key == own.key => {
                Action::Confirm(sealed.stored, Some(sealed.mark))
            }
            _ => return,
        };
        self.actions.push_back(confirm);
        self.window.edge_is_alive();
        self.news.rejection = None;
        self.news.trouble = None;
    }

    pub(super) fn take_standing(
        &mut self,
        Standing { run, group, rejection, coming, heartbeat, .. }: Standing,
    ) {
        if run != self.identity.map(|own| own.run) {
            return;
        }
        self.heartbeat = heartbeat;
        self.coming = coming.or(rejection.map(|_| Coming::default()));
        let rejection =
            rejection.map(|why| format!("the edge does not hear this device: {why}. {}", Rejection::MEND));
        match &rejection {
            _ if rejection == self.news.rejection => {}
            Some(rejection) => tracing::error!("{rejection}"),
            None => {
                tracing::info!("the edge hears this device again");
                self.window = SendWindow::default();
            }
        }
        self.news = News { group: group.or(self.news.group.take()), rejection, trouble: None };
    }

    /// Reports have gone without a receipt. A status asks the edge why.
    pub(super) fn go_unanswered(&mut self) {
        self.announced = None;
        if self.news.rejection.is_none() && self.news.trouble.replace(UNANSWERED.into()).is_none() {
            tracing::warn!("{UNANSWERED}");
        }
    }
}
