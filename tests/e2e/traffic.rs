//! What crosses the network.

use std::{collections::BTreeSet, thread};

use alpine_protocol::{Epsilon, internal::Report};
use alpine_tests::{
    assert_says,
    fleet::Fleet,
    on_each_broker, until, until_some,
    wire::{Peer, Tap},
};
use rand::{Rng, SeedableRng, rngs::StdRng};

on_each_broker!(
    reports_are_small_and_hold_no_reading,
    garbage_and_floods_stall_no_one,
    nothing_is_sent_to_a_terminal_until_it_has_spoken,
);

fn reports_are_small_and_hold_no_reading(fleet: Fleet) {
    // The longest name makes the longest topic.
    let tap = Tap::new(fleet.port);
    let name = "a-name-of-24-characters_";
    let mut rng = StdRng::seed_from_u64(1);
    fleet.join(name, &format!("--broker {}", tap.url));
    let mut host = fleet.host(name, "");
    let mut listener = Peer::new(fleet.port, &format!("alpine/{name}/r"));
    let mut statuses = Peer::new(fleet.port, &format!("alpine/{name}/s"));
    fleet.launch(&[name]);
    fleet.report(name, &mut host, 10);
    until("it is settled", || fleet.terminal(name)["status"]["proven"] == true);

    // 150 readings, one every 2 s, last as long as one heartbeat.
    let before = tap.sent().len();
    let readings = [(); 150].map(|()| rng.random_range(10.0..90.0_f64));
    readings.iter().for_each(|reading| host.feed(&format!("{reading}\n")));
    fleet.until_stored(name, 160);
    let heartbeat = std::iter::from_fn(|| statuses.poll()).map(|status| status.len()).max().unwrap();
    let bytes = tap.sent().len() - before + heartbeat + 60;
    println!("{bytes} bytes in 300 s");
    assert!(bytes <= 30 * 300, "{bytes} bytes in 300 s");
    (0..160).for_each(|_| assert!(until_some("a report is overheard", || listener.poll()).len() <= 16 + 8));

    let leaks = |capture: &[u8], x: f64| {
        let forms = [
            x.to_le_bytes().into(),
            x.to_be_bytes().into(),
            (x as f32).to_le_bytes().into(),
            (x as f32).to_be_bytes().into(),
            x.to_string().as_bytes()[..6].to_vec(),
        ];
        forms.iter().any(|form: &Vec<u8>| capture.windows(form.len()).any(|window| window == form))
    };
    let capture = [tap.sent(), fleet.scratch.read(&format!("{name}/spool")), host.log().into()].concat();
    assert!(!readings.iter().any(|&reading| leaks(&capture, reading)));
    assert!(
        leaks(&[&capture[..], &readings[7].to_le_bytes()].concat(), readings[7]),
        "the search must be able to find one"
    );
}

fn garbage_and_floods_stall_no_one(fleet: Fleet) {
    let mut host = fleet.reporting("a");
    fleet.cli("enrol noisy");
    let noisy = Peer::new(fleet.port, "none");
    let mut rng = StdRng::seed_from_u64(1);
    thread::scope(|scope| {
        scope.spawn(|| {
            for seq in 0..30_000 {
                let garbage = (0..rng.random_range(0..100)).map(|_| rng.random()).collect();
                noisy.spray(
                    [
                        "alpine/noisy/r",
                        "alpine/noisy/s",
                        "alpine/noisy/q",
                        "alpine/unknown/r",
                        "alpine/<b>/s",
                    ][seq as usize % 5],
                    garbage,
                );
                let report = Report {
                    chance: None,
                    sharded: None,
                    no_value: None,
                    seq: seq * 2,
                    time: rng.random(),
                    slot: None,
                    recorded: false,
                    task: rng.random_range(0..3),
                    release: rng.random_range(0..2),
                    epsilon: Epsilon::MIN,
                    mask: 1 << rng.random_range(0..2),
                    outputs: vec![rng.random()],
                };
                noisy.spray("alpine/noisy/r", report.encode());
            }
        });
        (0..20).for_each(|_| drop(fleet.report("a", &mut host, 5)));
    });
    assert_says!(fleet.api.metrics().unwrap(), r#"reason="malformed""#, r#"reason="unknown terminal""#);
    assert!(fleet.cli("task estimate 1").json()[0]["reports"].as_u64() >= Some(100));
    assert!(fleet.edge.log().lines().count() < 50, "a flood must not fill the log");
}

fn nothing_is_sent_to_a_terminal_until_it_has_spoken(fleet: Fleet) {
    let mut listener = Peer::new(fleet.port, "alpine/+/c");
    let _present = fleet.reporting("present");
    let token = fleet.token("late", true);
    (0..2).for_each(|_| fleet.launch(&["present"]));

    // All that the edge has sent comes before this.
    listener.publish("alpine/end/c", Vec::new());
    let topics = std::iter::repeat_with(|| until_some("a message", || listener.poll_with_topic()).0);
    let addressed: BTreeSet<_> = topics.take_while(|topic| topic != "alpine/end/c").collect();
    assert_eq!(addressed, ["alpine/present/c".into()].into());

    fleet.scratch.run(&format!("alpine-host join {token} --state late"));
    let _late = fleet.host("late", "");
    fleet.until_status("late", "task", &fleet.terminal("present")["status"]["task"]);
}
