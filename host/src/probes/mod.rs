//! Samples the machine on threads of its own, so that a round never waits for a probe.

mod load;
mod nl80211;
mod owner;
mod peer;
mod trace;
mod wireless;

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
    sync::Arc,
    thread,
    time::Duration,
};

use alpine_runtime::signals::{Signal, Signals};
use anyhow::Result;
pub use owner::OwnerSignal;
use serde::Deserialize;
pub use trace::Trace;

use self::{load::Load, nl80211::Nl80211, peer::Peer};

const PERIOD: Duration = Duration::from_secs(2);
/// The first processor sample needs a short wait, but not a whole period.
const FIRST_WAIT: Duration = Duration::from_millis(250);

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ChannelSettings {
    /// The wireless interface; by default the first one with a link.
    pub interface: Option<String>,
    /// `HOST:PORT` to measure round trips to. Without it, nothing is sent to measure them.
    pub peer: Option<String>,
    /// A trace to replay instead of measuring, one row per reading.
    pub trace: Option<PathBuf>,
    /// The trace's columns; by default all but its time and label.
    pub features: Vec<String>,
}

/// Registers the machine's signals and keeps them fresh for as long as `signals` lives. `root` is
/// the folder that holds `proc`.
pub fn start(
    signals: &mut Signals,
    channel: &ChannelSettings,
    owner: &BTreeMap<String, OwnerSignal>,
    root: &Path,
) -> Result<()> {
    let [cpu, memory, hour] = ["cpu", "memory", "time.utc-hour"].map(|name| signals.register(name));
    let owner: Vec<_> = owner.iter().map(|(name, signal)| (signals.register(name), signal.clone())).collect();
    for (_, signal) in owner.iter().filter(|(_, signal)| signal.sample().is_none()) {
        let file = signal.file.as_deref().unwrap_or(Path::new(""));
        tracing::warn!("the signal in {} cannot be read; scorers see it as unmeasured", file.display());
    }

    let measured = channel.trace.is_none();
    let radio = measured.then(|| ["channel.rssi", "channel.quality"].map(|name| signals.register(name)));
    let table = root.join("proc/net/wireless");
    let interface = channel.interface.clone();
    // A root of its own stands for another machine, which this one's kernel cannot speak for.
    let netlink = (measured && root == Path::new("/") && !table.exists()).then(Nl80211::connect).flatten();
    let link = move || match &netlink {
        Some(netlink) => netlink.link(interface.as_deref()),
        None => wireless::parse(&fs::read_to_string(&table).ok()?, interface.as_deref()),
    };
    if measured && link().is_none() {
        tracing::info!("no wireless link: RSSI and link quality are not measured");
    }

    let mut load = Load::new()?;
    let mut sample = move || {
        let now = alpine_privacy::unix_time() % 86_400;
        let mut samples = vec![(cpu, load.cpu()), (memory, load.memory()), (hour, Some(now as f64 / 3600.0))];
        samples.extend(owner.iter().map(|(signal, source)| (*signal, source.sample())));
        if let Some([rssi, quality]) = radio {
            let link = link();
            samples.extend([(rssi, link.as_ref().map(|l| l.rssi_dbm)), (quality, link.map(|l| l.quality))]);
        }
        samples
    };
    sample().into_iter().for_each(|(signal, value)| signals.set(signal, value));
    repeat(signals, sample)?;

    match channel.peer.clone().filter(|_| measured) {
        Some(name) => {
            let [rtt, jitter] = ["channel.rtt", "channel.jitter"].map(|name| signals.register(name));
            let mut peer = Peer::new(name.clone());
            let mut warned = false;
            repeat(signals, move || {
                let (ms, jitter_ms) = peer.sample().unzip();
                if ms.is_none() && !std::mem::replace(&mut warned, true) {
                    tracing::warn!(
                        "the peer {name} does not resolve; round trips are not measured until it does"
                    );
                }
                vec![(rtt, ms), (jitter, jitter_ms)]
            })?;
        }
        None if measured => tracing::info!("no --peer: round-trip time and jitter are not measured"),
        None => {}
    }
    Ok(())
}

fn repeat(
    signals: &Signals,
    mut sample: impl FnMut() -> Vec<(Signal, Option<f64>)> + Send + 'static,
) -> Result<()> {
    let mailbox = Arc::downgrade(&signals.mailbox());
    thread::Builder::new().name("probe".into()).spawn(move || {
        thread::sleep(FIRST_WAIT);
        while mailbox.upgrade().map(|mailbox| mailbox.post(&sample())).is_some() {
            thread::sleep(PERIOD);
        }
    })?;
    Ok(())
}
