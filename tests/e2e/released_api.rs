//! Programs that were written against release 0.1 or 0.2 keep compiling, and keep working.
#![allow(deprecated)]

use std::time::Duration;

use alpine_diagnostics::Lock;
use alpine_host::{
    config::Config,
    link::{Admitted, Order, Spool, Verifier},
    round::{OwnerPace, Plan},
    station::write_line,
    swap::SharedTerminal,
};
use alpine_privacy::{Outgoing, Reading};
use alpine_protocol::{
    Announcement, Bulletin, DeviceKey, JoinToken, Length, Mark, Name, Received, Report, Signer, Status,
    Timing,
};
use alpine_runtime::{components::Release, signals::Signals};
use alpine_server::{
    fleet::{NewPacedTask, NewRelease, NewTask, NewTerminals, Stage, State, Window},
    service::{Options, Server},
    store::{Arrival, Delivery, EventFilter, Fate, Hearing, acting_as},
};
use alpine_tests::{inputs::flat_policy, process::Scratch};

/// Every public item of each release, which only has to compile.
#[rustfmt::skip]
#[path = "../api/release_0_1.rs"]
mod items_of_0_1;
#[rustfmt::skip]
#[path = "../api/release_0_2.rs"]
#[allow(unused_must_use)]
mod items_of_0_2;

#[test]
fn a_report_goes_from_a_round_to_an_estimate_through_the_types_of_0_2() {
    let scratch = Scratch::default();
    let server = Server::start(&Options::local(scratch.path("edge"))).unwrap();
    let fleet = &server.edge.fleet;
    let (name, fields): (Name, Vec<_>) = ("a".parse().unwrap(), vec!["x:0:100".parse().unwrap()]);
    let enrolling =
        NewTerminals { names: vec![name.clone()], group: Name::default_group(), label: "hall".into() };
    let token: JoinToken = fleet.enrol(&enrolling).unwrap()[0].token.parse().unwrap();
    let task = NewTask { period: Duration::from_secs(3), ..NewTask::of(fields.clone()) };
    let request = NewPacedTask { task, slot: Some(Length::HOUR), summary: None };
    let (_, has_logged) = acting_as(name.clone(), || fleet.launch_paced(request).unwrap());
    let events = fleet.store.view(|session| session.entries(&EventFilter::default(), i64::MAX, 1)).unwrap();
    assert!(has_logged && events[0].event.kind == "task" && events[0].by.as_deref() == Some("a"));
    let policy = fleet.add_component(&flat_policy(1.0), true).unwrap().artifact.digest;
    let mut release = NewRelease { components: vec![policy], ..NewRelease::default() };
    release.rollout.canaries = Some(0);
    assert_eq!(fleet.release(release).unwrap().stage, Stage::Live);

    // The terminal says what it has, and is sent what it lacks.
    let mut signer = Signer::new(&DeviceKey::generate(), &token.access.as_ref().unwrap().offer, 1).unwrap();
    let status = Status { spent: 2.5, ..Status::default() };
    let bulletin =
        Bulletin::Status(Announcement { status: status.clone(), ..Announcement::default() }.into());
    let received = Received::decode(&Outgoing::Bulletin(bulletin).encode(Some(&mut signer)).1).unwrap();
    let view = fleet.view();
    let member = view.roster[&name].clone();
    let hearing = Hearing { name: name.clone(), member: member.clone(), received };
    assert!(fleet.store.hear(&[hearing], fleet.rules()).unwrap()[0].awaits_answer);
    assert_eq!(view.lack(&name, &status), [1, 1, 1, 0]);
    let (now, mut verifier) = (fleet.rules().now, Verifier::new(&token.enrolment));
    let admit = |envelope: &alpine_protocol::Envelope| verifier.admit_whole(&envelope.encode(), now).unwrap();
    let orders: Vec<_> = view.instructions(&name, &status, now).iter().map(admit).collect();
    let [Admitted::Order(Order::Trust), Admitted::Order(Order::Release(_)), Admitted::Task { task, .. }] =
        &orders[..]
    else {
        panic!("{orders:?}")
    };
    assert_eq!((verifier.task, task.task.period_ms, task.pace), (1, 3000, view.pace(1)));
    assert_eq!(
        Plan::for_paced_task(&fields, OwnerPace::default(), task).pacing().unwrap().slot,
        Length::HOUR
    );

    let settings = Config { fields: fields.clone(), state: Some(scratch.path("a")), ..Config::default() };
    let shared = SharedTerminal::open(settings, Signals::default()).unwrap();
    shared.adopt(Plan::for_task(&fields, &task.task));
    let mut loader = shared.loader.locked();
    let components = vec![loader.sandbox().load("flat", &flat_policy(1.0)).unwrap()];
    shared.swap(&mut loader, Release { manifest: None, components }).unwrap();
    let mut terminal = shared.terminal.locked();
    let released = terminal.round(&[Reading::new(50.0, &fields[0])]).unwrap().unwrap();
    let (mut line, mut spool) = (Vec::new(), Spool::open(&scratch.path("a/spool")).unwrap());
    write_line(&released, &mut line).unwrap();
    spool.push(released.report).unwrap();
    assert!(String::from_utf8(line).unwrap().contains(r#""epsilon":1.0,"values":{"x":"#));
    assert!(terminal.counters().released == 1 && terminal.signals.names().contains(&"entropy.x".into()));

    let (report, timing, seal) =
        Report::decode_sealed(&signer.key.seal(&spool.reports()[&0], Mark(3))).unwrap();
    let delivery =
        Delivery { arrival: Arrival { terminal: member.id, report: report.clone() }, timing, seal };
    let fates = fleet.store.take_in(&[delivery], fleet.rules()).unwrap();
    assert_eq!(fates, [Fate::Stored { is_new: true, sealed: Some((signer.key.fingerprint(), Mark(3))) }]);
    let (stored, timing) = fleet.store.timed_reports(0, 9).unwrap().remove(0);
    assert_eq!((stored.report, timing), (report, Timing::default()));
    assert_eq!(fleet.estimates(1, &Window::default()).unwrap()[0].reports, 1);
    let dossier = fleet.store.view(|session| session.dossier(&name)).unwrap().unwrap();
    assert_eq!((&dossier.terminal.status, dossier.terminal.spent), (&status, 1.0));
    assert_eq!([now, now + 3600].map(|now| view.health(&dossier, now).state), [State::Ok, State::Offline]);
    server.stop().unwrap();
}
