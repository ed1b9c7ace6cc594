//! A helper's process, and those who send it shares.

use alpine_privacy::internal::CheckedOffer;
use alpine_protocol::{
    DeviceKey, Mark, Signer,
    internal::{JoinToken, Report, Status, StatusMessage, Task},
    topic::Topic,
};
use rayon::prelude::*;
use serde_json::{Value, json};

use crate::{
    browser::agent,
    fleet::Fleet,
    free_port,
    process::{Process, Scratch},
    until,
    wire::Peer,
};

/// A running helper. Its public key is in the file `NAME.pub`, beside its data folder `NAME`.
pub struct Helper {
    /// Its process.
    pub process: Process,
    /// Where it listens.
    pub url: String,
    /// The token that admits an edge.
    pub token: String,
    name: String,
    serve: String,
}

/// Enrolled terminals with keys and no hosts, which send what they are told to on one connection.
pub struct Senders {
    terminals: Vec<(JoinToken, Signer)>,
    peer: Peer,
    /// How many reports each has sent.
    sent: Vec<usize>,
}

impl Helper {
    /// Starts one, with more flags for `serve`.
    pub fn start(scratch: &Scratch, name: &str, flags: &str) -> Self {
        scratch.run(&format!("alpine-helper key --data {name} > {name}.pub"));
        let serve = format!("alpine-helper serve --listen 127.0.0.1:{} --data {name} {flags}", free_port());
        let mut process = scratch.start(&serve);
        process.until_says("serving", 1);
        let read =
            |file| String::from_utf8(scratch.read(&format!("{name}/{file}"))).unwrap().trim().to_owned();
        Self { process, url: read("address"), token: read("token"), name: name.into(), serve }
    }

    /// Kills it, if it still runs, and starts it again under a `wrapper` such as strace.
    pub fn restart(&mut self, scratch: &Scratch, wrapper: &str) {
        self.process.kill();
        self.process = scratch.start(&format!("{wrapper} {}", self.serve));
        self.process.until_says("serving", 1);
    }

    /// Kills it, and starts it on a new backup of itself.
    pub fn restore(&mut self, scratch: &Scratch) {
        let name = &self.name;
        let backup = scratch.run(&format!("alpine-helper backup --data {name}")).json()["folder"].take();
        self.process.kill();
        scratch.run(&format!("mv {backup} restored; mv {name} {name}.lost; mv restored {name}"));
        self.restart(scratch, "");
    }

    /// The lines of its log of sums.
    pub fn log(&self, scratch: &Scratch) -> Vec<Value> {
        scratch.run(&format!("alpine-helper log --data {}", self.name)).lines()
    }

    /// The command that launches a task with it.
    pub fn launching(&self, fleet: &Fleet, flags: &str) -> String {
        let launch = format!("task launch --helper {} --helper-key {}.pub {flags}", self.url, self.name);
        format!("ALPINE_HELPER_TOKEN={} {}", self.token, fleet.command(&launch))
    }

    /// Launches a task with it.
    #[track_caller]
    pub fn launch(&self, fleet: &Fleet, flags: &str) -> Task {
        serde_json::from_value(fleet.scratch.run(&self.launching(fleet, flags)).json()).unwrap()
    }
}

/// A secure task's offers, as a terminal that trusts its helper has them.
pub fn offers(task: &Task) -> Vec<CheckedOffer> {
    let secure = task.secure.as_ref().unwrap();
    let check =
        |(signed, index)| CheckedOffer::check(signed, &secure.helper_key, index, secure.leader_key).unwrap();
    secure.offers.iter().zip(0..).map(check).collect()
}

/// One terminal's reports of the window that begins at `start`, which has a value for each slot. They are numbered from `seq`.
pub fn window_of_reports(
    task: u32,
    offers: &[CheckedOffer],
    seq: u64,
    start: i64,
    values: &[Option<f64>],
) -> Vec<Report> {
    let mut reports = Vec::new();
    for offer in offers {
        let sum = offer.aggregation();
        for (values, start) in
            values.chunks(sum.slots() as usize).zip((start..).step_by(sum.span.seconds() as usize))
        {
            reports.push(
                offer.simulate((seq + reports.len() as u64, task), start, values, &mut rand::rng()).unwrap(),
            );
        }
    }
    reports
}

/// Sends a request, and gives the status and the body of its answer; `None` if none comes.
pub fn request(method: &str, url: &str, token: &str, body: &[u8]) -> Option<(u16, Vec<u8>)> {
    let request = ureq::http::Request::builder()
        .method(method)
        .uri(url)
        .header("authorization", format!("Bearer {token}"));
    let mut answer = agent().run(request.body(body).unwrap()).ok()?;
    Some((answer.status().as_u16(), answer.body_mut().read_to_vec().ok()?))
}

/// The value of a metric that has no labels.
pub fn metric(fleet: &Fleet, name: &str) -> u64 {
    let page = fleet.api.metrics().unwrap();
    page.lines().find_map(|line| line.strip_prefix(name)?.trim().parse().ok()).unwrap()
}

impl Senders {
    /// The most messages that are under way, so that the broker drops none.
    const WINDOW: usize = 4000;

    /// Enrols so many terminals, and has each say that it serves `task`.
    pub fn enrol(fleet: &Fleet, count: usize, task: u32) -> Self {
        let mut all =
            Self { terminals: Vec::new(), peer: Peer::new(fleet.port, "nothing"), sent: vec![0; count] };
        for first in (0..count).step_by(500) {
            let names: Vec<_> = (first..count.min(first + 500)).map(|index| format!("t{index}")).collect();
            let invitations: Vec<Value> =
                fleet.api.call("POST", "/terminals", &json!({"names": names})).unwrap();
            for invitation in invitations {
                let token: JoinToken = invitation["token"].as_str().unwrap().parse().unwrap();
                let mut signer =
                    Signer::new(&DeviceKey::generate(), &token.access.as_ref().unwrap().offer, 1).unwrap();
                // As a host does: with nothing at first, and then with its instructions.
                for (trust, task) in [(0, 0), (token.trust, task)] {
                    let status = Status { trust, task, knows_secure_sums: true, ..Status::default() };
                    all.peer.spray(
                        &Topic::Status.of(&token.terminal),
                        signer.sign(&StatusMessage::Status(status.into())),
                    );
                }
                all.terminals.push((token, signer));
            }
            fleet.until_status(names.last().unwrap(), "task", &task.into());
        }
        all
    }

    /// Seals what each terminal has to report.
    pub fn seal(&self, reports_of: impl Fn(usize) -> Vec<Report> + Sync) -> Vec<(usize, Vec<u8>)> {
        let of_terminal = |(index, (_, signer)): (usize, &(JoinToken, Signer))| {
            let sealed = reports_of(index)
                .into_iter()
                .map(|report| (index, signer.key.seal(&report.encode(), Mark(1))));
            sealed.collect::<Vec<_>>()
        };
        self.terminals.par_iter().enumerate().flat_map(of_terminal).collect()
    }

    /// Sends new reports, and waits until the edge has stored them.
    pub fn send(&mut self, fleet: &Fleet, sealed: Vec<(usize, Vec<u8>)>) {
        let window = Self::WINDOW * 600 / sealed.first().map_or(600, |(_, bytes)| bytes.len().max(600));
        for part in sealed.chunks(window) {
            for (index, bytes) in part {
                self.peer.spray(&Topic::Report.of(&self.terminals[*index].0.terminal), bytes.clone());
                self.sent[*index] += 1;
            }
            // One connection keeps their order.
            let (last, _) = part[part.len() - 1];
            until("the edge has stored the reports", || {
                std::thread::sleep(std::time::Duration::from_millis(30));
                fleet.terminal(&format!("t{last}"))["reports"] == self.sent[last]
            });
        }
    }
}
