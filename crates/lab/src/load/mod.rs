//! `alpine-edge load`: many simulated terminals against a running edge.

mod peak;
mod steady;

use std::{io::Write, time::Duration};

use alpine_mqtt::Credentials;
use alpine_protocol::{
    Length, Name,
    internal::{JoinToken, Task},
};
use alpine_server::{
    client::{Client, Target},
    internal::fleet::{
        roster::{Enrolling, Invitation},
        tasks::NewTask,
    },
};
use anyhow::Result;
use rumqttc::MqttOptions;

use crate::simulation::Simulated;

/// As many as one request can enrol, within its limit of bytes.
const ENROLMENTS: usize = 10_000;

/// How to load an edge. The terminals are enrolled as `load-N` in the group `load`, and stay enrolled.
#[derive(clap::Args)]
pub struct Options {
    /// How many terminals to simulate
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..=2_000_000))]
    terminals: u32,
    /// How many of them share a connection, which needs a broker that lets one user speak for all
    #[arg(long, value_name = "N", default_value_t = 1, conflicts_with = "peak", value_parser = clap::value_parser!(u16).range(1..=1000))]
    share: u16,
    /// Instead of reporting all the time, each has a budget and reports once, as when a slot of this length ends
    #[arg(long, value_name = "DURATION", conflicts_with_all = ["peak", "period"])]
    slot: Option<Length>,
    /// Keep each report until it is confirmed, and send it when a host would. Otherwise each is sent once, at once
    #[arg(long, conflicts_with = "peak")]
    spool: bool,
    /// How long they report, once all are connected
    #[arg(long, value_name = "S", default_value_t = 30, value_parser = clap::value_parser!(u64).range(1..=86_400))]
    seconds: u64,
    /// The time between one terminal's reports
    #[arg(long, default_value = "2s", value_parser = humantime::parse_duration)]
    period: Duration,
    /// Instead, have each send N reports at once: to a subscriber that does nothing, then to the edge
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..=2000))]
    peak: Option<u64>,
    #[command(flatten)]
    credentials: Credentials,
    #[command(flatten)]
    target: Target,
}

/// Runs the load, and prints what was measured as JSON.
pub fn run(options: &Options, out: &mut impl Write) -> Result<()> {
    let _ = rlimit::increase_nofile_limit(1 << 20);
    let client = Client::new(&options.target)?;
    let group = "load".parse::<Name>()?;
    let names: Vec<Name> =
        (0..options.terminals).map(|index| format!("load-{index}").parse()).collect::<Result<_, _>>()?;
    let mut devices = Vec::new();
    for names in names.chunks(ENROLMENTS) {
        let request = Enrolling {
            names: names.into(),
            group: Some(group.clone()),
            label: "simulated".into(),
            expires: None,
        };
        for invitation in client.call::<Vec<Invitation>>("POST", "/terminals", &request)? {
            devices.push(Simulated::join(&invitation.token)?);
        }
    }
    let task = NewTask {
        group,
        period: options.period,
        name: "random outputs".into(),
        ..NewTask::of(vec!["load:0:1".parse()?])
    };
    let task: Task = client.call("POST", "/tasks", &task)?;

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let summary = match options.peak {
        Some(each) => runtime.block_on(peak::run(options, &client, devices, task.id, each)),
        None => runtime.block_on(steady::run(options, &client, devices)),
    };
    Ok(writeln!(out, "{}", summary?)?)
}

impl Options {
    fn connection(&self, terminal: &Simulated, in_flight: u16) -> Result<MqttOptions> {
        let JoinToken { terminal: name, broker, access, .. } = &terminal.token;
        let login = self.credentials.read()?.or_of_the_token(access.as_ref());
        let mut connection = login.options(broker, name.as_str(), name.as_str())?;
        connection.set_outgoing_inflight_upper_limit(in_flight);
        Ok(connection)
    }
}
