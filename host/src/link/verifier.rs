//! Decides which of the edge's messages to obey. It does no I/O and is told the time.

use std::cmp::Ordering;

use alpine_protocol::{
    Addressed, Document, Envelope, Feedback, Manifest, Name, Trust,
    internal::{JoinToken, Receipt, Standing, Task},
};
use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

/// What a terminal must remember to refuse forgeries and replays.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Verifier {
    pub(crate) terminal: Name,
    pub(crate) group: Name,
    pub trust: Trust,
    /// The highest release that was installed or given up on.
    pub release: u32,
    /// The highest task that was accepted.
    pub task: u32,
    /// The highest feedback that was accepted.
    pub feedback: u32,
}

/// An authentic, current message that is meant for this terminal.
#[derive(Debug, PartialEq)]
#[expect(clippy::large_enum_variant, reason = "an order is obeyed at once, and never kept")]
pub enum Order {
    /// A new delegation, which the verifier now follows.
    Trust,
    /// A release to fetch. Record its outcome in [`Verifier::release`].
    Release(Manifest),
    /// The current task, and whether the terminal did not have it.
    Task {
        task: Task,
        is_new: bool,
    },
    Feedback(Feedback),
    /// A receipt for a device of this name.
    Receipt(Receipt),
    /// The edge's answer to a device of this name.
    Standing(Standing),
    /// What the terminal already has: the edge has missed its status.
    Repeat,
}

impl Verifier {
    /// The verifier of a terminal that has just joined.
    pub fn new(token: &JoinToken) -> Self {
        let terminal = token.terminal.clone();
        let group = token.group.clone();
        Self {
            terminal,
            group,
            trust: Trust::pinned(token.root, token.trust),
            release: 0,
            task: 0,
            feedback: 0,
        }
    }

    /// Judges a message at `now`, in seconds since 1970. A refusal changes nothing.
    pub fn admit(&mut self, message: &[u8], now: u64) -> Result<Order> {
        let envelope = Envelope::decode(message).context("refused a message")?;
        let kind = envelope.kind();
        let judged = match kind {
            Trust::KIND => self.judge_delegation(&envelope),
            Manifest::KIND => self.judge_release(&envelope, now),
            Feedback::KIND => self.judge_feedback(&envelope, now),
            Task::KIND => self.judge_task(&envelope, now),
            Receipt::KIND => {
                self.open_own(&envelope, |receipt: &Receipt| Some(&receipt.terminal)).map(Order::Receipt)
            }
            Standing::KIND => {
                self.open_own(&envelope, |standing: &Standing| Some(&standing.terminal)).map(Order::Standing)
            }
            _ => bail!("refused a message: its kind is unknown"),
        };
        judged.with_context(|| format!("refused a {kind} message"))
    }

    fn judge_delegation(&mut self, envelope: &Envelope) -> Result<Order> {
        if envelope.open(&self.trust.root).as_ref() == Ok(&self.trust) {
            return Ok(Order::Repeat);
        }
        let next = self.trust.advance(envelope)?;
        if next.release != self.trust.release {
            // A stolen key may have run the counters up. What it signed is void now, so they can restart.
            self.release = 0;
            self.task = 0;
            self.feedback = 0;
        }
        self.trust = next;
        Ok(Order::Trust)
    }

    fn judge_release(&self, envelope: &Envelope, now: u64) -> Result<Order> {
        let manifest: Manifest = self.open_instruction(envelope)?;
        ensure!(
            manifest.canary.as_ref().is_none_or(|canary| canary == &self.terminal),
            "it is on trial on another terminal"
        );
        let is_new = self.is_new(&manifest.group, manifest.counter, self.release, manifest.expires, now)?;
        Ok(if is_new { Order::Release(manifest) } else { Order::Repeat })
    }

    fn judge_feedback(&mut self, envelope: &Envelope, now: u64) -> Result<Order> {
        let feedback: Feedback = self.open_instruction(envelope)?;
        let is_new = self.is_new(&feedback.group, feedback.counter, self.feedback, feedback.expires, now)?;
        self.feedback = feedback.counter;
        Ok(if is_new { Order::Feedback(feedback) } else { Order::Repeat })
    }

    fn judge_task(&mut self, envelope: &Envelope, now: u64) -> Result<Order> {
        let task: Task = self.open_instruction(envelope)?;
        let is_new = self.is_new(&task.group, task.id, self.task, task.expires.unwrap_or(0), now)?;
        self.task = task.id;
        Ok(Order::Task { task, is_new })
    }

    fn open_instruction<D: Document>(&self, envelope: &Envelope) -> Result<D> {
        Ok(self.open_own(envelope, |addressed: &Addressed<D>| addressed.only.as_ref())?.document)
    }

    /// The document, unless it names another terminal as its `addressee`.
    fn open_own<D: Document>(&self, envelope: &Envelope, addressee: fn(&D) -> Option<&Name>) -> Result<D> {
        let document = self.trust.open(envelope)?;
        if let Some(other) = addressee(&document).filter(|&name| name != &self.terminal) {
            bail!("it is for the terminal `{other}`");
        }
        Ok(document)
    }

    fn is_new(&self, group: &Name, counter: u32, known: u32, expires: u64, now: u64) -> Result<bool> {
        ensure!(group == &self.group, "it is for the group `{group}`, not `{}`", self.group);
        match counter.cmp(&known) {
            Ordering::Less => bail!("it is a replay: number {counter} is older than {known}"),
            Ordering::Equal => Ok(false),
            Ordering::Greater if now > expires => {
                bail!("number {counter} has expired, by this terminal's clock")
            }
            Ordering::Greater => Ok(true),
        }
    }
}

#[cfg(test)]
mod tests {
    use alpine_protocol::SecretKey;

    use super::*;

    #[test]
    fn a_new_release_key_undoes_a_fast_forward() {
        let root = SecretKey::generate();
        let stolen = SecretKey::generate();
        let fresh = SecretKey::generate();
        let terminal = "t".parse().unwrap();
        let group = Name::default_group();
        let mut verifier = Verifier::new(&JoinToken {
            terminal,
            group,
            broker: String::new(),
            root: root.public(),
            trust: 1,
            first_seq: 0,
            access: None,
        });
        let delegate = |version, key: &SecretKey| {
            Envelope::seal(&Trust { version, root: root.public(), release: Some(key.public()) }, &[&root])
                .encode()
        };
        let task = |id, key| Envelope::seal(&Task::of(id, Vec::new()).to_sign(&[], 9), &[key]).encode();

        assert!(verifier.admit(&task(1, &stolen), 0).is_err(), "no key is delegated yet");
        assert_eq!(verifier.admit(&delegate(1, &stolen), 0).unwrap(), Order::Trust);
        assert!(matches!(verifier.admit(&task(u32::MAX, &stolen), 0), Ok(Order::Task { is_new: true, .. })));
        assert_eq!(verifier.admit(&delegate(2, &fresh), 0).unwrap(), Order::Trust);
        assert!(verifier.admit(&task(u32::MAX, &stolen), 0).is_err());
        assert!(matches!(verifier.admit(&task(2, &fresh), 0), Ok(Order::Task { is_new: true, .. })));
        assert!(verifier.admit(&delegate(1, &stolen), 0).is_err());
        assert_eq!(verifier.admit(&delegate(2, &fresh), 0).unwrap(), Order::Repeat);
        assert_eq!(verifier.task, 2);
    }
}
