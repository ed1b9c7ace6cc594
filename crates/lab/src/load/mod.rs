//! `alpine-edge load`: many simulated terminals against a running edge.

mod peak;
mod steady;
mod terminal;

use std::{io::Write, time::Duration};

use alpine_mqtt::Credentials;
use alpine_protocol::{DeviceKey, Enrolment, Epsilon, JoinToken, Mark, Name, Report, Signer};
use alpine_server::{
    client::{Client, Target},
    fleet::{Invitation, NewTask, NewTerminals, TaskRecord},
};
use anyhow::{Context, Result};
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
    let devices: Vec<Device> =
        invitations.iter().map(|invitation| Device::join(&invitation.token)).collect::<Result<_>>()?;
    let task = NewTask {
        group,
        period: options.period,
        name: "random outputs".into(),
        ..NewTask::of(vec!["load:0:1".parse()?])
    };
    let task: TaskRecord = client.call("POST", "/tasks", &task)?;

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let summary = match options.peak {
        Some(each) => runtime.block_on(peak::run(options, &client, devices, task.id, each)),
        None => runtime.block_on(steady::run(options, &client, devices)),
    };
    Ok(writeln!(out, "{}", summary?)?)
}

/// What a simulated terminal has from joining.
struct Device {
    token: JoinToken,
    signer: Signer,
}

impl Device {
    fn join(token: &str) -> Result<Self> {
        let token: JoinToken = token.parse()?;
        let offer = &token.access.as_ref().context("the edge is too old to give terminals keys")?.offer;
        Ok(Self { signer: Signer::new(&DeviceKey::generate(), offer, rand::random())?, token })
    }

    fn enrolment(&self) -> &Enrolment {
        &self.token.enrolment
    }

    fn connection(&self, options: &Options, in_flight: u16) -> Result<MqttOptions> {
        let Enrolment { terminal, broker, .. } = self.enrolment();
        let login = options.credentials.read()?.or_of_the_token(self.token.access.as_ref());
        let mut connection = login.options(broker, terminal.as_str(), terminal.as_str())?;
        connection.set_outgoing_inflight_upper_limit(in_flight);
        Ok(connection)
    }

    /// A sealed report that no reading is behind.
    fn random_report(&self, seq: u64, task: u32, release: u32) -> Vec<u8> {
        self.signer.key.seal(&random_report(seq, task, release), Mark(1))
    }
}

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
