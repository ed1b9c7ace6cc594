//! A database that already holds a fleet's past.

use std::sync::Arc;

use alpine_protocol::{
    Epsilon, Length, Name,
    internal::{Report, Status},
};
use alpine_server::internal::{
    fleet::{Arrival, Fleet, Setup, roster::Enrolling, tasks::NewTask},
    records::{Act, TerminalId},
    store::{Location, Session, Store},
};
use rand::{Rng, SeedableRng, rngs::StdRng};

use crate::process::Scratch;

const DAY: u64 = 86_400;
/// A day's reports arrive and are counted in this many parts, each from all over the fleet.
const PARTS: usize = 4;

/// Makes the data folder `edge`, with task 1 for `x:0:100`, and a report of random output from each terminal for
/// a random `slot` of each of the last `days`. Their ε are spread over 21 steps.
pub fn store_history(scratch: &Scratch, terminals: usize, days: u64, slot: Length) {
    let data = scratch.path("edge");
    std::fs::create_dir(&data).unwrap();
    let store = Arc::new(Store::open(Location::Sqlite(data.join("edge.sqlite"))).unwrap());
    let act = &Act::now();
    let setup = Setup { data, broker: "mqtt://127.0.0.1".into(), ..Setup::default() };
    let fleet = Fleet::open(store.clone(), setup, act).unwrap();
    let names: Vec<Name> = (0..terminals).map(|index| format!("t{index:06}").parse().unwrap()).collect();
    let ids = || (1..=terminals as u32).map(TerminalId);
    let first = Enrolling { names: names[..1].into(), group: None, label: String::new(), expires: None };
    fleet.roster.invite(act, &first).unwrap();
    // With no token, as release 0.1 enrolled them, so their reports need no seal.
    let status = Status { trust: 1, task: 1, ..Status::default() };
    let enrol = |session: &mut Session| {
        names
            .iter()
            .try_for_each(|name| session.enrol(name, &Name::default_group(), "generated").map(drop))?;
        session.put_statuses(ids().map(|id| (id, (&status, None))).collect(), act.now)
    };
    store.change(enrol).unwrap();
    fleet.tasks.launch(act, NewTask::of(vec!["x:0:100".parse().unwrap()])).unwrap();

    let mut rng = StdRng::seed_from_u64(1);
    for day in 0..days {
        let time = ((act.now / DAY - days + day) * DAY) as u32;
        for part in 0..PARTS {
            let arrive = |terminal| {
                let epsilon = Epsilon::from_step(rng.random_range(60..=80)).unwrap();
                let report = Report::of(day, 1, epsilon, rng.random_range(0..64));
                let time = time + slot.seconds() * rng.random_range(0..DAY as u32 / slot.seconds());
                let report = Report { time, slot: Some(slot), no_value: Some(0), ..report };
                Arrival { terminal, report, seal: None }
            };
            let arrivals: Vec<_> = ids().skip(part).step_by(PARTS).map(arrive).collect();
            fleet.intake.store_reports(act, &arrivals).unwrap();
            fleet.intake.count().unwrap();
        }
    }
}
