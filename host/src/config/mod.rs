//! The owner's settings, as one TOML file holds them. Nothing from the network changes them.

mod framing;
mod input;
mod pace;
mod signals;

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    path::{Path, PathBuf},
    time::Duration,
};

use alpine_diagnostics::spelling;
use alpine_privacy::internal::{Floor, Kind, Quota, Stamps};
use alpine_protocol::{Budget, ComponentSettings, Epsilon, Field, Length, Split, Summary};
use alpine_readings::{Decimal, TimeFormat, Zone, internal::Pin, read_toml, slug};
use alpine_runtime::sandbox;
use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::Deserialize;

pub use self::{
    framing::Framing,
    input::{BrokerAccess, Texts},
};
use crate::internal::{
    probes::{ChannelSettings, OwnerSignal},
    round::EntropySettings,
};

/// Everything that the owner can set. `docs/configuration.md` describes each key.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub input: Option<PathBuf>,
    pub serial: Option<Framing>,
    pub token_file: Option<PathBuf>,
    pub columns: Vec<String>,
    pub decimal: Option<Decimal>,
    pub from: BTreeMap<String, String>,
    pub sum: BTreeMap<String, Vec<String>>,
    pub kind: BTreeMap<String, Kind>,
    pub stamps: Option<Stamps>,
    #[serde(with = "humantime_serde")]
    pub hold: Option<Duration>,
    #[serde(rename = "where")]
    pub conditions: BTreeMap<String, Texts>,
    pub missing: Texts,
    pub scale: BTreeMap<String, f64>,
    pub mqtt: BrokerAccess,
    pub time_column: Option<String>,
    pub time_format: Option<TimeFormat>,
    pub time_zone: Option<Zone>,
    pub sensors: BTreeMap<String, PathBuf>,
    pub fields: Vec<Field>,
    pub categories: BTreeMap<String, String>,
    pub split: Split,
    #[serde(with = "humantime_serde")]
    pub period: Option<Duration>,

    pub budget: Option<Budget>,
    pub quota: Option<Quota>,
    pub floor: Floor,
    pub slot: Option<Length>,
    pub summary: Option<Summary>,
    pub pin: BTreeMap<String, Length>,
    #[serde(with = "humantime_serde")]
    pub grace: Option<Duration>,
    pub max_epsilon: Option<f64>,
    pub window_epsilon: Option<f64>,
    #[serde(with = "humantime_serde")]
    pub window: Option<Duration>,
    pub entropy: EntropySettings,
    pub helper_key: Option<PathBuf>,
    pub secure_only: bool,

    pub components: Vec<PathBuf>,
    pub mechanism: Option<PathBuf>,
    pub ceiling: Option<PathBuf>,
    pub trust_keys: Vec<PathBuf>,
    pub required_authors: Vec<PathBuf>,
    pub watch: bool,
    pub settings: ComponentSettings,
    pub channel: ChannelSettings,
    pub signals: BTreeMap<String, OwnerSignal>,
    pub limits: Resources,

    pub keep_true_values: bool,
    pub page: Option<SocketAddr>,

    pub state: Option<PathBuf>,
    pub system_root: Option<PathBuf>,
}

/// What the host may use of the machine.
#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Resources {
    /// Memory for each component.
    pub memory_mb: u16,
    /// Time for each call in a round.
    #[serde(with = "humantime_serde")]
    pub deadline: Duration,
    /// The largest component to accept from the edge.
    pub component_mb: u16,
    /// The most reports to keep while the edge is out of reach.
    pub spool_reports: usize,
}

impl Default for Resources {
    fn default() -> Self {
        let sandbox::Limits { memory, deadline } = sandbox::Limits::default();
        Self { memory_mb: (memory >> 20) as u16, deadline, component_mb: 64, spool_reports: 100_000 }
    }
}

impl Config {
    /// Reads a settings file. Paths in it are relative to its folder.
    pub fn read(path: &Path) -> Result<Self> {
        let mut s: Self = read_toml(path)?;
        let single = [&mut s.input, &mut s.ceiling, &mut s.channel.trace, &mut s.state, &mut s.system_root]
            .into_iter()
            .chain([&mut s.mechanism, &mut s.helper_key, &mut s.token_file])
            .chain([&mut s.mqtt.password_file, &mut s.mqtt.ca, &mut s.mqtt.cert, &mut s.mqtt.key])
            .chain(s.signals.values_mut().map(|signal| &mut signal.file));
        let lists = [&mut s.components, &mut s.trust_keys, &mut s.required_authors].into_iter().flatten();
        let is_path = |text: &str| {
            text != "-"
                && !text.starts_with("builtin:")
                && !text.contains("://")
                && text.parse::<alpine_protocol::PublicKey>().is_err()
        };
        let is_pin = |file: &Path| Pin::parse(file).is_some() && !path.with_file_name(file).exists();
        for file in single.flatten().chain(s.sensors.values_mut().filter(|file| !is_pin(file))).chain(lists) {
            if file.to_str().is_none_or(is_path) {
                *file = path.with_file_name(&*file);
            }
        }
        Ok(s)
    }

    /// Refuses settings that contradict one another or are out of range.
    pub fn validate(&self) -> Result<()> {
        Field::check_list(&self.fields)
            .map_err(|e| anyhow!("{e}; say what to report with --field NAME:LOW:HIGH"))?;
        self.split.validate(self.fields.len())?;
        let names = || self.fields.iter().map(Field::name);
        if let Some(name) = self
            .categories
            .keys()
            .chain(self.sensors.keys())
            .chain(self.from.keys())
            .chain(self.scale.keys())
            .chain(self.sum.keys())
            .chain(self.kind.keys())
            .chain(self.pin.keys())
            .find(|name| names().all(|field| field != *name))
        {
            bail!("`{name}` is not one of the fields{}", spelling::suggestion(name, names()));
        }
        ensure!((0.0..=1.0).contains(&self.entropy.prior), "`entropy.prior` must be from 0 to 1");
        ensure!(
            self.period.is_none_or(|period| period.as_secs() <= 366 * 86_400),
            "the period must be at most a year"
        );
        if let Some(peer) = &self.channel.peer {
            ensure!(
                peer.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok()),
                "the peer `{peer}` is not HOST:PORT"
            );
        }
        let Resources { memory_mb, deadline, spool_reports, .. } = self.limits;
        ensure!((2..=2048).contains(&memory_mb), "`limits.memory_mb` must be from 2 to 2048");
        ensure!((10..=60_000).contains(&deadline.as_millis()), "`limits.deadline` must be from 10ms to 60s");
        ensure!(
            (1..=10_000_000).contains(&spool_reports),
            "`limits.spool_reports` must be from 1 to 10000000"
        );
        ensure!(
            !self.secure_only || self.helper_key.is_some(),
            "--secure-only needs a helper to trust; give its key with --helper-key"
        );
        self.validate_sources()?;
        self.validate_pace()?;
        self.validate_signals()
    }

    /// The owner's limits on ε, besides the budget.
    pub fn epsilon_limits(&self) -> Result<alpine_privacy::Limits> {
        let max = self.max_epsilon.unwrap_or(5.0);
        let per_report = Epsilon::floor(max)
            .with_context(|| format!("--max-epsilon must be at least {}, not {max}", Epsilon::MIN))?;
        let window = match (self.window_epsilon, self.window) {
            (None, None) => None,
            (Some(epsilon), Some(length)) => {
                ensure!(
                    epsilon.is_finite() && epsilon >= Epsilon::MIN.get(),
                    "--window-epsilon must be at least {}",
                    Epsilon::MIN
                );
                ensure!(
                    (1..=3660 * 86_400).contains(&length.as_secs()),
                    "--window must be from a second to ten years"
                );
                Some(alpine_privacy::Window { epsilon, length })
            }
            _ => bail!("--window and --window-epsilon make one limit; give both"),
        };
        Ok(alpine_privacy::Limits { per_report, window })
    }

    pub fn sandbox_limits(&self) -> sandbox::Limits {
        sandbox::Limits { memory: usize::from(self.limits.memory_mb) << 20, deadline: self.limits.deadline }
    }

    /// The folder for the ledger, the spool and the installed components.
    pub fn state_dir(&self) -> Result<PathBuf> {
        let dir = self.state.clone().or_else(|| alpine_files::user_dir("XDG_STATE_HOME", ".local/state"));
        dir.context("there is no home folder for the ledger; give one with --state")
    }

    /// The folder that holds `proc` and `sys`.
    pub fn system_root(&self) -> &Path {
        self.system_root.as_deref().unwrap_or(Path::new("/"))
    }

    /// Each field's name and category: the owner's choice, or else what its name suggests.
    pub fn categorised_fields(&self) -> Vec<(String, String)> {
        let category =
            |name: &str| self.categories.get(name).cloned().unwrap_or_else(|| guess_category(name).into());
        self.fields.iter().map(|field| (field.name().into(), category(field.name()))).collect()
    }
}

fn guess_category(field: &str) -> &'static str {
    let slug = slug(field);
    let mentions = |words: &[&str]| slug.split('-').any(|word| words.contains(&word));
    if mentions(&["lat", "latitude", "lon", "lng", "longitude", "location", "position", "gps"]) {
        "location"
    } else if mentions(&["heart", "pulse", "bpm", "glucose", "spo2", "blood", "body", "steps"]) {
        "health"
    } else if mentions(&["temp", "temperature", "humidity", "light", "lux", "pressure", "co2", "noise"]) {
        "environment"
    } else {
        "other"
    }
}
