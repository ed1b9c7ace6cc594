//! Leaving a fleet: ask the edge, keep its signed answer, and forget the fleet. The ledger stays.

use std::{fmt, path::Path, time::Duration};

use alpine_mqtt::{Event, Link};
use alpine_privacy::{internal::Outgoing, unix_time};
use alpine_protocol::{
    Document, Envelope, Rejection, Signer,
    internal::{Farewell, JoinToken, Standing, StatusMessage},
};
use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};
use tokio::{sync::mpsc, time::timeout};

use super::{
    Membership, Order, Verifier,
    joining::{converse, send},
    membership::PROGRESS,
};
use crate::internal::wishes::{Leaving, Wishes};

const FILE: &str = "farewell.json";
/// The edge is asked this many times, and each answer awaited this long.
const PATIENCE: (u32, Duration) = (40, Duration::from_millis(500));
const WAY_OUT: &str = "ask the operator to erase it, and leave with `alpine-host leave --offline`";

/// How a terminal last left a fleet.
#[derive(Serialize, Deserialize)]
pub(crate) struct Parting {
    /// Seconds since 1970.
    pub time: u64,
    pub erased: bool,
    /// The edge's signed word, if it gave one.
    confirmation: Option<Envelope>,
}

enum Answer {
    Farewell(Farewell, Envelope),
    Rejected(Rejection),
}

/// The part of a session's file that says whom to believe.
#[derive(Deserialize)]
struct Believed {
    gate: Verifier,
}

impl Parting {
    pub(crate) fn read(state: &Path) -> Result<Option<Self>> {
        alpine_files::read_record(&state.join(FILE))
    }
}

/// Notes the wish to leave. From then on nothing is reported, whether or not the edge can be reached.
pub(crate) fn ask(state: &Path, leaving: Leaving) -> Result<Wishes> {
    ensure!(Membership::read(state)?.is_some(), "this terminal is in no fleet");
    Wishes::change(state, |wishes| {
        wishes.leaving = Some(leaving);
        Ok(())
    })
}

/// Carries that wish out. The caller holds the state folder's lock. If it fails, the wish stands.
pub(crate) fn leave(state: &Path, Leaving { erase }: Leaving) -> Result<Parting> {
    let Some(membership) = Membership::read(state)? else { return part(state, false, None) };
    let signer = membership.signer(state)?;
    let mut signer = signer.with_context(|| {
        format!("this terminal has no key, so the edge cannot tell that it is the one that asks; {WAY_OUT}")
    })?;
    let token = &membership.token;
    let believed: Option<Believed> = alpine_files::read_record(&state.join(PROGRESS)).unwrap_or_default();
    let mut verifier = believed.map_or_else(|| Verifier::new(token), |believed| believed.gate);
    let asked = converse(token, membership.options()?, async |link, events| {
        ask_the_edge(link, events, token, (&mut signer, &mut verifier), erase).await
    });
    match asked? {
        Ok(Some(Answer::Farewell(farewell, envelope))) if farewell.erased || !erase => {
            part(state, farewell.erased, Some(envelope))
        }
        Ok(Some(Answer::Farewell(..))) => {
            bail!("this terminal has left before without erasing, and its key is void; {WAY_OUT}")
        }
        Ok(Some(Answer::Rejected(_))) if !erase => part(state, false, None),
        Ok(Some(Answer::Rejected(why))) => bail!("the edge does not hear this device: {why}; {WAY_OUT}"),
        Ok(None) => bail!("the edge does not answer; it may be down, or older than release 0.3"),
        Err(Some(trouble)) if trouble.is_refusal => bail!("{}; {WAY_OUT}", trouble.cause),
        Err(trouble) => bail!(
            "the broker cannot be reached{}",
            trouble.map(|trouble| format!(": {}", trouble.cause)).unwrap_or_default()
        ),
    }
}

/// Forgets the fleet, with or without the edge's word.
pub(crate) fn part(state: &Path, erased: bool, confirmation: Option<Envelope>) -> Result<Parting> {
    let parting = Parting { time: unix_time(), erased, confirmation };
    if Membership::read(state)?.is_some() {
        alpine_files::write_record(&state.join(FILE), &parting)?;
    }
    Membership::end(state)?;
    Wishes::change(state, |wishes| {
        wishes.leaving = None;
        Ok(())
    })?;
    Ok(Parting::read(state)?.unwrap_or(parting))
}

async fn ask_the_edge(
    link: &Link,
    events: &mut mpsc::Receiver<Event>,
    token: &JoinToken,
    (signer, verifier): (&mut Signer, &mut Verifier),
    erase: bool,
) -> Option<Answer> {
    for _ in 0..PATIENCE.0 {
        let request = Outgoing::Status(StatusMessage::Leave { trust: verifier.trust.version, erase });
        // An answer may be waiting, even if the broker has shut this device out since.
        let _ = timeout(PATIENCE.1, send(link, token, &request, Some(signer))).await;
        if let Ok(answer) = timeout(PATIENCE.1, answer(events, signer, verifier)).await {
            return answer;
        }
    }
    None
}

async fn answer(
    events: &mut mpsc::Receiver<Event>,
    signer: &Signer,
    verifier: &mut Verifier,
) -> Option<Answer> {
    loop {
        let Event::Message(message) = events.recv().await? else { continue };
        if let Ok(envelope) = Envelope::decode(&message.payload)
            && envelope.kind() == Farewell::KIND
        {
            match verifier.trust.open::<Farewell>(&envelope) {
                Ok(farewell) if farewell.device == signer.device() => {
                    return Some(Answer::Farewell(farewell, envelope));
                }
                _ => continue,
            }
        }
        if let Ok(Order::Standing(Standing { rejection: Some(why), run, .. })) =
            verifier.admit(&message.payload, unix_time())
            && run == Some(signer.run())
        {
            return Some(Answer::Rejected(why));
        }
    }
}

impl fmt::Display for Parting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("This terminal has left its fleet. ")?;
        match (&self.confirmation, self.erased) {
            (Some(_), true) => write!(
                f,
                "The edge has confirmed that its reports, name, label and tags are erased, and {FILE} holds that, signed. Backups, \
                 published results and sums cannot be taken back."
            ),
            (Some(_), false) => write!(f, "The edge has confirmed that, and {FILE} holds it, signed. The reports that it has stay there."),
            (None, _) => f.write_str("The edge has not confirmed that, and may still have its reports; its operator can erase them."),
        }
    }
}
