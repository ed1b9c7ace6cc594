//! The flags that stand for settings, and how they override a file's.

use std::{
    collections::BTreeMap, fmt::Display, net::SocketAddr, path::PathBuf, str::FromStr, time::Duration,
};

use alpine_mqtt::Credentials;
use alpine_privacy::internal::{Floor, Kind, Quota, Stamps};
use alpine_protocol::{Budget, Field, Length, Split, Summary};
use alpine_readings::{Format, TimeFormat, Zone};
use anyhow::{Result, ensure};
use clap::Args;

use crate::internal::{
    config::{Config, Framing, Texts},
    probes::OwnerSignal,
};

#[derive(Args)]
pub(super) struct Place {
    /// A TOML file of settings; flags take precedence over it
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The folder for the ledger and all other state [default: ~/.local/state/alpine]
    #[arg(long, value_name = "DIR")]
    state: Option<PathBuf>,
}

#[derive(Args)]
pub(super) struct Run {
    /// Readings: a table or a log, a sensor file, a serial port, tcp://HOST:PORT, an http(s) address, mqtt://HOST/TOPIC, or - for standard input
    #[arg(long, value_name = "FILE")]
    input: Option<PathBuf>,
    /// The serial port's speed and framing, such as 115200,8N1 or 9600,7E1 [default: as the port is set]
    #[arg(long, value_name = "SPEED,FRAME")]
    serial: Option<Framing>,
    /// A file that holds the bearer token for an http(s) input
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// A field to report, with its range; NAME:A|B|C for categories; or NAME:h3:LAT,LON:RESOLUTION:RINGS for a place
    #[arg(long = "field", value_name = "NAME:LOW:HIGH")]
    fields: Vec<Field>,
    #[command(flatten)]
    format: Format,
    /// Read a field from a column with another name, or from a path such as ENERGY.Power; a place from LAT,LON
    #[arg(long, value_name = "FIELD=COLUMN", value_parser = pair)]
    from: Vec<(String, String)>,
    /// Read a field as the sum of several columns, such as a meter's three phases
    #[arg(long, value_name = "FIELD=COLUMN,COLUMN…", value_parser = pair)]
    sum: Vec<(String, String)>,
    /// What a field is: a level that lasts, a register that counts up, or an amount to add [default: level]
    #[arg(long, value_name = "FIELD=level|register|amount", value_parser = typed_pair::<Kind>)]
    kind: Vec<(String, Kind)>,
    /// Whether a row's time is the start or the end of the time that it describes [default: start]
    #[arg(long, value_name = "start|end")]
    stamps: Option<Stamps>,
    /// The longest that a row lasts [default: the budget's window, or else a day]
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    hold: Option<Duration>,
    /// Read only the rows that have this value
    #[arg(long = "where", value_name = "KEY=VALUE", value_parser = pair)]
    conditions: Vec<(String, String)>,
    /// A text or a number that stands for no value
    #[arg(long, value_name = "VALUE", allow_hyphen_values = true)]
    missing: Vec<String>,
    /// Multiply a field's values by K
    #[arg(long, value_name = "FIELD=K", value_parser = scale)]
    scale: Vec<(String, f64)>,
    /// The column with each row's time, or DATE,TIME for two; slots then follow it, not the clock
    #[arg(long, value_name = "NAME")]
    time_column: Option<String>,
    /// How to read its times, where they leave that open
    #[arg(long, value_name = "FORMAT")]
    time_format: Option<TimeFormat>,
    /// The zone of times that name none, such as Europe/Zurich [default: UTC]
    #[arg(long, value_name = "ZONE", allow_hyphen_values = true)]
    time_zone: Option<Zone>,
    /// Poll a field from a thermal, hwmon, IIO, power supply or 1-wire file, or from DRIVER@ADDRESS/FILE as `init` names it
    #[arg(long = "sensor", value_name = "NAME=FILE", value_parser = pair)]
    sensors: Vec<(String, String)>,
    /// A field's kind of data: location, health, environment or your own
    #[arg(long = "category", value_name = "NAME=KIND", value_parser = pair)]
    categories: Vec<(String, String)>,
    /// The least time between readings [default: 2s for sensors and http, otherwise none]
    #[arg(long, value_parser = humantime::parse_duration)]
    period: Option<Duration>,

    /// The most ε for all the readings of an hour, a day or a week, such as 4/day; with 4/day+01:00 a day begins at that midnight
    #[arg(long, value_name = "E/WINDOW", help_heading = "Budget")]
    budget: Option<Budget>,
    /// The most ε for a month, a year or ever, such as 40/month; the days to report are picked at random
    #[arg(long, value_name = "E/PERIOD", help_heading = "Budget")]
    quota: Option<Quota>,
    /// The least chance that a policy can leave any slot, as a share of an even chance; 1 leaves it no say [default: 0.1]
    #[arg(long, value_name = "SHARE", help_heading = "Budget")]
    floor: Option<Floor>,
    /// The time that one report stands for, such as 1h [default: the budget's whole window]
    #[arg(long, value_name = "DURATION", help_heading = "Budget")]
    slot: Option<Length>,
    /// How a slot's readings become one: mean, min, max or last [default: mean]
    #[arg(long, help_heading = "Budget")]
    summary: Option<Summary>,
    /// Let no task narrow a field's range, change its summary, or ask for shorter slots than this
    #[arg(long, value_name = "FIELD=SLOT", value_parser = typed_pair::<Length>, help_heading = "Budget")]
    pin: Vec<(String, Length)>,
    /// How long after its end a live slot is drawn [default: a twentieth of the slot, up to 1m]
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration, help_heading = "Budget")]
    grace: Option<Duration>,
    /// The most ε for one report [default: 5]
    #[arg(long, value_name = "E", help_heading = "Budget", allow_negative_numbers = true)]
    max_epsilon: Option<f64>,
    /// The most ε within any --window
    #[arg(long, value_name = "E", help_heading = "Budget")]
    window_epsilon: Option<f64>,
    /// The length of the rolling window, such as 1h
    #[arg(long, value_parser = humantime::parse_duration, help_heading = "Budget")]
    window: Option<Duration>,
    /// How to divide ε over the fields: even, one-at-random, or weights such as 3,1
    #[arg(long, help_heading = "Budget")]
    split: Option<Split>,

    /// Take part in secure sums with the helper that has this public key; get it from the helper, not the edge
    #[arg(long, value_name = "FILE", help_heading = "Secure sums")]
    helper_key: Option<PathBuf>,
    /// Refuse every task but secure sums
    #[arg(long, help_heading = "Secure sums")]
    secure_only: bool,

    /// Serve the resident's page, at this address
    #[arg(long, value_name = "ADDR", num_args = 0..=1, default_missing_value = "127.0.0.1:8470", help_heading = "The resident")]
    page: Option<SocketAddr>,
    /// Keep each report's true values in the state folder, for `sent` and the page; they never leave
    #[arg(long, help_heading = "The resident")]
    keep_true_values: bool,

    /// A component, or builtin:NAME; it takes the role that it exports
    #[arg(long = "component", value_name = "FILE", help_heading = "Components")]
    components: Vec<PathBuf>,
    /// The mechanism until the terminal joins a fleet, such as builtin:best-mechanism
    #[arg(long, value_name = "FILE", help_heading = "Components")]
    mechanism: Option<PathBuf>,
    /// A policy of yours, or builtin:NAME, whose ε no release can exceed
    #[arg(long, value_name = "FILE", help_heading = "Components")]
    ceiling: Option<PathBuf>,
    /// Accept from the edge only components that one of these public keys has signed too
    #[arg(long = "require-author", value_name = "KEY", help_heading = "Components")]
    required_authors: Vec<PathBuf>,
    /// Accept only component files that are signed by one of these public keys
    #[arg(long = "trust-key", value_name = "KEY", help_heading = "Components")]
    trust_keys: Vec<PathBuf>,
    /// Swap the components in when their files change
    #[arg(long, help_heading = "Components")]
    watch: bool,

    /// Replay this file as the channel, one row per reading
    #[arg(long, value_name = "FILE", help_heading = "Signals")]
    channel_trace: Option<PathBuf>,
    /// The trace's columns [default: all but its time and label]
    #[arg(long, value_name = "A,B,…", value_delimiter = ',', help_heading = "Signals")]
    channel_features: Vec<String>,
    /// The wireless interface [default: the first with a link]
    #[arg(long, help_heading = "Signals")]
    interface: Option<String>,
    /// Measure round trips to this peer
    #[arg(long, value_name = "HOST:PORT", help_heading = "Signals")]
    peer: Option<String>,
    /// An extra signal for scorers: a constant, or a file that holds a number
    #[arg(long = "signal", value_name = "NAME=NUMBER|FILE", value_parser = pair, help_heading = "Signals")]
    signals: Vec<(String, String)>,

    #[command(flatten, next_help_heading = "The input's broker")]
    credentials: Credentials,

    #[command(flatten, next_help_heading = "Files")]
    place: Place,
    /// The folder that holds sys and proc [default: /]
    #[arg(long, value_name = "DIR")]
    system_root: Option<PathBuf>,
}

impl Place {
    pub(super) fn settings(self) -> Result<Config> {
        let settings = self.config.as_deref().map(Config::read).transpose()?.unwrap_or_default();
        Ok(Config { state: self.state.or(settings.state), ..settings })
    }
}

impl Run {
    pub(super) fn settings(self) -> Result<Config> {
        fn prefer<T>(flags: Vec<T>, file: Vec<T>) -> Vec<T> {
            if flags.is_empty() { file } else { flags }
        }
        let mut s = self.place.settings()?;
        if self.input.is_some() {
            s.sensors.clear();
            (s.serial, s.token_file) = (None, None);
        }
        s.input = self.input.or(s.input.filter(|_| self.sensors.is_empty()));
        s.serial = self.serial.or(s.serial);
        s.token_file = self.token_file.or(s.token_file);
        s.fields = prefer(self.fields, s.fields);
        s.columns = prefer(self.format.columns, s.columns);
        s.decimal = self.format.decimal.or(s.decimal);
        let (from, sum) = (once("from", self.from)?, once("sum", self.sum)?);
        s.from.retain(|field, _| !sum.contains_key(field));
        s.sum.retain(|field, _| !from.contains_key(field));
        s.from.extend(from);
        s.sum.extend(
            sum.into_iter().map(|(field, parts)| (field, parts.split(',').map(Into::into).collect())),
        );
        s.kind.extend(once("kind", self.kind)?);
        s.stamps = self.stamps.or(s.stamps);
        s.hold = self.hold.or(s.hold);
        s.conditions.retain(|key, _| self.conditions.iter().all(|(given, _)| given != key));
        for (key, text) in self.conditions {
            s.conditions.entry(key).or_default().0.push(text);
        }
        s.missing = Texts(prefer(self.missing, s.missing.0));
        s.scale.extend(once("scale", self.scale)?);
        s.mqtt.password_file = self.credentials.password_file.or(s.mqtt.password_file);
        s.mqtt.ca = self.credentials.ca.or(s.mqtt.ca);
        s.mqtt.cert = self.credentials.cert.or(s.mqtt.cert);
        s.mqtt.key = self.credentials.key.or(s.mqtt.key);
        s.system_root = self.system_root.or(s.system_root);
        s.sensors.extend(once("sensor", self.sensors)?.into_iter().map(|(name, file)| (name, file.into())));
        s.categories.extend(once("category", self.categories)?);
        s.period = self.period.or(s.period);
        s.time_column = self.time_column.or(s.time_column);
        s.time_format = self.time_format.or(s.time_format);
        s.time_zone = self.time_zone.or(s.time_zone);
        s.budget = self.budget.or(s.budget);
        s.quota = self.quota.or(s.quota);
        s.floor = self.floor.unwrap_or(s.floor);
        s.pin.extend(once("pin", self.pin)?);
        s.grace = self.grace.or(s.grace);
        s.slot = self.slot.or(s.slot);
        s.summary = self.summary.or(s.summary);
        s.max_epsilon = self.max_epsilon.or(s.max_epsilon);
        s.window_epsilon = self.window_epsilon.or(s.window_epsilon);
        s.window = self.window.or(s.window);
        s.split = self.split.unwrap_or(s.split);
        s.components = prefer(self.components, s.components);
        s.trust_keys = prefer(self.trust_keys, s.trust_keys);
        s.mechanism = self.mechanism.or(s.mechanism);
        s.ceiling = self.ceiling.or(s.ceiling);
        s.required_authors = prefer(self.required_authors, s.required_authors);
        s.page = self.page.or(s.page);
        s.keep_true_values |= self.keep_true_values;
        s.watch |= self.watch;
        s.helper_key = self.helper_key.or(s.helper_key);
        s.secure_only |= self.secure_only;
        s.channel.trace = self.channel_trace.or(s.channel.trace);
        s.channel.features = prefer(self.channel_features, s.channel.features);
        s.channel.interface = self.interface.or(s.channel.interface);
        s.channel.peer = self.peer.or(s.channel.peer);
        for (name, text) in once("signal", self.signals)? {
            let value = text.parse().ok();
            let file = value.is_none().then(|| text.into());
            s.signals.insert(name, OwnerSignal { value, file, ..OwnerSignal::default() });
        }
        Ok(s)
    }
}

/// Parses `NAME=VALUE`.
pub fn pair(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(name, value)| (name.into(), value.into())).ok_or("expected NAME=VALUE")
}

fn typed_pair<T: FromStr<Err: Display>>(text: &str) -> Result<(String, T), String> {
    let (name, value) = pair(text)?;
    Ok((name, value.parse().map_err(|error: T::Err| error.to_string())?))
}

/// Refuses a flag that is given twice for one name, since only one could count.
fn once<T>(flag: &str, pairs: Vec<(String, T)>) -> Result<BTreeMap<String, T>> {
    let mut by_name = BTreeMap::new();
    for (name, value) in pairs {
        let hint = if flag == "from" {
            format!("; to add columns up, give --sum {name}=A,B")
        } else {
            String::new()
        };
        ensure!(!by_name.contains_key(&name), "--{flag} is given more than once for `{name}`{hint}");
        by_name.insert(name, value);
    }
    Ok(by_name)
}

fn scale(text: &str) -> Result<(String, f64), &'static str> {
    pair(text)
        .ok()
        .and_then(|(field, factor)| Some((field, factor.parse().ok()?)))
        .ok_or("expected FIELD=NUMBER")
}
