//! `alpine-kit run`.

use std::{io::Write, path::PathBuf};

use alpine_protocol::{ComponentSettings, Domain, Risk, Share};
use alpine_readings::{Column, Format, Table, channel_signal, slug};
use alpine_runtime::{
    internal::Situation,
    sandbox::{Component, Fusion, Mechanism, Policy, Role, Sandbox, Scorer, Surroundings},
};
use anyhow::{Context, Result, ensure};
use serde_json::json;

use crate::subject::Subject;

#[derive(clap::Args)]
pub(crate) struct Run {
    #[command(flatten)]
    subject: Subject,
    /// For a policy: the risk, from 0 to 1
    #[arg(long, allow_negative_numbers = true)]
    risk: Option<f64>,
    /// For a policy: also ask for its plan for a slot, where the window has this ε
    #[arg(long, value_name = "E", requires = "risk")]
    budget: Option<f64>,
    /// The ε that is left of it [default: an even share]
    #[arg(long, value_name = "E", requires = "budget")]
    budget_left: Option<f64>,
    /// The window's slots
    #[arg(long, value_name = "N", default_value_t = 24, requires = "budget")]
    slots: u32,
    /// Those that are left, this one included [default: all]
    #[arg(long, value_name = "N", requires = "budget")]
    slots_left: Option<u32>,
    /// For a scorer: a file with one sample in each row, or - for standard input
    #[arg(long, value_name = "FILE", requires = "features")]
    input: Option<PathBuf>,
    /// The file's columns. Each feeds the signal of its name, or else the one in its position
    #[arg(long, value_name = "A,B,…", value_delimiter = ',', requires = "input")]
    features: Vec<String>,
    #[command(flatten)]
    format: Format,
    /// For a scorer: a signal's constant value. For a fusion or a plan: a dimension's risk
    #[arg(long = "signal", value_name = "NAME=NUMBER", value_parser = named_number)]
    signals: Vec<(String, f64)>,
    /// For a mechanism: the budget to print the table for
    #[arg(long)]
    epsilon: Option<f64>,
}

fn named_number(text: &str) -> Result<(String, f64), &'static str> {
    let (name, value) = text.split_once('=').ok_or("expected NAME=VALUE")?;
    value
        .parse()
        .ok()
        .filter(|value: &f64| value.is_finite())
        .map(|value| (name.into(), value))
        .ok_or("expected NAME=NUMBER")
}

impl Run {
    pub(crate) fn run(self, out: &mut impl Write) -> Result<()> {
        let (component, settings) = self.subject.load(&Sandbox::for_user()?)?;
        let answer = match component.role() {
            Role::Scorer => return self.score(&component, &settings, out),
            Role::Policy => {
                let risk = Risk::new(self.risk.context("this is a policy; give it a --risk")?)?;
                let mut policy = Policy::start(&component, &settings)?;
                let mut answer = json!({"risk": risk, "epsilon": policy.propose(risk)?});
                if let Some(situation) = self.situation(risk)? {
                    let intent = policy.plan(&situation)?;
                    answer["plan"] = intent
                        .map(|intent| json!({"epsilon": intent.epsilon, "chance": intent.chance}))
                        .into();
                }
                answer
            }
            Role::Fusion => {
                ensure!(
                    !self.signals.is_empty(),
                    "this is a fusion; give each dimension's risk, as in --signal channel=0.8"
                );
                let (dimensions, risks): (Vec<_>, Vec<_>) = self.signals.into_iter().unzip();
                risks.iter().try_for_each(|&risk| Risk::new(risk).map(drop))?;
                json!({"risk": Fusion::start(&component, &settings, dimensions)?.fuse(&risks)?})
            }
            Role::Mechanism => {
                let share = self
                    .epsilon
                    .and_then(Share::nearest)
                    .context("this is a mechanism; give it an --epsilon above 0, up to 10")?;
                let table = Mechanism::start(&component, &settings)?.tabulate(share, Domain::NUMERIC)?;
                let row = |level| {
                    (0..table.values().len())
                        .map(|output| table.probability(level, output))
                        .collect::<Vec<_>>()
                };
                json!({"epsilon": share.get(), "values": table.values(), "probabilities": (0..table.levels()).map(row).collect::<Vec<_>>()})
            }
        };
        Ok(writeln!(out, "{answer}")?)
    }

    fn situation(&self, risk: Risk) -> Result<Option<Situation>> {
        let Some(budget) = self.budget else { return Ok(None) };
        let (slots, slots_left) = (self.slots, self.slots_left.unwrap_or(self.slots));
        ensure!((1..=slots).contains(&slots_left), "--slots-left must be from 1 to --slots");
        let budget_left = self.budget_left.unwrap_or(budget * f64::from(slots_left) / f64::from(slots));
        ensure!(
            budget.is_normal() && (0.0..=budget).contains(&budget_left),
            "--budget must be above 0, and --budget-left from 0 to that"
        );
        self.signals.iter().try_for_each(|&(_, risk)| Risk::new(risk).map(drop))?;
        Ok(Some(Situation {
            risk: risk.get(),
            dimensions: self.signals.clone(),
            budget,
            budget_left,
            slots,
            slots_left,
        }))
    }

    fn score(&self, component: &Component, settings: &ComponentSettings, out: &mut impl Write) -> Result<()> {
        ensure!(self.risk.is_none(), "this is a scorer; give it --input and --features, or --signal");
        let constants = self.signals.iter().map(|(name, _)| name.clone());
        let signals = self.features.iter().map(|feature| channel_signal(feature)).chain(constants).collect();
        let mut scorer = Scorer::start(component, settings, &Surroundings { fields: Vec::new(), signals })?;

        let wire = |(position, signal): (usize, &String)| {
            let constant = self.signals.iter().find(|(name, _)| name == signal).map(|&(_, value)| value);
            let named = self
                .features
                .iter()
                .position(|feature| &channel_signal(feature) == signal || slug(feature) == slug(signal));
            let unclaimed =
                constant.is_none() && named.is_none() && !matches!(signal.as_str(), "cpu" | "memory");
            let placed = self.features.get(position).filter(|_| unclaimed).map(|feature| {
                tracing::info!("the column `{feature}` feeds the signal `{signal}`");
                position
            });
            (named.or(placed), constant)
        };
        let wiring: Vec<_> = scorer.signals().iter().enumerate().map(wire).collect();
        let mut print = |row: &[Option<f64>]| {
            let cell = |&(column, constant): &(Option<usize>, Option<f64>)| {
                constant.or_else(|| row[column?].filter(|x| x.is_finite()))
            };
            let assessment = scorer.score(&wiring.iter().map(cell).collect::<Vec<_>>())?;
            anyhow::Ok(writeln!(out, "{}", serde_json::to_string(&assessment)?)?)
        };

        let Some(input) = &self.input else { return print(&[]) };
        let mut table = Table::open(input, &self.format, self.features.iter().map(Column::number).collect())?;
        let mut row = Vec::new();
        while table.read(&mut row)? {
            print(&row)?;
        }
        Ok(())
    }
}
