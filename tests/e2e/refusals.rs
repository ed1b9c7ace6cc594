//! What a terminal refuses, while it goes on reporting.

use alpine_mqtt::Credentials;
use alpine_protocol::{
    Artifact, Chunk, Document, Envelope, Feedback, Manifest, Name, Preference, SecretKey,
    internal::{Receipt, Report, Task},
};
use alpine_tests::{
    assert_says, broker::Mosquitto, fleet::Fleet, free_port, inputs::*, on_each_broker, process::Scratch,
    repo, tool, until, until_some, wire::Peer,
};
use serde_json::json;

on_each_broker!(forged_and_stale_messages, mixed_chunks, signed_but_dishonest_components, a_revoked_key);

fn manifest(counter: u32, component: &[u8]) -> Manifest {
    Manifest {
        counter,
        group: Name::default_group(),
        canary: None,
        expires: u64::MAX,
        components: vec![Artifact::of(component)],
        settings: Default::default(),
    }
}

fn signed(document: &impl Document, key: &SecretKey) -> Vec<u8> {
    Envelope::seal(document, &[key]).encode()
}

fn forged_and_stale_messages(fleet: Fleet) {
    let mut host = fleet.reporting("a");
    let key = fleet.release_key();
    let stranger = SecretKey::generate();
    let group = Name::default_group();
    let policy = flat_policy(1.0);
    let mut network = Peer::new(fleet.port, "alpine/a/c");
    fleet.until_status("a", "release", &fleet.push(&[&flat_policy(4.0)]));
    let captured = until_some("the first release is overheard", || {
        network.poll().filter(|bytes| Envelope::decode(bytes).unwrap().kind() == "release")
    });
    fleet.until_status("a", "release", &fleet.push(&[&policy]));

    let next = manifest(9, &policy);
    let mut flipped = signed(&next, &key);
    let digit = flipped.iter().position(|&byte| byte == b'9').unwrap();
    flipped[digit] ^= 1;
    let huge = Artifact { size: 1 << 40, ..next.components[0] };
    let task = Task::of(9, Vec::new()).to_sign(&[], u64::MAX);
    let feedback = Feedback { counter: 9, group, expires: u64::MAX, preference: Preference::DEFAULT };
    let receipt = Receipt { terminal: "b".parse().unwrap(), stored: vec![(0, 99)], sealed: None };

    for (index, (message, cause)) in [
        (Envelope::seal(&next, &[]).encode(), "release message: it is not signed"),
        (signed(&next, &stranger), "release message: it is signed by"),
        (flipped, "its signature does not match"),
        (captured, "it is a replay: number 1 is older than 2"),
        (signed(&Manifest { expires: 1, ..next.clone() }, &key), "has expired"),
        (
            signed(&Manifest { group: "other".parse().unwrap(), ..next.clone() }, &key),
            "it is for the group `other`",
        ),
        (
            signed(&Manifest { canary: "b".parse().ok(), ..next.clone() }, &key),
            "on trial on another terminal",
        ),
        (
            signed(&Manifest { components: vec![huge], ..next.clone() }, &key),
            "a component is 1099511627776 bytes, over the limit",
        ),
        (vec![b' '; 150_000], "the message is 150000 bytes, over the limit"),
        (signed(&task, &stranger), "task message: it is signed by"),
        (signed(&feedback, &stranger), "feedback message: it is signed by"),
        (signed(&receipt, &key), "it is for the terminal `b`"),
        (
            alpine_protocol::Trust::delegate(2, Some(stranger.public()), &key, None).encode(),
            "trust message: it is signed by",
        ),
    ]
    .into_iter()
    .enumerate()
    {
        network.publish("alpine/a/c", message);
        host.until_says("refused a", index + 1);
        assert_says!(host.log().lines().last().unwrap(), cause);
        let report = fleet.report("a", &mut host, 1);
        assert!(report["release"] == 2 && report["task"] == 1 && report["epsilon"] == 1.0);
    }
    assert_eq!(fleet.terminal("a")["status"]["feedback"], 0);

    network.publish("alpine/a/c", signed(&Manifest { components: Vec::new(), ..next }, &key));
    fleet.until_status("a", "release", &json!(9));
}

fn mixed_chunks(fleet: Fleet) {
    let mut host = fleet.reporting("a");
    let wanted = padded(&flat_policy(1.0), 150_000);
    let other = padded(&flat_policy(4.0), 150_000);
    let mut network = Peer::new(fleet.port, "alpine/a/q");
    let digest = Artifact::of(&wanted).digest;
    network.publish("alpine/a/c", signed(&manifest(1, &wanted), &fleet.release_key()));
    let mut serve = |sources: [&[u8]; 2]| {
        for (offset, source) in [0, Chunk::MAX_BYTES].into_iter().zip(sources) {
            until("the chunk is asked for", || {
                network.poll().is_some_and(|request| Chunk::decode(&request).unwrap().offset == offset as u64)
            });
            network.publish(
                "alpine/a/k",
                Chunk {
                    digest,
                    offset: offset as u64,
                    bytes: source[offset..].chunks(Chunk::MAX_BYTES).next().unwrap(),
                }
                .encode(),
            );
        }
    };
    serve([&other, &wanted]);
    host.until_says("does not match the digest in its manifest", 1);
    assert_eq!(fleet.report("a", &mut host, 1)["release"], 0);
    serve([&wanted, &wanted]);
    fleet.until_status("a", "release", &json!(1));
}

fn signed_but_dishonest_components(fleet: Fleet) {
    fleet.scratch.write("host.toml", "max_epsilon = 2\nlimits.component_mb = 1");
    let mut host = fleet.reporting("a");
    for (component, cause) in [
        (rogue("mechanism", "identity"), "leaks ε"),
        (padded(&flat_policy(1.0), 2 << 20), "over this terminal's limit of 1 MiB"),
    ] {
        fleet.until_status("a", "seen", &fleet.push(&[&component]));
        assert_says!(fleet.terminal("a")["status"]["failure"]["reason"].as_str().unwrap(), cause);
        assert_eq!(fleet.report("a", &mut host, 1)["release"], 0);
    }
    fleet.until_status("a", "release", &fleet.push(&[&rogue("policy", "1000")]));
    assert_eq!(fleet.report("a", &mut host, 1)["epsilon"], 2.0);
}

fn a_revoked_key(fleet: Fleet) {
    let mut host = fleet.reporting("a");
    let stolen = fleet.release_key();
    let network = Peer::new(fleet.port, "none");
    fleet.join("late", "");
    fleet.cli("trust revoke --root-key edge/root.key");
    fleet.until_status("a", "trust", &json!(2));
    let forgery = signed(&manifest(9, &flat_policy(4.0)), &stolen);
    network.publish("alpine/a/c", forgery.clone());
    host.until_says("not a trusted key", 1);
    fleet.report("a", &mut host, 1);

    fleet.scratch.run(&format!("alpine-kit keygen root; alpine-kit delegate --root-key edge/root.key --number 3 --release-key {} --out again.json", stolen.public()));
    assert_says!(fleet.refused("trust import again.json"), "was revoked, and stays so");
    fleet.cli("trust rotate --root-key edge/root.key --new-root-key root.key");
    assert_says!(fleet.refused("trust rotate --root-key edge/root.key"), "not the fleet's root key");
    let release = fleet.push(&[&flat_policy(1.0)]);
    let _late = fleet.host("late", "");
    ["a", "late"].iter().for_each(|name| fleet.until_status(name, "release", &release));
    network.publish("alpine/a/c", forgery);
    host.until_says("not a trusted key", 2);
    assert_eq!(fleet.report("a", &mut host, 1)["epsilon"], 1.0);
}

/// The shipped configuration, with its paths and ports changed, and optionally client certificates.
fn secured_fleet(certificates: bool) -> Option<(Fleet, String)> {
    let scratch = Scratch::default();
    let tls_port = free_port();
    let port = free_port();
    let _ = tool("mosquitto_passwd").and(tool("openssl"))?;
    scratch.run(
        "new='openssl req -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -x509 -days 2'
         $new -subj /CN=ca -keyout ca.key -out ca.pem; cp repo/deploy/alpine.acl .; touch alpine.passwd
         for name in server a b alpine.edge; do
             $new -subj /CN=$name -CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1 -keyout $name.key -out $name.pem
             echo secret-$name > $name.password; mosquitto_passwd -b alpine.passwd $name secret-$name
         done",
    );
    let shipped =
        std::fs::read_to_string(repo("deploy/mosquitto.conf")).unwrap().replace("/etc/mosquitto/", "");
    let shipped = shipped
        .replace("listener 8883", &format!("listener {tls_port} 127.0.0.1"))
        .replace("listener 1883", &format!("listener {port}"));
    let shipped = if certificates {
        shipped
            .replace("#cafile", "cafile")
            .replace("#require", "require")
            .replace("#use_identity", "use_identity")
    } else {
        shipped
    };
    let mosquitto = Mosquitto::with(&scratch, port, &shipped)?;
    let url = format!("mqtts://127.0.0.1:{tls_port}");
    Some((
        Fleet::around(
            scratch,
            Some(mosquitto),
            port,
            format!(
                "--broker mqtt://127.0.0.1:{port} --password-file alpine.edge.password --advertise {url}"
            ),
        ),
        url,
    ))
}

#[test]
fn the_shipped_acl_stops_one_terminal_from_speaking_as_another() {
    let Some((fleet, url)) = secured_fleet(false) else { return };
    fleet.join("a", "--ca ca.pem --password-file a.password");
    fleet.cli("enrol b");
    let mut host = fleet.host("a", "");
    fleet.launch(&["a"]);

    let credentials = Credentials {
        password_file: Some(fleet.scratch.path("b.password")),
        ca: Some(fleet.scratch.path("ca.pem")),
        ..Default::default()
    };
    let mut b = Peer::login(&url.replace("//", "//b@"), &credentials, "alpine/a/#");
    let report = Report::of(777, 1, alpine_protocol::Epsilon::MIN, 0);
    ["alpine/a/r", "alpine/a/c", "alpine/b/r"].iter().for_each(|topic| b.publish(topic, report.encode()));
    fleet.until_stored("b", 1);
    assert_eq!(fleet.report("a", &mut host, 1)["seq"], 0);
    assert!(fleet.terminal("a")["reports"] == 1 && b.poll().is_none() && !host.log().contains("refused"));

    fleet.scratch.write("a.password", "wrong");
    host.kill();
    fleet
        .scratch
        .start("alpine-host --state a --input - --field x:0:100")
        .until_says("no connection to the broker", 1);
}

#[test]
fn terminals_and_the_edge_can_log_in_with_certificates() {
    let Some((mut fleet, url)) = secured_fleet(true) else { return };
    fleet.join("a", "--ca ca.pem --cert a.pem --key a.key");
    let mut host = fleet.host("a", "");
    fleet.launch(&["a"]);
    assert_eq!(fleet.report("a", &mut host, 1)["seq"], 0);

    // An edge has two connections, so a listener that it uses must let it name them.
    fleet.edge.kill();
    fleet.scratch.run("sed -i '/^use_username_as_clientid/d' mosquitto.conf");
    fleet.mosquitto.as_mut().unwrap().restart(&fleet.scratch);
    let fleet = Fleet::around(
        fleet.scratch,
        fleet.mosquitto,
        fleet.port,
        format!("--broker {url} --ca ca.pem --cert alpine.edge.pem --key alpine.edge.key"),
    );
    assert_eq!(fleet.report("a", &mut host, 1)["seq"], 1);
}
