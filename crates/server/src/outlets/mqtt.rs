//! Publishes the latest estimates as retained messages, and announces each as a sensor of Home Assistant's.
//!
//! A topic names a group and a field, but no task, so a sensor's history goes on under the next task.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use alpine_mqtt::{Credentials, Event, Link};
use alpine_protocol::{Digest, Field, Name, Scale, internal::Task};
use anyhow::{Context, Result, anyhow, bail, ensure};
use rumqttc::{LastWill, MqttOptions, QoS};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::{runtime::Handle, sync::mpsc, time::timeout};

use super::{Outlet, Outlets};
use crate::internal::{
    edge::Edge,
    fleet::{View, queries::Latest},
    records::Act,
    store::Document,
};

const PATIENCE: Duration = Duration::from_secs(10);

pub(super) struct Mqtt {
    options: MqttOptions,
    prefix: String,
    discovery: String,
    runtime: Handle,
    connection: Option<(Link, mpsc::Receiver<Event>)>,
    /// What the broker has taken since it, or Home Assistant, last started.
    sent: BTreeMap<String, String>,
}

/// The topics that hold a retained message, so that those of a task that has ended can be cleared.
#[derive(Default, Serialize, Deserialize)]
struct Retained {
    topics: BTreeSet<String>,
}

impl Document for Retained {
    const KIND: &'static str = "retained";
}

impl Mqtt {
    pub(super) fn new(url: &str, outlets: &Outlets, runtime: &Handle) -> Result<Self> {
        let prefix = outlets.publish_prefix.as_ref().map_or("alpine-estimates", Name::as_str).to_owned();
        ensure!(
            prefix != "alpine",
            "the topics under `alpine` are the terminals'; choose another --publish-prefix"
        );
        let credentials = Credentials {
            password_file: outlets.publish_password_file.clone(),
            ca: outlets.publish_ca.clone(),
            ..Credentials::default()
        };
        let login = credentials.or_of_the_service("publish").read()?;
        let client = format!("{prefix}.{}", Digest(rand::random()).short());
        let mut options = login.options(url, &client, "alpine").context("--publish-mqtt cannot be used")?;
        options.set_last_will(LastWill::new(
            format!("{prefix}/status"),
            "offline",
            QoS::AtMostOnce,
            true,
            None,
        ));
        Ok(Self {
            options,
            prefix,
            discovery: outlets.discovery_prefix.as_ref().map_or("homeassistant", Name::as_str).into(),
            runtime: runtime.clone(),
            connection: None,
            sent: BTreeMap::new(),
        })
    }

    fn connect(&mut self) -> Result<Link> {
        let _entered = self.runtime.enter();
        let is_new = self.connection.is_none();
        let (link, events) = self.connection.get_or_insert_with(|| {
            Link::open(
                self.options.clone(),
                vec![format!("{}/status", self.discovery)],
                QoS::AtMostOnce,
                (16, 1024),
            )
        });
        if is_new {
            self.runtime.block_on(timeout(PATIENCE, events.recv())).ok();
        }
        // Each event means that the broker or Home Assistant has started, and may remember nothing.
        if std::iter::from_fn(|| events.try_recv().ok()).count() > 0 || is_new {
            self.sent.clear();
        }
        match link.trouble().filter(|trouble| !trouble.is_refusal) {
            Some(outage) => bail!(outage.cause),
            None => Ok(link.clone()),
        }
    }

    fn retain(&self, link: &Link, topic: &str, payload: &str) -> Result<()> {
        let delivery = async { timeout(PATIENCE, link.retain(topic.into(), payload.into())).await };
        let delivered = self
            .runtime
            .block_on(delivery)
            .map_err(|_| link.trouble())
            .and_then(|verdict| verdict.map_err(Some));
        delivered.map_err(|trouble| {
            anyhow!(trouble.map_or("the broker does not answer".into(), |trouble| trouble.cause))
        })
    }

    /// Where a sensor is announced, and where its state is.
    fn topics(&self, group: &Name, sensor: &str) -> [String; 2] {
        let (Self { prefix, discovery, .. }, level) = (self, topic_level(sensor));
        [format!("{discovery}/sensor/{prefix}_{group}/{level}/config"), format!("{prefix}/{group}/{level}")]
    }

    /// The topics of the running tasks' sensors, whether or not they have an estimate yet.
    fn awaited(&self, view: &View) -> BTreeSet<String> {
        let mut topics = BTreeSet::new();
        for (task, field) in
            view.running().flat_map(|task| task.fields.iter().map(move |field| (task, field)))
        {
            let name = sensor_name(task.id, &task.group, field, view);
            let names = match field.scale() {
                Scale::Categorical(all) => all.iter().map(|category| format!("{name}:{category}")).collect(),
                _ => vec![name],
            };
            topics.extend(names.iter().flat_map(|name| self.topics(&task.group, name)));
        }
        topics
    }

    /// The topics and payloads of one estimate: for each sensor, its announcement and then its state.
    fn messages(
        &self,
        Latest { task, group, field, times, point }: &Latest,
        view: &View,
    ) -> Vec<(String, Value)> {
        let [low, high] = point.mean_interval;
        let name = sensor_name(*task, group, field, view);
        let mean = (!field.domain().categorical)
            .then(|| (name.clone(), json!({"mean": point.mean, "low": low, "high": high})));
        let shares = point
            .shares
            .iter()
            .map(|(category, share)| (format!("{name}:{category}"), json!({"mean": share})));

        let prefix = &self.prefix;
        let device = format!("{prefix}_{group}");
        let mut messages = Vec::new();
        for (name, mut state) in mean.into_iter().chain(shares) {
            let [discovery, topic] = self.topics(group, &name);
            let announcement = json!({
                "name": name,
                "unique_id": topic,
                "state_topic": topic,
                "value_template": "{{ value_json.mean }}",
                "json_attributes_topic": topic,
                "state_class": "measurement",
                "suggested_display_precision": 2,
                "availability_topic": format!("{prefix}/status"),
                "device": {"identifiers": [device], "name": format!("ALPINE {group}")},
                "origin": {"name": "ALPINE", "sw_version": env!("CARGO_PKG_VERSION")},
            });
            state["field"] = name.into();
            state["task"] = (*task).into();
            state["from"] = times.start.into();
            state["to"] = times.end.into();
            state["terminals"] = point.terminals.into();
            state["reports"] = point.reports.into();
            if let Some(share) = point.no_value_share {
                state["no_value_share"] = share.into();
            }
            if let Some((sum, ends)) = point.total.zip(point.cut_off) {
                state["total"] = sum.total.into();
                state["cut_off_share"] = ends.cut_off_share.into();
            }
            messages.extend([(discovery, announcement), (topic, state)]);
        }
        messages
    }
}

impl Outlet for Mqtt {
    fn deliver(&mut self, edge: &Arc<Edge>) -> Result<()> {
        let link = self.connect()?;
        let messages: Vec<_> =
            edge.latest()?.iter().flat_map(|latest| self.messages(latest, &edge.fleet.view())).collect();
        let Retained { topics: known } = edge.fleet.queries.get("topics")?.unwrap_or_default();
        let mut current = &known & &self.awaited(&edge.fleet.view());
        current.extend(messages.iter().map(|(topic, _)| topic.clone()));
        for topic in known.difference(&current) {
            self.retain(&link, topic, "")?;
            self.sent.remove(topic);
        }
        if known != current {
            edge.fleet.journal.keep_place(&Act::now(), "topics", &Retained { topics: current }, None)?;
        }

        // Each time, since the will of a replica that led before may have come late.
        self.retain(&link, &format!("{}/status", self.prefix), "online")?;
        for (topic, payload) in messages {
            let payload = payload.to_string();
            if self.sent.get(&topic) != Some(&payload) {
                self.retain(&link, &topic, &payload)?;
                self.sent.insert(topic, payload);
            }
        }
        Ok(())
    }

    fn rest(&mut self) {
        self.connection.take().into_iter().for_each(|(link, _)| link.abandon());
    }
}

/// Several of a group's tasks may collect one field, and each needs a sensor of its own.
fn sensor_name(task: u32, group: &Name, field: &Field, view: &View) -> String {
    let has_it =
        |other: &&Task| other.group == *group && other.fields.iter().any(|own| own.name() == field.name());
    let is_first = view.running().find(has_it).is_none_or(|first| first.id == task);
    if is_first { field.name().to_owned() } else { format!("{}-task-{task}", field.name()) }
}

/// A name as Home Assistant allows it in a topic. One that had to be changed gets a digest, to stay distinct.
fn topic_level(name: &str) -> String {
    let plain = name.replace(|c: char| !c.is_ascii_alphanumeric() && c != '-', "_");
    if plain == name { plain } else { format!("{plain}_{}", Digest::of(name.as_bytes()).short()) }
}
