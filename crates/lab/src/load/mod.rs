//! `alpine-edge load`: many simulated terminals against a running edge.

mod peak;
mod steady;
mod terminal;

use std::{io::Write, time::Duration};

use alpine_mqtt::Credentials;
use alpine_protocol::{Enrolment, Epsilon, Name, Report};
use alpine_server::{
    client::{Client, Target},
    fleet::{Invitation, NewTask, NewTerminals, TaskRecord},
};
use anyhow::Result;
use rumqttc::MqttOptions;

/// How to load an edge. The terminals are enrolled as `load-N` in the group `load`, and stay enrolled.
#[derive(clap::Args)]
pub struct Options {
    /// How many terminals to simulate
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..=20_000))]
    terminals: u32,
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
    let names =
        (0..options.terminals).map(|index| format!("load-{index}").parse()).collect::<Result<_, _>>()?;
    let invitations: Vec<Invitation> = client.call(
        "POST",
        "/terminals",
        &NewTerminals { names, group: group.clone(), label: "simulated".into() },
    )?;
    let enrolments: Vec<Enrolment> =
        invitations.iter().map(|invitation| invitation.token.parse()).collect::<Result<_, _>>()?;
    let task = NewTask {
        group,
        period: options.period,
        name: "random outputs".into(),
        ..NewTask::of(vec!["load:0:1".parse()?])
    };
    let task: TaskRecord = client.call("POST", "/tasks", &task)?;

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let summary = match options.peak {
        Some(each) => runtime.block_on(peak::run(options, &client, &enrolments, task.id, each)),
        None => runtime.block_on(steady::run(options, &client, enrolments)),
    };
    Ok(writeln!(out, "{}", summary?)?)
}

impl Options {
    fn connection(&self, enrolment: &Enrolment, in_flight: u16) -> Result<MqttOptions> {
        let mut options = alpine_mqtt::options(
            &enrolment.broker,
            enrolment.terminal.as_str(),
            enrolment.terminal.as_str(),
            &self.credentials,
        )?;
        options.set_outgoing_inflight_upper_limit(in_flight);
        Ok(options)
    }
}

/// A report that no reading is behind.
fn random_report(seq: u64, task: u32, release: u32) -> Vec<u8> {
    let epsilon = Epsilon::from_step(rand::random_range(60..=90)).unwrap_or(Epsilon::MIN);
    Report {
        seq,
        time: alpine_privacy::unix_time() as u32,
        task,
        release,
        epsilon,
        mask: 1,
        outputs: vec![rand::random_range(0..64)],
    }
    .encode()
}
