//! `alpine-edge reproduce`: the paper's experiments, with the production tables and sampler.

mod accuracy;
mod bursts;
mod eavesdropper;
mod page;
mod policies;
mod rivals;
mod streams;
mod tradeoffs;

use std::{
    io::Write,
    path::{Path, PathBuf},
};

pub use accuracy::{Accuracy, accuracy, intel_temperatures};
use alpine_analysis::verification::{Reference, Source};
use alpine_host::internal::probes::Trace;
use alpine_protocol::Epsilon;
use alpine_readings::{Column, Format, Table, statistics::mean};
use alpine_runtime::{
    builtin,
    components::{Loader, Release},
    sandbox::{Mechanism, Sandbox, Surroundings},
    signals::Signals,
};
use alpine_training::policy;
use anyhow::{Context, Result};

use self::{page::Page, tradeoffs::Study};
use crate::detectors::Benchmark;

/// The data sets, and what is asked of each.
pub const STUDIES: [(&str, &str); 3] = [
    ("Intel lab", include_str!("intel.toml")),
    ("UK-DALE", include_str!("uk_dale.toml")),
    ("Diabetes", include_str!("diabetes.toml")),
];
const INTRODUCTION: &str = "Each of the paper's claims, beside what this implementation measures. The paper gives most results as \
    curves without numbers, so the margins in brackets are this report's. Data: Intel Berkeley Research Lab (Bodik, Hong, Guestrin, \
    Madden, Paskin and Thibaux); UK-DALE (Kelly and Knottenbelt); Diabetes 130-US Hospitals (Clore, Cios, DeShazo and Strack); the \
    Swiss homes (Weigert, Hopf, Weinig and Staake); the FD and SD traces of the ALPINE paper's authors.";

/// How to run the experiments.
#[derive(clap::Args)]
pub struct Options {
    /// The folder that holds intel_lab, uk_dale, diabetes_130, swiss_homes and wifi_channel
    #[arg(long, value_name = "DIR")]
    data: PathBuf,
    /// Where to write the report
    #[arg(long, value_name = "FILE", default_value = "alpine-report.html")]
    out: PathBuf,
    /// Few seeds, short trainings and few repeats
    #[arg(long)]
    quick: bool,
    /// Run only these parts [default: all]
    #[arg(long, value_name = "PART", value_delimiter = ',')]
    only: Vec<Part>,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Part {
    Policies,
    Tradeoffs,
    Eavesdropper,
    Bursts,
    Rivals,
    Estimates,
}

/// The budgets that a terminal chooses under a recorded channel, and a flat series with the same sum.
struct Adaptive {
    budgets: Vec<Epsilon>,
    fixed: Vec<Epsilon>,
}

/// Runs the experiments and writes the report.
pub fn run(options: &Options, out: &mut impl Write) -> Result<()> {
    let (seeds, updates, repeats) =
        if options.quick { (1, 1000, 10) } else { (3, policy::DEFAULT_UPDATES, 500) };
    let sandbox = Sandbox::for_user()?;
    let mut page = Page::default();
    let Options { data, quick, only, .. } = options;
    let runs = |part| only.is_empty() || only.contains(&part);
    let mut laplace = Mechanism::start(&builtin::MECHANISMS[0].load(&sandbox)?, &Default::default())?;
    let studies =
        STUDIES.map(|(name, source)| Ok(Study { name, reference: read_study(data, source)?, seeds }));
    let studies: Vec<Study<'_>> = studies.into_iter().collect::<Result<_>>()?;

    if runs(Part::Policies) {
        policies::family(&mut page, &sandbox)?;
        policies::algorithms(&mut page, seeds, updates)?;
    }
    if runs(Part::Tradeoffs) {
        let adaptive = adapt(&mut page, &sandbox, &data.join("wifi_channel/fd_test.csv"))?;
        studies.iter().try_for_each(|study| study.run(&mut page, &mut laplace, &adaptive))?;
    }
    if runs(Part::Eavesdropper) {
        for channel in Benchmark::channels(data)? {
            eavesdropper::report(
                &mut page,
                &sandbox,
                &channel,
                &studies[1].reference,
                if *quick { 3 } else { 100 },
            )?;
        }
    }
    if runs(Part::Bursts) && data.join("swiss_homes").exists() {
        bursts::report(&mut page, &sandbox, data, if *quick { (2, 4) } else { (12, 49) })?;
    }
    if runs(Part::Rivals) {
        if data.join("swiss_homes").exists() {
            streams::report(&mut page, &mut laplace, data, if *quick { 4 } else { 28 })?;
        } else {
            tracing::warn!("the rival methods are left out: {} holds no swiss_homes", data.display());
        }
    }
    if runs(Part::Estimates) {
        accuracy::report(&mut page, &sandbox, data, repeats)?;
    }

    for (paper, measured, holds) in &page.claims {
        writeln!(out, "{}  {paper} Here: {measured}", if *holds { "holds" } else { "FAILS" })?;
    }
    alpine_files::replace(&options.out, page.finish("ALPINE, reproduced", INTRODUCTION).as_bytes())?;
    Ok(writeln!(out, "wrote {}", options.out.display())?)
}

/// The reference data of one of [`STUDIES`].
pub fn read_study(data: &Path, source: &str) -> Result<Reference> {
    toml::from_str::<Source>(source)?.read(data)
}

/// Replays the trace through the default component set.
fn adapt(page: &mut Page, sandbox: &Sandbox, file: &Path) -> Result<Adaptive> {
    let method = "The default components under the FD test trace, for one field of sensitivity 0.5, on an idle machine. Below, \
                  \"ALPINE\" spends these budgets, and \"fixed ε\" spends the same sum evenly.";
    page.section("ε under a hostile channel", method);
    let mut signals = Signals::default();
    let mut trace = Trace::open(file, &[], &mut signals)?;
    ["cpu", "memory", "entropy.reading"].into_iter().for_each(|name| _ = signals.register(name));
    let surroundings =
        Surroundings { fields: vec![("reading".into(), "other".into())], signals: signals.names().into() };
    let mut set = Loader::new(sandbox.clone(), surroundings, Vec::new(), Default::default())
        .assemble(Release::default())?;

    let labels = Table::open(file, &Format::default(), vec![Column::number("label")])?.read_all(1 << 20)?;
    let mut budgets = Vec::new();
    for _ in &labels {
        trace.advance()?.for_each(|(signal, value)| signals.set(signal, value));
        let risk = set.assess(&signals)?;
        budgets.push(Epsilon::floor(set.propose(risk)?).context("the policy asks for nothing")?);
    }
    let total: usize = budgets.iter().map(|epsilon| usize::from(epsilon.step())).sum();
    let even_step = |row: usize| {
        Epsilon::from_step(((row + 1) * total / budgets.len() - row * total / budgets.len()) as u8)
    };
    let fixed: Vec<Epsilon> = (0..budgets.len()).filter_map(even_step).collect();

    let spent = |series: &[Epsilon], label| {
        mean(
            series
                .iter()
                .zip(&labels)
                .filter(|(_, row)| row[0] == Some(label))
                .map(|(epsilon, _)| epsilon.get()),
        )
    };
    page.table(
        &["mean ε", "normal rows", "anomalous rows"],
        [("ALPINE", &budgets), ("fixed ε", &fixed)]
            .map(|(name, series)| (name.into(), vec![spent(series, 0.0), spent(series, 1.0)])),
    );
    let calm = spent(&budgets, 0.0);
    let hostile = spent(&budgets, 1.0);
    page.claim(
        "The budget tightens when the channel is anomalous.",
        format!("the mean ε is {calm:.2} on normal rows and {hostile:.2} on anomalous ones."),
        hostile < calm,
    );
    Ok(Adaptive { budgets, fixed })
}
