//! What the released programs really sent, replayed to today's. `tests/fixtures/messages` has the recordings.

use std::fs;

use alpine_protocol::{
    Chunk, ChunkRequest,
    internal::{Received, Report, StatusMessage},
    topic::Topic,
};
use alpine_tests::{
    broker::Mosquitto, clock::Clock, fleet::Fleet, free_port, process::Scratch, repo, until, until_some,
    wire::Peer,
};
use serde_json::Value;

/// Each release, and the newest format of a report that its edge reads.
const RELEASES: [(&str, u8); 1] = [("0.2", 2)];

fn recorded(release: &str, file: &str) -> String {
    fs::read_to_string(repo(&format!("tests/fixtures/messages/{release}/{file}"))).unwrap()
}

/// The messages on one topic of the terminal `a`, in their order.
fn messages(release: &str, wanted: Topic) -> Vec<(String, Vec<u8>)> {
    let parse = |line: &str| {
        let (topic, payload) = line.split_once(' ').unwrap();
        let (_, kind) = Topic::parse(topic.as_bytes()).unwrap();
        (kind == wanted).then(|| (topic.into(), hex::decode(payload).unwrap()))
    };
    recorded(release, "messages").lines().filter_map(parse).collect()
}

#[test]
fn the_edge_makes_of_a_released_hosts_messages_what_its_own_edge_did() {
    for (release, _) in RELEASES {
        let (scratch, port) = (Scratch::default(), free_port());
        scratch.run(&format!("tar -xzf repo/tests/fixtures/messages/{release}/edge.tar.gz"));
        let fleet = Fleet::around(scratch, None, port, format!("--broker-listen 127.0.0.1:{port}"));
        let host = Peer::new(port, "nothing");
        // The edge hears these two topics apart, and needs the key first.
        messages(release, Topic::Status).into_iter().for_each(|(topic, bytes)| host.publish(&topic, bytes));
        fleet.until_status("a", "release", &1.into());
        messages(release, Topic::Report).into_iter().for_each(|(topic, bytes)| host.publish(&topic, bytes));

        let expected: Vec<Value> = recorded(release, "reports.jsonl")
            .lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect();
        fleet.until_stored("a", expected.len());
        let stored = fleet.all("/reports");
        assert!(stored.len() == expected.len() && stored.len() >= 5);
        for (stored, expected) in stored.iter().zip(&expected) {
            for (key, value) in expected.as_object().unwrap().iter().filter(|(key, _)| *key != "received") {
                assert_eq!(&stored[key], value, "{key} of {expected}");
            }
        }
        assert_eq!(fleet.cli("task estimate 1").json()[0]["reports"], expected.len());
    }
}

#[test]
fn the_host_obeys_a_released_edges_messages_and_answers_as_that_can_read() {
    for (release, newest_format) in RELEASES {
        let scratch = Scratch::default();
        let Some(broker) = Mosquitto::open(&scratch) else { return };
        // The instructions expire.
        let ago =
            recorded(release, "time").trim().parse::<i64>().unwrap() - alpine_privacy::unix_time() as i64;
        let Some(clock) = Clock::new(&scratch, "then", ago) else { return };
        let mut edge = Peer::new(broker.port, "alpine/a/+");
        let join = recorded(release, "token");
        scratch.run(&format!(
            "{} --state a --offline --broker mqtt://127.0.0.1:{}",
            join.trim(),
            broker.port
        ));
        let mut host = scratch
            .start(&format!("{} alpine-host --state a --input - --columns x --field x:0:100", clock.wrapper));
        host.until_says("connected to the broker", 1);
        messages(release, Topic::Control).into_iter().for_each(|(topic, bytes)| edge.publish(&topic, bytes));

        let chunks = messages(release, Topic::Chunk);
        until("it runs the task and the release", || match edge.poll_with_topic() {
            Some((topic, bytes)) if topic.ends_with("/q") => {
                let ChunkRequest { digest, offset } = ChunkRequest::decode(&bytes).unwrap();
                let is_asked = |chunk: Chunk<'_>| (chunk.digest, chunk.offset) == (digest, offset);
                let (topic, chunk) =
                    chunks.iter().find(|(_, bytes)| is_asked(Chunk::decode(bytes).unwrap())).unwrap();
                edge.publish(topic, chunk.clone());
                false
            }
            Some((topic, bytes)) if topic.ends_with("/s") => {
                let message = Received::decode(&bytes).unwrap().message;
                matches!(message, StatusMessage::Status(status) if (status.task, status.release) == (1, 1))
            }
            _ => false,
        });
        host.feed("50\n");
        let (_, bytes) =
            until_some("it reports", || edge.poll_with_topic().filter(|(topic, _)| topic.ends_with("/r")));
        let report = Report::decode(&bytes).unwrap();
        assert!((report.task, report.release) == (1, 1) && bytes[0] & 0x3f <= newest_format, "{report:?}");
        // Lemma 1 gives `a40-b5` no more at any risk, and the default policy more at every risk that is likely here.
        assert!(report.epsilon.get() <= 3.35, "{report:?}");
    }
}
