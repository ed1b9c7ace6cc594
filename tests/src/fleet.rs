//! An edge, a broker and terminals, each a process of its own.

use std::fs;

use alpine_protocol::{SecretKey, internal::JoinToken};
use alpine_server::client::{Client, Target};
use serde_json::{Value, json};

use crate::{
    broker::Mosquitto,
    free_port,
    inputs::IGNORE_LOAD,
    process::{Outcome, Process, Scratch},
    until, until_some,
};

/// Which broker a fleet uses.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Broker {
    /// The one inside the edge.
    Embedded,
    /// Debian's Mosquitto.
    Mosquitto,
}

/// Defines a test for each broker, from a function that takes a [`Fleet`].
#[macro_export]
macro_rules! on_each_broker {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            use $crate::fleet::{Broker, Fleet};

            #[test]
            fn embedded() {
                Fleet::start(Broker::Embedded).map(super::$test);
            }

            #[test]
            fn mosquitto() {
                Fleet::start(Broker::Mosquitto).map(super::$test);
            }
        }
    )+};
}

/// A running edge, whose data folder is `edge`.
pub struct Fleet {
    /// The edge's process.
    pub edge: Process,
    /// The broker, unless it is embedded.
    pub mosquitto: Option<Mosquitto>,
    /// The broker's port.
    pub port: u16,
    /// A client of the API.
    pub api: Client,
    /// What goes before the edge's command at its next start, such as a [`Clock`](crate::clock::Clock).
    pub wrapper: String,
    flags: String,
    /// The folder that everything runs in.
    pub scratch: Scratch,
}

impl Fleet {
    /// Starts a broker and an edge, unless the broker is not installed.
    pub fn start(broker: Broker) -> Option<Self> {
        Self::start_with(broker, "")
    }

    /// The same, with more flags for `serve`.
    pub fn start_with(broker: Broker, flags: &str) -> Option<Self> {
        let scratch = Scratch::default();
        let mosquitto = if broker == Broker::Mosquitto { Some(Mosquitto::open(&scratch)?) } else { None };
        let port = mosquitto.as_ref().map_or_else(free_port, |mosquitto| mosquitto.port);
        let address = if mosquitto.is_some() { "--broker mqtt://" } else { "--broker-listen " };
        Some(Self::around(scratch, mosquitto, port, format!("{address}127.0.0.1:{port} {flags}")))
    }

    /// Starts an edge that runs Mosquitto itself, with TLS and passwords, unless that is not installed.
    pub fn start_secured(flags: &str) -> Option<Self> {
        crate::tool("mosquitto")?;
        let port = free_port();
        Some(Self::around(Scratch::default(), None, port, format!("--mosquitto 127.0.0.1:{port} {flags}")))
    }

    /// Starts an edge with these flags.
    pub fn around(scratch: Scratch, mosquitto: Option<Mosquitto>, port: u16, flags: String) -> Self {
        scratch.write("host.toml", IGNORE_LOAD);
        let (edge, api) = serve(&scratch, "", &flags);
        Self { edge, mosquitto, port, api, wrapper: String::new(), flags, scratch }
    }

    /// Starts another edge on the same data.
    pub fn replica(&self) -> (Process, Client) {
        serve(&self.scratch, &self.wrapper, &self.flags)
    }

    /// Kills the edge, if it still runs, and starts it again.
    pub fn restart_edge(&mut self) {
        self.edge.kill();
        (self.edge, self.api) = self.replica();
    }

    /// Makes a backup, and moves it out of the data folder to `name`.
    pub fn back_up(&self, name: &str) {
        self.scratch.run(&format!("mv {} {name}", self.cli("backup").json()["folder"]));
    }

    /// Kills the edge, and starts it on a copy of the folder `name`.
    pub fn restore(&mut self, name: &str) {
        self.edge.kill();
        self.scratch.run(&format!("rm -r edge; cp -R {name} edge"));
        self.restart_edge();
    }

    /// Runs `alpine-edge` against this edge.
    #[track_caller]
    pub fn cli(&self, arguments: &str) -> Outcome {
        self.scratch.run(&self.command(arguments))
    }

    /// The same, for a command that must be refused.
    #[track_caller]
    pub fn refused(&self, arguments: &str) -> String {
        self.scratch.fail(&self.command(arguments))
    }

    /// Enrols a terminal and joins it, with `name` as its state folder.
    pub fn join(&self, name: &str, flags: &str) {
        self.scratch
            .run(&format!("{} --state {name} {flags}", self.cli(&format!("enrol {name}")).stdout.trim()));
    }

    /// Enrols a terminal, and gives its token. Without a `key`, it is one of release 0.1.
    pub fn token(&self, arguments: &str, key: bool) -> String {
        let token = self.cli(&format!("enrol {arguments}")).stdout.replace("alpine-host join ", "");
        if key { token.trim().into() } else { token.parse::<JoinToken>().unwrap().public().to_string() }
    }

    /// Starts a joined terminal that offers the field `x` from its standard input.
    pub fn host(&self, name: &str, flags: &str) -> Process {
        let mut host = self.scratch.start(&format!(
            "alpine-host --config host.toml --state {name} --input - --columns x --field x:0:100 {flags}"
        ));
        host.until_says("connected to the broker", 1);
        host
    }

    /// Joins and starts a terminal, and launches a task for every reading of `x`.
    pub fn reporting(&self, name: &str) -> Process {
        self.join(name, "");
        let host = self.host(name, "");
        self.launch(&[name]);
        host
    }

    /// Launches a task for every reading of `x`, and waits until these terminals have it.
    pub fn launch(&self, names: &[&str]) {
        let task = self.cli("task launch --field x:0:100 --period 0s").json();
        names.iter().for_each(|name| self.until_status(name, "task", &task["id"]));
    }

    /// Releases components through the API, to the whole group at once. Gives the release's number.
    pub fn push(&self, components: &[&[u8]]) -> Value {
        let upload = |bytes: &&[u8]| {
            serde_json::from_str::<Value>(&self.api.send("POST", "/components?sign=true", bytes).unwrap())
                .unwrap()["digest"]
                .take()
        };
        let request = json!({"components": components.iter().map(upload).collect::<Vec<_>>(), "fresh": true, "unchecked": true, "rollout": {"canaries": 0}});
        self.api.call::<Value>("POST", "/releases", &request).unwrap()["id"].take()
    }

    /// What the edge knows of a terminal.
    pub fn terminal(&self, name: &str) -> Value {
        self.api.get(&format!("/terminals/{name}")).unwrap()
    }

    /// Waits until a key of a terminal's status has `value`.
    #[track_caller]
    pub fn until_status(&self, name: &str, key: &str, value: &Value) {
        until(&format!("{name}'s {key} is {value}"), || &self.terminal(name)["status"][key] == value);
    }

    /// Waits until a terminal's health is `state`, and gives the reason.
    #[track_caller]
    pub fn until_health(&self, name: &str, state: &str) -> String {
        until_some(&format!("{name} is {state}"), || {
            let health = self.terminal(name)["health"].take();
            (health["state"] == state).then(|| health["reason"].as_str().unwrap().into())
        })
    }

    /// The messages of all events of `kind`, a line each.
    pub fn events(&self, kind: &str) -> String {
        let events = self.all("/events").into_iter().filter(|event| event["kind"] == kind);
        events.map(|event| format!("{}\n", event["message"].as_str().unwrap())).collect()
    }

    /// The status and the text that `/healthz` answers with.
    pub fn healthz(api: &Client) -> (u16, String) {
        let mut answer = crate::browser::agent().get(format!("{}/healthz", api.url)).call().unwrap();
        (answer.status().as_u16(), answer.body_mut().read_to_string().unwrap())
    }

    /// Waits until `count` reports of a terminal are stored.
    #[track_caller]
    pub fn until_stored(&self, name: &str, count: usize) {
        until(&format!("{count} of {name}'s reports are stored"), || {
            self.terminal(name)["reports"].as_u64() >= Some(count as u64)
        });
    }

    /// Feeds a host `count` readings, and waits until they are stored. Gives the last report.
    #[track_caller]
    pub fn report(&self, name: &str, host: &mut Process, count: usize) -> Value {
        let before = self.terminal(name)["reports"].as_u64().unwrap() as usize;
        host.feed(&"50\n".repeat(count));
        self.until_stored(name, before + count);
        self.all("/reports").into_iter().rfind(|report| report["terminal"] == name).unwrap()
    }

    /// Waits for an event of `kind` after the event `after`, and gives the first.
    #[track_caller]
    pub fn until_event(&self, kind: &str, after: &Value) -> Value {
        let is_wanted = |event: &Value| event["kind"] == kind && event["id"].as_u64() > after["id"].as_u64();
        until_some(&format!("a `{kind}` event"), || self.all("/events").into_iter().rfind(is_wanted))
    }

    /// Every item of a list.
    pub fn all(&self, path: &str) -> Vec<Value> {
        let mut items = Vec::new();
        self.api
            .list(path, &[], |item| {
                items.push(item);
                Ok(())
            })
            .unwrap();
        items
    }

    /// The release key in force, as a thief would have it.
    pub fn release_key(&self) -> SecretKey {
        let public = self.api.get::<Value>("/trust").unwrap()["trust"]["release"].take();
        SecretKey::from_pem(
            &fs::read_to_string(self.scratch.path(&format!("edge/keys/{}.key", public.as_str().unwrap())))
                .unwrap(),
        )
        .unwrap()
    }

    pub(crate) fn command(&self, arguments: &str) -> String {
        format!("ALPINE_DATA=edge ALPINE_EDGE={} alpine-edge {arguments}", self.api.url)
    }
}

/// Starts an edge on the data folder `edge`, and does not wait until it is healthy.
pub fn launch_edge(scratch: &Scratch, flags: &str) -> (Process, Client) {
    launch_under(scratch, "", flags)
}

fn launch_under(scratch: &Scratch, wrapper: &str, flags: &str) -> (Process, Client) {
    let mut edge =
        scratch.start(&format!("{wrapper} alpine-edge serve --listen 127.0.0.1:0 --data edge {flags}"));
    edge.until_says("serving http", 1);
    (edge, Client::new(&Target { data: Some(scratch.path("edge")), edge: None }).unwrap())
}

fn serve(scratch: &Scratch, wrapper: &str, flags: &str) -> (Process, Client) {
    let (edge, api) = launch_under(scratch, wrapper, flags);
    let up =
        ["reports_connected", "control_connected", "store_working"].map(|gauge| format!("alpine_{gauge} 1"));
    until("the edge is healthy", || {
        api.metrics().is_ok_and(|metrics| up.iter().all(|line| metrics.contains(line)))
    });
    (edge, api)
}
