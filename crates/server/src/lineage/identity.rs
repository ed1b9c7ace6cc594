//! Which device may speak under a terminal's name.

use alpine_protocol::{
    DeviceId, Digest, InvitationKey, KeyOffer, Name, Rejection, Seal, Sender, TerminalKey,
    internal::{Received, Status, StatusMessage},
};
use serde::{Deserialize, Serialize};

use super::{
    numbers::Numbers,
    restores::{Lineage, Position},
};

/// Replaced tokens and ended runs are remembered, to know them when they come again.
const MAX_INVITATIONS: usize = 4;
const MAX_RUNS: usize = 8;
/// How long a conflict counts as current after its last sign, in seconds. Under a budget, signs are a day apart.
const CONFLICT_LASTS: u64 = 26 * 3600;

/// All that the edge keeps to know a terminal. It holds secrets, so it has no `Debug`.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Identity {
    /// Which of its numbers are this database's.
    pub lineage: Lineage,
    /// The group that it first joined, if it was moved since.
    pub first_group: Option<Name>,
    /// Its password at a broker that the edge runs.
    pub password: Option<String>,
    /// Since when the broker has had no connection from it.
    pub gone: Option<u64>,
    /// When its host was last started, if it has a key, or resumed.
    pub started: Option<u64>,
    /// Whether it was retired, and no device has spoken since it was enrolled again.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_vacant: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    is_paused: bool,
    /// Sequence numbers below this may have been used by the device before the present one.
    pub(super) inherited: Option<u64>,
    /// Only the last can still be used.
    invitations: Vec<Invitation>,
    key: Option<TerminalKey>,
    /// Whether a device without a key is refused even before there is one with.
    needs_key: bool,
    /// Each run with the number of its last status; the last is the current one.
    runs: Vec<(u64, u64)>,
    /// How often an earlier run has spoken again.
    returns: u32,
    conflict: Option<(u64, Conflict)>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Invitation {
    key: InvitationKey,
    expires: Option<u64>,
    device: Option<DeviceId>,
}

/// A sign that more than one device uses a name.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, thiserror::Error)]
#[serde(rename_all = "kebab-case")]
#[allow(missing_docs, reason = "each has its text")]
pub enum Conflict {
    #[error("a device under this name is not heard: {0}")]
    Rejected(Rejection),
    #[error(
        "a second device uses this name, or one that was re-imaged or cloned. All their reports are stored, \
         and count as one terminal's; give each device a name and a token of its own"
    )]
    Shared,
}

/// What decides whom the edge hears, besides each terminal's identity.
#[derive(Debug, Clone, Copy)]
pub struct Rules {
    /// Seconds since 1970.
    pub now: u64,
    /// Whether devices without a key are refused altogether.
    pub requires_keys: bool,
}

/// What became of a message on a terminal's status topic.
#[derive(Debug, Default)]
pub struct Heard {
    /// Why it is not the terminal's.
    pub rejection: Option<Rejection>,
    /// Whether the device is to be told that it is accepted.
    pub awaits_answer: bool,
    /// Where the terminal stands, if this was its latest status.
    pub position: Option<Position>,
    /// The numbers that it holds, and that this database has lost.
    pub lost: Option<Numbers>,
    /// A conflict that the operator does not know of yet.
    pub conflict: Option<Conflict>,
}

/// Whether to believe a message.
#[derive(Debug, PartialEq)]
enum Verdict {
    /// It is the terminal's. A device that `awaits_answer` has not been told so in this run.
    Believed {
        awaits_answer: bool,
    },
    /// It is a replay, or was overtaken.
    Stale,
    Rejected(Rejection),
}

impl Identity {
    /// Makes the secret of a new token, and voids any that is unused. A device that has joined stays until
    /// another uses this one.
    pub fn invite(&mut self, expires: Option<u64>, has_been_heard: bool) -> KeyOffer {
        let key = InvitationKey::generate();
        let offer = key.offer();
        self.invitations.push(Invitation { key, expires, device: None });
        self.invitations.drain(..self.invitations.len().saturating_sub(MAX_INVITATIONS));
        // A device without a key does not show its token, so it would get past the expiry.
        self.needs_key |= expires.is_some() && !has_been_heard;
        self.password.get_or_insert_with(|| Digest(rand::random()).to_string()[..32].into());
        self.conflict = None;
        offer
    }

    /// Voids its tokens, its key and its password.
    pub fn retire(&mut self) {
        *self =
            Self { lineage: self.lineage.clone(), first_group: self.first_group.clone(), ..Self::default() };
    }

    /// The key of the device that has joined.
    pub fn key(&self) -> Option<&TerminalKey> {
        self.key.as_ref()
    }

    /// The devices that have joined under its recent tokens.
    pub(crate) fn devices(&self) -> impl Iterator<Item = DeviceId> {
        self.invitations.iter().filter_map(|invitation| invitation.device)
    }

    /// When its token expires, if no device has used it.
    pub fn token_expiry(&self) -> Option<u64> {
        self.invitations.last().filter(|invitation| invitation.device.is_none())?.expires
    }

    /// The conflict that is current at `now`.
    pub fn conflict(&self, now: u64) -> Option<Conflict> {
        self.conflict.filter(|&(time, _)| now < time + CONFLICT_LASTS).map(|(_, conflict)| conflict)
    }

    /// Notes a sign of a conflict. Returns whether it is news.
    pub(super) fn note(&mut self, conflict: Conflict, now: u64) -> bool {
        let is_same_kind =
            |known: &Conflict| std::mem::discriminant(known) == std::mem::discriminant(&conflict);
        let is_news = !self.conflict(now).is_some_and(|known| is_same_kind(&known));
        // By the hour, so that a flood of signs is no flood of writes.
        self.conflict = Some((now - now % 3600, conflict));
        is_news
    }

    /// Whether an encoded report is the terminal's.
    pub(crate) fn has_sent(&self, report: &[u8], seal: Option<Seal>, rules: Rules) -> bool {
        match seal {
            Some(seal) => self.key.as_ref().is_some_and(|key| key.has_sealed(report, seal)),
            None => self.takes_unsealed(rules),
        }
    }

    /// Takes in a message. `is_first` says that no status of the terminal's is stored.
    pub(crate) fn take_in(&mut self, received: &Received, is_first: bool, rules: Rules) -> Heard {
        let mut heard = Heard::default();
        match (self.hear(received, rules), &received.message) {
            (Verdict::Stale, _) => {}
            (Verdict::Rejected(rejection), _) => heard.rejection = Some(rejection),
            (Verdict::Believed { awaits_answer }, StatusMessage::Status(status)) => {
                self.is_vacant = false;
                if is_first && received.sender.is_some() {
                    self.lineage.doubt_all_but(status.trust);
                }
                if std::mem::replace(&mut self.is_paused, status.paused) && !status.paused {
                    self.started = Some(rules.now);
                }
                heard.awaits_answer = awaits_answer;
                heard.lost = self.lineage.settle(Numbers::held_by(status));
                heard.position = Some(self.position(status));
            }
            (Verdict::Believed { awaits_answer }, _) => heard.awaits_answer = awaits_answer,
        }
        let rivalry = self.has_rival_runs().then_some(Conflict::Shared);
        let conflict = heard.rejection.map(Conflict::Rejected).or(rivalry);
        heard.conflict = conflict.filter(|&conflict| self.note(conflict, rules.now));
        heard
    }

    /// Where a terminal with this status stands among the edge's instructions.
    pub(crate) fn position(&self, status: &Status) -> Position {
        let mut has = Numbers::accepted_by(status);
        if status.withholds_timing || status.withholds_no_value {
            // It has its task from before this edge was upgraded, and needs it as it is signed now.
            has.task = 0;
        }
        let (floor, doubt) = (self.lineage.floor(), self.lineage.doubt());
        Position { has, floor, doubt, first_group: self.first_group.clone() }
    }

    /// Notes a move between two groups, of a terminal that `has` some numbers, and was `sent` others.
    ///
    /// A terminal checks the group that it first joined for good, and accepts only rising numbers. So it goes
    /// on being instructed under that name, with numbers above any that its old group may have sent it.
    pub(crate) fn move_group(
        &mut self,
        [from, to]: [&Name; 2],
        has: Numbers,
        sent: Numbers,
        newest: Numbers,
    ) {
        // What it says that it has counts only as far as this edge can have sent it.
        let believed = has.combine(Numbers { trust: 0, feedback: 0, ..newest }, u32::min);
        self.lineage.raise_floor(sent.max(believed));
        let first = self.first_group.take().unwrap_or_else(|| from.clone());
        self.first_group = Some(first).filter(|first| first != to);
    }

    /// Judges a message. The first that is sealed under the current token settles the terminal's key.
    fn hear(&mut self, received: &Received, rules: Rules) -> Verdict {
        let authentic = match received.sender {
            Some(sender) => self.authenticate(received, sender.device, rules.now),
            None => self.takes_unsealed(rules).then_some(()).ok_or(Rejection::KeyRequired),
        };
        let is_current = |sender: Sender| self.runs.last().is_some_and(|&(run, _)| run == sender.run);
        match (&received.message, authentic, received.sender) {
            (StatusMessage::Gone, Ok(()), sender) if sender.is_none_or(is_current) => {
                self.gone = Some(rules.now);
                Verdict::Believed { awaits_answer: false }
            }
            (StatusMessage::Gone, ..) => Verdict::Stale,
            (_, Err(rejection), _) => Verdict::Rejected(rejection),
            (StatusMessage::Leave { .. }, _, None) => Verdict::Rejected(Rejection::KeyRequired),
            (StatusMessage::Hello { .. } | StatusMessage::Leave { .. }, _, sender) => {
                Verdict::Believed { awaits_answer: sender.is_some() }
            }
            (StatusMessage::Status(_), _, Some(sender)) => self.follow(sender, rules.now),
            (StatusMessage::Status(_), _, None) => {
                self.gone = None;
                Verdict::Believed { awaits_answer: false }
            }
        }
    }

    /// Whether runs take turns, as those of two copies of one disk do. One late status does not show that.
    fn has_rival_runs(&mut self) -> bool {
        let has = self.returns >= 2;
        self.returns %= 2;
        has
    }

    fn takes_unsealed(&self, rules: Rules) -> bool {
        self.key.is_none() && !self.needs_key && !rules.requires_keys
    }

    fn authenticate(&mut self, received: &Received, device: DeviceId, now: u64) -> Result<(), Rejection> {
        if self.key.as_ref().is_some_and(|key| received.is_sealed_by(key)) {
            return Ok(());
        }
        let mut newest_first = self.invitations.iter_mut().rev().enumerate();
        let found = newest_first.find_map(|(age, invitation)| {
            let key = invitation.key.agree(device).ok().filter(|key| received.is_sealed_by(key))?;
            Some((age, invitation, key))
        });
        let (age, invitation, key) = found.ok_or(Rejection::KeyUnknown)?;
        if invitation.device.is_some_and(|other| other != device) {
            return Err(Rejection::TokenUsed);
        } else if age > 0 {
            return Err(Rejection::TokenReplaced);
        } else if invitation.expires.is_some_and(|expires| now > expires) {
            return Err(Rejection::TokenExpired);
        }
        invitation.device = Some(device);
        self.key = Some(key);
        self.inherited = None;
        self.conflict = None;
        Ok(())
    }

    /// Keeps the statuses of each run in order.
    fn follow(&mut self, Sender { run, number, .. }: Sender, now: u64) -> Verdict {
        let known = self.runs.iter().position(|&(known, _)| known == run);
        let is_current = known.is_some_and(|index| index + 1 == self.runs.len());
        match known {
            Some(index) if self.runs[index].1 >= number => return Verdict::Stale,
            Some(index) => {
                self.runs.remove(index);
                self.returns += u32::from(!is_current);
            }
            None => {
                self.started = Some(now);
                self.returns = 0;
            }
        }
        self.runs.push((run, number));
        self.runs.drain(..self.runs.len().saturating_sub(MAX_RUNS));
        let was_gone = self.gone.take().is_some();
        Verdict::Believed { awaits_answer: !is_current || was_gone }
    }
}

#[cfg(test)]
mod tests {
    use alpine_protocol::{DeviceKey, Signer};

    use super::*;

    const RULES: Rules = Rules { now: 100, requires_keys: false };

    fn status(signer: &mut Signer) -> Received {
        Received::decode(&signer.sign(&StatusMessage::Status(Box::default()))).unwrap()
    }

    fn rejection(identity: &mut Identity, received: &Received) -> Option<Rejection> {
        match identity.hear(received, RULES) {
            Verdict::Rejected(rejection) => Some(rejection),
            _ => None,
        }
    }

    fn device(offer: &KeyOffer) -> Signer {
        Signer::new(&DeviceKey::generate(), offer, rand::random()).unwrap()
    }

    #[test]
    fn a_token_admits_one_device_which_stays_until_a_newer_token_is_used() {
        let mut identity = Identity::default();
        let unsealed = Received::decode(&StatusMessage::Status(Box::default()).encode()).unwrap();
        let offer = identity.invite(None, false);
        let mut first = device(&offer);
        assert_eq!(rejection(&mut identity, &unsealed), None);
        assert_eq!(rejection(&mut identity, &status(&mut first)), None);
        assert_eq!(rejection(&mut identity, &unsealed), Some(Rejection::KeyRequired));
        assert_eq!(rejection(&mut identity, &status(&mut device(&offer))), Some(Rejection::TokenUsed));

        let expired = identity.invite(Some(RULES.now - 1), true);
        assert_eq!(rejection(&mut identity, &status(&mut device(&expired))), Some(Rejection::TokenExpired));
        let mut second = device(&identity.invite(Some(RULES.now), true));
        assert_eq!(rejection(&mut identity, &status(&mut first)), None);
        assert_eq!(rejection(&mut identity, &status(&mut second)), None);
        assert_eq!(rejection(&mut identity, &status(&mut first)), Some(Rejection::TokenReplaced));
        identity.retire();
        assert_eq!(rejection(&mut identity, &status(&mut second)), Some(Rejection::KeyUnknown));
    }

    #[test]
    fn replays_are_stale_and_copies_of_one_disk_are_noticed() {
        let mut identity = Identity::default();
        let offer = identity.invite(None, false);
        let disk = DeviceKey::generate();
        let mut runs = [1, 2].map(|run| Signer::new(&disk, &offer, run).unwrap());
        let overheard = status(&mut runs[0]);
        assert_eq!(identity.hear(&overheard, RULES), Verdict::Believed { awaits_answer: true });
        let rivalry = [1, 0, 1].map(|index| {
            identity.hear(&status(&mut runs[index]), RULES);
            assert_eq!(identity.hear(&overheard, RULES), Verdict::Stale);
            identity.has_rival_runs()
        });
        assert_eq!(rivalry, [false, false, true]);
    }
}
