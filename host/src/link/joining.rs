//! Joining a fleet: try the broker and the edge, and record the membership unless one of them refuses.

use std::{fs, path::Path, time::Duration};

use alpine_mqtt::{Credentials, Event, Link, Trouble};
use alpine_privacy::{Ledger, internal::Outgoing, unix_time};
use alpine_protocol::{
    ChunkRequest, Digest, Name, Rejection, Signer,
    internal::{JoinToken, Standing, StatusMessage},
    topic::Topic,
};
use anyhow::{Context, Result, bail};
use rumqttc::{MqttOptions, QoS};
use tokio::{sync::mpsc, time::timeout};

use super::{
    Membership, Order, Verifier,
    membership::{PROGRESS, SPOOL},
};
use crate::internal::wishes::Wishes;

const BROKER_PATIENCE: Duration = Duration::from_secs(30);
/// The edge is asked this many times, and each answer awaited this long.
const EDGE_PATIENCE: (u32, Duration) = (3, Duration::from_secs(3));
/// The digest of the last token that a service was given.
const SERVICE_TOKEN: &str = "service-token.json";

/// How to join.
#[derive(Debug, Clone, Default, clap::Args)]
pub struct Joining {
    /// Leave the fleet that this terminal is in, dropping its unsent reports
    #[arg(long)]
    pub replace: bool,
    /// Do not try the connection
    #[arg(long)]
    pub offline: bool,
    /// How to log in to the broker, if the token does not say.
    #[command(flatten)]
    pub credentials: Credentials,
}

/// How a try that nothing refused has ended.
enum Tried {
    /// The edge has accepted the device, in this group.
    Accepted(Option<Name>),
    /// The broker has. Without a key there is nothing to ask the edge.
    Connected,
    /// Why it is not known yet.
    Unanswered(String),
}

/// Joins the fleet of `token`. If that fails nothing has changed, and the ledger never does.
pub fn join(state: &Path, token: JoinToken, how: Joining) -> Result<()> {
    let _lock = Ledger::lock(state)?;
    let membership = Membership::new(token, how.credentials)?;
    let options = membership.options()?;
    let new = &membership.token;
    if !how.replace
        && let Some(Membership { token: old, .. }) = Membership::read(state)?
        && (&old.terminal, &old.group, old.root) != (&new.terminal, &new.group, new.root)
    {
        bail!(
            "this terminal has already joined as `{}` in group `{}`; add --replace to leave that fleet",
            old.terminal,
            old.group
        );
    }
    // The key is on disk before the edge hears of it, so a join that is cut short can be repeated.
    membership.ensure_device_key(state)?;
    let tried = if how.offline { None } else { Some(try_out(new, options, membership.signer(state)?)?) };
    let is_torn = alpine_files::read_record::<serde::de::IgnoredAny>(&state.join(PROGRESS)).is_err();
    let void = [(PROGRESS, how.replace || is_torn), (SPOOL, how.replace)]
        .into_iter()
        .filter(|&(_, is_void)| is_void);
    for file in &Vec::from_iter(void.map(|(name, _)| state.join(name)).filter(|file| file.exists())) {
        fs::remove_file(file).with_context(|| format!("cannot remove {}", file.display()))?;
    }
    membership.write(state)?;
    if Wishes::read(state)?.leaving.is_some() {
        Wishes::change(state, |wishes| {
            wishes.leaving = None;
            Ok(())
        })?;
    }
    let (group, checked) = match &tried {
        Some(Tried::Accepted(group)) => (group.as_ref(), "; the edge has accepted this device"),
        Some(Tried::Connected) => (None, "; the broker has accepted it"),
        Some(Tried::Unanswered(_)) | None => (None, ""),
    };
    let group = group.unwrap_or(&new.group);
    tracing::info!(
        "joined as `{}` in group `{group}`, trusting the root key {}{checked}",
        new.terminal,
        new.root
    );
    if let Some(Tried::Unanswered(cause)) = tried {
        tracing::warn!("the connection is not confirmed: {cause}. The host keeps trying once it runs");
    }
    Ok(())
}

/// Joins with the token that systemd gave this service as `alpine.join-token`, once for each token.
pub(crate) fn join_as_service(state: &Path) -> Result<()> {
    let Some(file) = alpine_files::service_credential("join-token") else { return Ok(()) };
    let token: JoinToken =
        alpine_files::read_text(&file)?.parse().context("the credential alpine.join-token")?;
    let digest = Digest::of(token.to_string().as_bytes());
    let record = state.join(SERVICE_TOKEN);
    if alpine_files::read_record(&record)? != Some(digest) {
        join(state, token, Joining::default())?;
        alpine_files::write_record(&record, &digest)?;
    }
    Ok(())
}

fn try_out(token: &JoinToken, options: MqttOptions, signer: Option<Signer>) -> Result<Tried> {
    let tried = converse(token, options, async |link, events| {
        let Some(mut signer) = signer else {
            // A request for nothing shows whether the ACL lets this terminal publish.
            let request = Outgoing::Request(ChunkRequest { digest: Digest([0; 32]), offset: 0 });
            return send(link, token, &request, None).await.map_or_else(judge, |()| Ok(Tried::Connected));
        };
        ask_the_edge(link, events, token, &mut signer).await
    });
    tried?.unwrap_or_else(judge).with_context(|| format!("not joined at {}", token.broker))
}

/// Connects for the length of one `conversation`. The inner error is that of a broker that did not let it begin.
pub(super) fn converse<T>(
    token: &JoinToken,
    options: MqttOptions,
    conversation: impl AsyncFnOnce(&Link, &mut mpsc::Receiver<Event>) -> T,
) -> Result<Result<T, Option<Trouble>>> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    // The connection's own warnings would promise retries that do not come.
    let _quiet = tracing::subscriber::set_default(tracing::subscriber::NoSubscriber::new());
    let outcome = runtime.block_on(async {
        let filters = Topic::DOWN.map(|topic| topic.of(&token.terminal)).into();
        let (link, mut events) = Link::open(options, filters, QoS::AtMostOnce, (4, 64));
        match timeout(BROKER_PATIENCE, events.recv()).await {
            Ok(Some(Event::Up)) => Ok(conversation(&link, &mut events).await),
            _ => Err(link.trouble()),
        }
    });
    runtime.shutdown_background();
    Ok(outcome)
}

async fn ask_the_edge(
    link: &Link,
    events: &mut mpsc::Receiver<Event>,
    token: &JoinToken,
    signer: &mut Signer,
) -> Result<Tried> {
    let mut verifier = Verifier::new(token);
    for _ in 0..EDGE_PATIENCE.0 {
        let hello = Outgoing::Status(StatusMessage::Hello { trust: verifier.trust.version });
        if let Err(trouble) = send(link, token, &hello, Some(signer)).await {
            return judge(trouble);
        }
        match timeout(EDGE_PATIENCE.1, answer(events, &mut verifier, signer.run())).await {
            Ok(Some(Standing { rejection: Some(why), .. })) => {
                bail!("the edge does not accept this device: {why}. {}", Rejection::MEND)
            }
            Ok(Some(Standing { group, .. })) => return Ok(Tried::Accepted(group)),
            _ => {}
        }
    }
    Ok(Tried::Unanswered("the broker accepts this terminal, but the edge does not answer".into()))
}

/// Fails with no trouble if the broker is silent.
pub(super) async fn send(
    link: &Link,
    token: &JoinToken,
    message: &Outgoing,
    signer: Option<&mut Signer>,
) -> Result<(), Option<Trouble>> {
    let (topic, payload) = message.encode(signer);
    let delivered = timeout(BROKER_PATIENCE, link.deliver(topic.of(&token.terminal), payload)).await;
    delivered.map_err(|_| None)?.map_err(Some)
}

async fn answer(events: &mut mpsc::Receiver<Event>, verifier: &mut Verifier, run: u64) -> Option<Standing> {
    loop {
        if let Event::Message(message) = events.recv().await?
            && let Ok(Order::Standing(standing)) = verifier.admit(&message.payload, unix_time())
            && standing.run == Some(run)
        {
            return Some(standing);
        }
    }
}

fn judge(trouble: Option<Trouble>) -> Result<Tried> {
    match trouble {
        Some(Trouble { cause, is_refusal: true }) => bail!("{cause}"),
        Some(Trouble { cause, .. }) => Ok(Tried::Unanswered(cause)),
        None => Ok(Tried::Unanswered("the broker does not answer".into())),
    }
}
