//! The demo's neighbourhood: simulated homes with weeks of history, which go on reporting.
//!
//! Each reports the hours that `builtin:adaptive` plans, as a host with a budget would, and draws from the real table.

use std::{f64::consts::TAU, ops::Range, path::Path, time::Duration};

use alpine_mqtt::Login;
use alpine_privacy::{
    internal::{Floor, Odds},
    unix_time,
};
use alpine_protocol::{
    Budget, Condition, Epsilon, Length, Name, Pacing, Seal, Summary,
    internal::{Chance, Report, Task},
    topic::Topic,
};
use alpine_runtime::{
    builtin,
    internal::Situation,
    sandbox::{Mechanism, Policy, Sandbox},
};
use alpine_server::internal::{
    edge::Edge,
    fleet::{Arrival, Fleet, releases::NewRelease, roster::Enrolling, tasks::NewTask},
    records::{Act, Rollout},
};
use anyhow::{Context, Result};
use rand::Rng;
use tokio::{runtime::Runtime, time::Instant};

use super::sums::{self, Trial};
use crate::simulation::{Crowd, Simulated};

pub(super) const GROUP: &str = "homes";
pub(super) const COUNT: usize = 400;
pub(super) const WEEKS: u64 = 6;
/// The days before those, whose budget went on secure sums.
pub(super) const SECURE_DAYS: u64 = 3;
pub(super) const BUDGET: &str = "4/day";
const FIELD: &str = "power";
/// So that there is something to find: the homes whose owners set no budget, and one whose meter is dead.
const WITHOUT_BUDGET: [usize; 2] = [16, 202];
const DEAD_METER: usize = 41;
const HOUR: u64 = 3600;
const DAY: u64 = 24 * HOUR;
const GLANCE: Duration = Duration::from_millis(50);

pub(super) struct Homes {
    crowd: Crowd,
    /// Each home's consumption, against the usual.
    sizes: Vec<f64>,
    /// Each one's draws of the current day. They share a channel, so one policy plans for all.
    odds: Vec<Odds>,
    policy: Policy,
    /// The start of the first hour that is not yet reported.
    hour: u64,
}

/// The root mean square error of an hour's mean, in watts, under each design.
#[derive(serde::Serialize)]
pub(super) struct HourlyErrors {
    pub local: f64,
    pub secure: f64,
}

/// What the homes report under.
struct Orders {
    task: Task,
    release: u32,
    mechanism: Mechanism,
}

impl Homes {
    /// Enrols and connects the homes, and stores their history: some days of secure sums, and then local noise.
    pub(super) fn settle(edge: &Edge, runtime: &Runtime, folder: &Path) -> Result<(Self, HourlyErrors)> {
        let fleet = &edge.fleet;
        let terminals = enrol(fleet)?;
        let options = Login::default().options(&terminals[0].token.broker, GROUP, GROUP)?;
        let first = unix_time() / DAY * DAY - WEEKS * 7 * DAY;
        let mut homes = Self {
            crowd: runtime.block_on(async { Crowd::connect(options, terminals) }),
            sizes: (0..COUNT).map(|_| rand::random_range(0.6..1.4)).collect(),
            odds: Vec::new(),
            policy: Policy::start(
                &builtin::ADAPTIVE.load(&Sandbox::new(Default::default(), None)?)?,
                &Default::default(),
            )?,
            hour: first,
        };

        let trial = Trial::launch(fleet, task()?, BUDGET, folder)?;
        runtime.block_on(homes.until_all(|home| home.status.task == trial.task.id))?;
        let secure_days = first - SECURE_DAYS * DAY..first;
        let shares = homes.shard(&trial, secure_days.clone())?;
        homes.store(fleet, shares)?;

        let local = fleet.tasks.launch(&Act::now(), task()?)?.id;
        let mut orders = Orders::of(fleet)?.context("the homes have no task")?;
        runtime.block_on(homes.until_all(|home| orders.are_followed_by(home)))?;
        let draws = homes.catch_up(&mut orders)?;
        homes.store(fleet, draws)?;

        let size = homes.sizes.iter().sum::<f64>() / COUNT as f64;
        let error = |task, times| sums::hourly_error(fleet, task, times, |hour| usual_power(hour) * size);
        let secure = error(trial.collect(fleet)?, secure_days)?;
        let local = error(local, first..first + SECURE_DAYS * DAY)?;
        Ok((homes, HourlyErrors { local, secure }))
    }

    async fn until_all(&mut self, holds: impl Fn(&Simulated) -> bool) -> Result<()> {
        let patience = Instant::now() + super::PATIENCE;
        while !self.crowd.terminals.iter().all(&holds) {
            anyhow::ensure!(Instant::now() < patience, "the homes did not connect");
            self.crowd.serve_until(Instant::now() + GLANCE).await;
        }
        Ok(())
    }

    fn store(&self, fleet: &Fleet, reports: Vec<(usize, Vec<u8>)>) -> Result<()> {
        let view = fleet.view();
        let mut history = Vec::new();
        for (place, sealed) in reports {
            let terminal = view.roster[self.crowd.terminals[place].name()].id;
            history.push(Arrival { terminal, report: Report::decode(&sealed)?, seal: Seal::of(&sealed) });
        }
        fleet.intake.store_reports(&Act::now(), &history)?;
        fleet.intake.count()
    }

    /// Each home's sealed vector of each of these days.
    fn shard(&mut self, trial: &Trial, days: Range<u64>) -> Result<Vec<(usize, Vec<u8>)>> {
        let rng = &mut rand::rng();
        let mut reports = Vec::new();
        for day in days.step_by(DAY as usize) {
            for (place, home) in self.crowd.terminals.iter_mut().enumerate() {
                let of_hour =
                    |hour| (place != DEAD_METER).then(|| power(day + hour * HOUR, self.sizes[place], rng));
                let values: Vec<_> = (0..24).map(of_hour).collect();
                let report =
                    trial.offer.simulate((home.next_seq(), trial.task.id), day as i64, &values, rng)?;
                home.status.spent += report.cost().get();
                reports.push((place, home.seal(&report)));
            }
        }
        Ok(reports)
    }

    /// Answers the edge and reports each hour, until the edge stops.
    pub(super) async fn live(mut self, edge: &Edge) -> Result<()> {
        while !edge.is_stopping() {
            self.crowd.serve_until(Instant::now() + GLANCE).await;
            let view = edge.fleet.view();
            for place in 0..COUNT {
                let home = &mut self.crowd.terminals[place];
                let task = view.wanted(home.name()).and_then(|wanted| wanted.task.as_ref());
                let fields = task.and_then(offered).map_or(0, |_| 1);
                if home
                    .status
                    .condition
                    .as_mut()
                    .is_some_and(|own| std::mem::replace(&mut own.fields, fields) != fields)
                {
                    self.crowd.announce(place);
                }
            }
            if self.hour + HOUR <= unix_time() {
                let reports =
                    Orders::of(&edge.fleet)?.map(|mut orders| self.catch_up(&mut orders)).transpose()?;
                reports
                    .into_iter()
                    .flatten()
                    .for_each(|(place, sealed)| self.crowd.send(place, (Topic::Report, sealed)));
                self.hour = unix_time() / HOUR * HOUR;
            }
        }
        Ok(())
    }

    /// The sealed reports of all hours that have ended, each with its home's place.
    fn catch_up(&mut self, orders: &mut Orders) -> Result<Vec<(usize, Vec<u8>)>> {
        let rng = &mut rand::rng();
        let mut reports = Vec::new();
        while self.hour + HOUR <= unix_time() {
            if self.hour.is_multiple_of(DAY) {
                self.odds = vec![Odds::new(BUDGET.parse::<Budget>()?.steps()); COUNT];
            }
            let following = (23 - self.hour % DAY / HOUR) as u32;
            let intent = self.plan(following)?;
            for (place, home) in self.crowd.terminals.iter_mut().enumerate() {
                let pick = match WITHOUT_BUDGET.contains(&place) {
                    true => Some((None, intent.0)),
                    false => self.odds[place]
                        .draw(intent, Floor::default(), (24, following), rng)
                        .map(|(chance, epsilon)| (Some(chance), epsilon)),
                };
                if let Some(pick) = pick.filter(|_| place != DEAD_METER && orders.are_followed_by(home)) {
                    let watts = power(self.hour, self.sizes[place], rng);
                    reports
                        .extend(orders.report(home, self.hour, watts, pick)?.map(|sealed| (place, sealed)));
                }
            }
            self.hour += HOUR;
        }
        Ok(reports)
    }

    /// The ε and the chance for an hour that so many more follow. Now and then the channel is under attack.
    fn plan(&mut self, following: u32) -> Result<(Epsilon, f64)> {
        let (risk, budget) =
            (if rand::random_bool(0.02) { 1.0 } else { 0.1 }, BUDGET.parse::<Budget>()?.epsilon());
        let situation = Situation {
            risk,
            dimensions: Vec::new(),
            budget,
            budget_left: self.odds[0].left(),
            slots: 24,
            slots_left: following + 1,
        };
        let intent = self.policy.plan(&situation)?.context("the policy does not plan")?;
        Ok((Epsilon::floor(intent.epsilon).context("ε is off the ladder")?, intent.chance))
    }
}

impl Orders {
    fn of(fleet: &Fleet) -> Result<Option<Self>> {
        let view = fleet.view();
        let Some(wanted) = view.groups.get(&GROUP.parse()?) else { return Ok(None) };
        let release = wanted.group.live;
        let task = wanted.task.clone().filter(|task| task.secure.is_none());
        task.map(|task| Ok(Self { task, release, mechanism: fleet.components.mechanism(release)? }))
            .transpose()
    }

    fn are_followed_by(&self, home: &Simulated) -> bool {
        (home.status.task, home.status.release) == (self.task.id, self.release)
    }

    fn report(
        &mut self,
        home: &mut Simulated,
        time: u64,
        watts: f64,
        (chance, epsilon): (Option<Chance>, Epsilon),
    ) -> Result<Option<Vec<u8>>> {
        let Some(index) = offered(&self.task) else { return Ok(None) };
        let field = &self.task.fields[index];
        let table = self.mechanism.table(epsilon.into(), field.domain())?;
        let table = table.with_no_value().context("the table cannot have \"no value\"")?;
        let output = table.simulate_index(Some(field.to_unit(watts)), &mut rand::rng());
        let has_value = table.no_value() != Some(output);
        let report = Report {
            slot: Some(Length::HOUR),
            mask: 1 << index,
            outputs: vec![if has_value { output as u8 } else { 0 }],
            no_value: Some(u32::from(!has_value) << index),
            chance,
            ..home.begin_report(time, epsilon)
        };
        home.status.spent += epsilon.get();
        Ok(Some(home.seal(&report)))
    }
}

/// The place among a task's fields of the one that homes offer.
fn offered(task: &Task) -> Option<usize> {
    task.fields.iter().position(|field| field.name() == FIELD && !field.domain().categorical)
}

/// Gives a group that has no terminal running yet these built-in components. Returns that release's number.
pub(super) fn equip(fleet: &Fleet, group: &Name, builtins: &[&str], note: &str) -> Result<u32> {
    let act = &Act::now();
    let add = |name: &&str| {
        Ok(fleet.components.add(act, &builtin::read(name.as_ref())?, true, None)?.artifact.digest)
    };
    let release = NewRelease {
        group: group.clone(),
        components: builtins.iter().map(add).collect::<Result<_>>()?,
        note: note.into(),
        rollout: Rollout { canaries: Some(0), ..Rollout::default() },
        ..NewRelease::default()
    };
    Ok(fleet.releases.release(act, release)?.id)
}

/// Enrols the homes, and gives their group its components.
fn enrol(fleet: &Fleet) -> Result<Vec<Simulated>> {
    let group: Name = GROUP.parse()?;
    let names = (1..=COUNT).map(|number| format!("home-{number:03}").parse()).collect::<Result<_, _>>()?;
    let request = Enrolling { names, group: Some(group.clone()), label: "simulated".into(), expires: None };
    let act = &Act::now();
    let invitations = fleet.roster.invite(act, &request)?;
    equip(
        fleet,
        &group,
        &["builtin:best-mechanism", "builtin:adaptive"],
        "the best mechanism, and a policy that plans",
    )?;

    let mut homes = Vec::new();
    for (place, invitation) in invitations.iter().enumerate() {
        let mut home = Simulated::join(&invitation.token)?;
        let budget = Some(BUDGET.parse()?).filter(|_| !WITHOUT_BUDGET.contains(&place));
        let dead_sensors = Vec::from_iter((place == DEAD_METER).then(|| FIELD.into()));
        home.status.pacing = Some(Pacing { budget, slot: Length::HOUR, summary: Summary::Mean });
        home.status.condition = Some(Condition { fields: 1, dead_sensors, ..Condition::default() });
        homes.push(home);
    }
    Ok(homes)
}

fn task() -> Result<NewTask> {
    Ok(NewTask {
        group: GROUP.parse()?,
        name: "power of generated homes, in W".into(),
        period: Duration::from_secs(2),
        slot: Some(Length::HOUR),
        ..NewTask::of(vec![format!("{FIELD}:0:3000").parse()?])
    })
}

fn power(time: u64, size: f64, rng: &mut impl Rng) -> f64 {
    usual_power(time) * size * rng.random_range(0.7..1.3)
}

/// A usual home's power in an hour, in watts: peaks at breakfast and in the evening, and cold spells.
fn usual_power(time: u64) -> f64 {
    let hour = (time % DAY / HOUR) as f64;
    let peak = |at: f64, width: f64| (-((hour - at) / width).powi(2)).exp();
    let cold = 1.0 + (TAU * time as f64 / (23 * DAY) as f64).sin();
    350.0 + 550.0 * peak(7.5, 1.6) + 950.0 * peak(19.0, 2.6) + 260.0 * cold
}
