//! A database that already holds a fleet's past.

use alpine_privacy::unix_time;
use alpine_protocol::{Epsilon, Length, Name, Report, Status, Timing};
use alpine_server::{
    fleet::{Fleet, NewTask, NewTerminals},
    store::{Arrival, Delivery, Location, Store},
};
use rand::{Rng, SeedableRng, rngs::StdRng};

use crate::process::Scratch;

const DAY: u64 = 86_400;
/// A day's reports arrive and are counted in this many parts, each from all over the fleet.
const PARTS: usize = 4;

/// Makes the data folder `edge`, with task 1 for `x:0:100`, and a report of random output from each terminal for
/// each of the last `days`. Their ε are spread over 21 steps.
pub fn store_history(scratch: &Scratch, terminals: usize, days: u64) {
    let data = scratch.path("edge");
    std::fs::create_dir(&data).unwrap();
    let store = Store::open(Location::Sqlite(data.join("edge.sqlite"))).unwrap();
    let fleet = Fleet::open(store, &data, "mqtt://127.0.0.1".into(), None).unwrap();
    let names: Vec<Name> = (0..terminals).map(|index| format!("t{index:06}").parse().unwrap()).collect();
    // With no token, as release 0.1 enrolled them, so their reports need no seal.
    let group = Name::default_group();
    fleet
        .enrol(&NewTerminals { names: names[..1].into(), group: group.clone(), label: String::new() })
        .unwrap();
    fleet
        .store
        .change(|session| {
            names.iter().try_for_each(|name| session.enrol(name, &group, "generated").map(drop))
        })
        .unwrap();
    fleet.launch(NewTask::of(vec!["x:0:100".parse().unwrap()])).unwrap();
    let status = Status { trust: 1, task: 1, ..Status::default() };
    fleet.store.record_statuses((1..=terminals as i64).map(|id| (id, &status)), unix_time()).unwrap();

    let mut rng = StdRng::seed_from_u64(1);
    for day in 0..days {
        let time = ((unix_time() / DAY - days + day) * DAY) as u32;
        for part in 0..PARTS {
            let deliver = |terminal| {
                let epsilon = Epsilon::from_step(rng.random_range(60..=80)).unwrap();
                let report = Report {
                    seq: day,
                    time,
                    task: 1,
                    release: 0,
                    epsilon,
                    mask: 1,
                    outputs: vec![rng.random_range(0..64)],
                };
                Delivery {
                    arrival: Arrival { terminal, report },
                    timing: Timing { slot: Some(Length::DAY), recorded: false },
                    seal: None,
                }
            };
            let deliveries: Vec<_> = (1..=terminals as i64).skip(part).step_by(PARTS).map(deliver).collect();
            fleet.store.take_in(&deliveries, fleet.rules()).unwrap();
            fleet.store.count().unwrap();
        }
    }
}
