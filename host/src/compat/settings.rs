#![deprecated(note = "it is kept for programs that were written against release 0.1 or 0.2")]

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    time::Duration,
};

use alpine_protocol::{Budget, ComponentSettings, Field, Length, Pace, Split, Summary};
use alpine_readings::{Decimal, TimeFormat, Zone, read_toml};
use anyhow::Result;

use super::round::OwnerPace;
use crate::internal::{
    config::{self, BrokerAccess, Resources, Texts},
    probes::{ChannelSettings, OwnerSignal},
    round::EntropySettings,
    service,
};

/// Defines the settings of one release, as a part of the present ones.
macro_rules! settings {
    ($name:ident, $limits:ident; $($(#[$attribute:meta])* $key:ident: $type:ty,)+) => {
        #[derive(Debug, Clone, Default, serde::Deserialize)]
        #[serde(default, deny_unknown_fields)]
        pub struct $name {
            $($(#[$attribute])* pub $key: $type,)+
        }

        impl $name {
            pub fn read(path: &Path) -> Result<Self> {
                // A later key, such as a limit, must be refused rather than dropped.
                read_toml::<Self>(path)?;
                config::Config::read(path).map(Self::of)
            }

            pub fn validate(&self) -> Result<()> {
                self.present().validate()
            }

            pub fn $limits(&self) -> Result<alpine_privacy::Limits> {
                self.present().epsilon_limits()
            }

            pub fn sandbox_limits(&self) -> alpine_runtime::sandbox::Limits {
                self.present().sandbox_limits()
            }

            pub fn state_dir(&self) -> Result<PathBuf> {
                self.present().state_dir()
            }

            pub fn system_root(&self) -> &Path {
                self.system_root.as_deref().unwrap_or(Path::new("/"))
            }

            pub fn categorised_fields(&self) -> Vec<(String, String)> {
                self.present().categorised_fields()
            }

            pub(super) fn present(&self) -> config::Config {
                let mut present = config::Config::default();
                $(present.$key.clone_from(&self.$key);)+
                present
            }

            fn of(present: config::Config) -> Self {
                Self { $($key: present.$key,)+ }
            }
        }
    };
}

// Of release 0.1.
settings! {
    Settings, budget;
    input: Option<PathBuf>,
    columns: Vec<String>,
    decimal: Option<Decimal>,
    sensors: BTreeMap<String, PathBuf>,
    fields: Vec<Field>,
    categories: BTreeMap<String, String>,
    split: Split,
    #[serde(with = "humantime_serde")]
    period: Option<Duration>,
    max_epsilon: Option<f64>,
    window_epsilon: Option<f64>,
    #[serde(with = "humantime_serde")]
    window: Option<Duration>,
    entropy: EntropySettings,
    components: Vec<PathBuf>,
    trust_keys: Vec<PathBuf>,
    watch: bool,
    settings: ComponentSettings,
    channel: ChannelSettings,
    signals: BTreeMap<String, OwnerSignal>,
    limits: Resources,
    state: Option<PathBuf>,
    system_root: Option<PathBuf>,
}

// Of release 0.2.
settings! {
    Config, epsilon_limits;
    input: Option<PathBuf>,
    columns: Vec<String>,
    decimal: Option<Decimal>,
    from: BTreeMap<String, String>,
    #[serde(rename = "where")]
    conditions: BTreeMap<String, Texts>,
    missing: Texts,
    scale: BTreeMap<String, f64>,
    mqtt: BrokerAccess,
    time_column: Option<String>,
    time_format: Option<TimeFormat>,
    time_zone: Option<Zone>,
    sensors: BTreeMap<String, PathBuf>,
    fields: Vec<Field>,
    categories: BTreeMap<String, String>,
    split: Split,
    #[serde(with = "humantime_serde")]
    period: Option<Duration>,
    budget: Option<Budget>,
    slot: Option<Length>,
    summary: Option<Summary>,
    max_epsilon: Option<f64>,
    window_epsilon: Option<f64>,
    #[serde(with = "humantime_serde")]
    window: Option<Duration>,
    entropy: EntropySettings,
    components: Vec<PathBuf>,
    ceiling: Option<PathBuf>,
    trust_keys: Vec<PathBuf>,
    required_authors: Vec<PathBuf>,
    watch: bool,
    settings: ComponentSettings,
    channel: ChannelSettings,
    signals: BTreeMap<String, OwnerSignal>,
    limits: Resources,
    state: Option<PathBuf>,
    system_root: Option<PathBuf>,
}

impl Config {
    pub fn pace(&self) -> OwnerPace {
        OwnerPace { budget: self.budget, pace: Pace { slot: self.slot, summary: self.summary } }
    }
}

impl From<Settings> for Config {
    fn from(settings: Settings) -> Self {
        Self::from(&settings)
    }
}

impl From<&Settings> for Config {
    fn from(settings: &Settings) -> Self {
        Self::of(settings.present())
    }
}

pub fn run(settings: impl Into<Config>) -> Result<()> {
    service::run(settings.into().present())
}
