//! The settings of release 0.1, which a program may build field by field. [`Config`] has them all.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    time::Duration,
};

use alpine_protocol::{ComponentSettings, Field, Split};
use alpine_readings::Decimal;
pub use alpine_readings::read_toml;
use anyhow::Result;

pub use crate::config::Resources;
use crate::{
    config::Config,
    probes::{ChannelSettings, OwnerSignal},
    round::EntropySettings,
};

/// Defines `Settings`, and its conversions to and from a `Config`.
macro_rules! settings {
    ($($(#[$attribute:meta])* $key:ident: $type:ty,)+) => {
        #[derive(Debug, Clone, Default, serde::Deserialize)]
        #[serde(default, deny_unknown_fields)]
        pub struct Settings {
            $($(#[$attribute])* pub $key: $type,)+
        }

        impl From<Settings> for Config {
            fn from(settings: Settings) -> Self {
                Self { $($key: settings.$key,)+ ..Self::default() }
            }
        }

        fn narrow(config: Config) -> Settings {
            Settings { $($key: config.$key,)+ }
        }
    };
}

settings! {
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

impl From<&Settings> for Config {
    fn from(settings: &Settings) -> Self {
        settings.clone().into()
    }
}

impl Settings {
    pub fn read(path: &Path) -> Result<Self> {
        // A later key, such as a budget, must be refused rather than dropped.
        read_toml::<Self>(path)?;
        Config::read(path).map(narrow)
    }

    pub fn validate(&self) -> Result<()> {
        Config::from(self).validate()
    }

    pub fn budget(&self) -> Result<alpine_privacy::Limits> {
        Config::from(self).epsilon_limits()
    }

    pub fn sandbox_limits(&self) -> alpine_runtime::sandbox::Limits {
        Config::from(self).sandbox_limits()
    }

    pub fn state_dir(&self) -> Result<PathBuf> {
        Config::from(self).state_dir()
    }

    pub fn system_root(&self) -> &Path {
        self.system_root.as_deref().unwrap_or(Path::new("/"))
    }

    pub fn categorised_fields(&self) -> Vec<(String, String)> {
        Config::from(self).categorised_fields()
    }
}
