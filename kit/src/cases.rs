//! An author's own cases: what a component is given, and what it must answer.

use std::{collections::BTreeMap, io::Write, path::Path};

use alpine_diagnostics::{printable, spelling};
use alpine_protocol::{ComponentSettings, Risk};
use alpine_runtime::sandbox::{Component, Fusion, Policy, Role, Scorer, Surroundings};
use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;

const MAX_CASES: usize = 10_000;
const DEFAULT_TOLERANCE: f64 = 1e-6;

/// A file of cases.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Cases {
    /// Always 1.
    format: Option<u32>,
    #[serde(default)]
    case: Vec<Case>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Case {
    name: Option<String>,
    /// In place of `--settings`.
    settings: Option<serde_json::Map<String, serde_json::Value>>,
    /// The category of each field that the terminal offers.
    #[serde(default)]
    fields: BTreeMap<String, String>,
    /// Samples that a scorer is shown first.
    #[serde(default)]
    before: Vec<toml::Table>,
    /// A scorer's signals, or the risks of a fusion's dimensions.
    #[serde(default)]
    signals: toml::Table,
    /// What a scorer or a fusion must answer, or what a policy is given.
    risk: f64,
    anomaly: Option<bool>,
    epsilon: Option<f64>,
    within: Option<f64>,
}

type Sample = BTreeMap<String, f64>;

impl Cases {
    pub(crate) fn read(path: &Path) -> Result<Self> {
        let cases: Self = alpine_readings::read_toml(path)?;
        let file = path.display();
        ensure!(
            cases.format.is_none_or(|format| format == 1),
            "{file} has a format that needs a newer release"
        );
        ensure!(
            (1..=MAX_CASES).contains(&cases.case.len()),
            "{file} must hold 1 to {MAX_CASES} of `[[case]]`"
        );
        Ok(cases)
    }

    /// Tries each case on a fresh instance, and lists all that fail.
    pub(crate) fn run(
        &self,
        component: &Component,
        settings: &ComponentSettings,
        out: &mut impl Write,
    ) -> Result<()> {
        let name = component.describe()?.name;
        let mut failed = 0;
        for (case, number) in self.case.iter().zip(1..) {
            let own = case.settings.clone().map(|own| ComponentSettings::from([(name.clone(), own)]));
            if let Err(error) = case.run(component, own.as_ref().unwrap_or(settings)) {
                let title = case
                    .name
                    .as_ref()
                    .map_or_else(String::new, |name| format!(", {:?}", printable(name, 100)));
                writeln!(out, "FAILED  case {number}{title}: {error:#}")?;
                failed += 1;
            }
        }
        ensure!(failed == 0, "{failed} of {} cases failed", self.case.len());
        Ok(writeln!(out, "ok  cases        all {} give what is expected", self.case.len())?)
    }
}

impl Case {
    fn run(&self, component: &Component, settings: &ComponentSettings) -> Result<()> {
        let role = component.role();
        let is_for_scorer = self.anomaly.is_some() || !self.before.is_empty() || !self.fields.is_empty();
        ensure!(role == Role::Scorer || !is_for_scorer, "`anomaly`, `before` and `fields` are for scorers");
        ensure!(role == Role::Policy || self.epsilon.is_none(), "`epsilon` is for policies");
        match role {
            Role::Scorer => self.score(component, settings),
            Role::Fusion => {
                let (dimensions, risks): (Vec<_>, Vec<_>) = sample(&self.signals)?.into_iter().unzip();
                risks.iter().try_for_each(|&risk| Risk::new(risk).map(drop))?;
                let risk = Fusion::start(component, settings, dimensions)?.fuse(&risks)?;
                self.expect("the risk", risk.get(), self.risk)
            }
            Role::Policy => {
                ensure!(self.signals.is_empty(), "a policy is given a `risk`, and no signals");
                let expected =
                    self.epsilon.context("a policy's case needs the `epsilon` that is expected")?;
                self.expect(
                    "ε",
                    Policy::start(component, settings)?.propose(Risk::new(self.risk)?)?,
                    expected,
                )
            }
            Role::Mechanism => bail!("a mechanism has no cases; `check` tests its tables in full"),
        }
    }

    fn score(&self, component: &Component, settings: &ComponentSettings) -> Result<()> {
        let earlier: Vec<Sample> = self.before.iter().map(sample).collect::<Result<_>>()?;
        let last = sample(&self.signals)?;
        let mut signals: Vec<String> =
            earlier.iter().chain([&last]).flat_map(Sample::keys).cloned().collect();
        signals.sort();
        signals.dedup();
        let surroundings = Surroundings { fields: self.fields.clone().into_iter().collect(), signals };
        let mut scorer = Scorer::start(component, settings, &surroundings)?;
        let taken = scorer.signals().to_vec();
        if let Some(other) = surroundings.signals.iter().find(|name| !taken.contains(name)) {
            let suggestion = spelling::suggestion(other, taken.iter().map(String::as_str));
            bail!("the scorer does not take the signal `{}`{suggestion}", printable(other, 64));
        }

        let mut score = |sample: &Sample| {
            scorer.score(&taken.iter().map(|name| sample.get(name).copied()).collect::<Vec<_>>())
        };
        earlier.iter().try_for_each(|sample| score(sample).map(drop))?;
        let assessment = score(&last)?;
        if let Some(expected) = self.anomaly {
            let found = assessment.anomaly.map_or("not given".into(), |anomaly| anomaly.to_string());
            ensure!(assessment.anomaly == Some(expected), "`anomaly` is {found}, not {expected}");
        }
        self.expect("the risk", assessment.risk.get(), self.risk)
    }

    fn expect(&self, what: &str, found: f64, expected: f64) -> Result<()> {
        let tolerance = self.within.unwrap_or(DEFAULT_TOLERANCE);
        ensure!(tolerance.is_finite() && tolerance >= 0.0, "`within` must be a number of 0 or more");
        ensure!((found - expected).abs() <= tolerance, "{what} is {found}, not {expected}");
        Ok(())
    }
}

/// The numbers in a table. TOML reads `channel.rssi = -60` as a table within it, so such names are rejoined.
fn sample(table: &toml::Table) -> Result<Sample> {
    let mut numbers = Sample::new();
    for (name, value) in table {
        let found = match *value {
            toml::Value::Float(number) if number.is_finite() => vec![(name.clone(), number)],
            toml::Value::Integer(number) => vec![(name.clone(), number as f64)],
            toml::Value::Boolean(truth) => vec![(name.clone(), f64::from(truth))],
            toml::Value::Table(ref inner) => {
                sample(inner)?.into_iter().map(|(rest, number)| (format!("{name}.{rest}"), number)).collect()
            }
            _ => bail!(
                "the signal `{}` is not a number; leave out one that is not measured",
                printable(name, 64)
            ),
        };
        for (name, number) in found {
            ensure!(!numbers.contains_key(&name), "the signal `{}` is given twice", printable(&name, 64));
            numbers.insert(name, number);
        }
    }
    Ok(numbers)
}
