//! Whether a component conforms, under a terminal's real limits.

use std::{
    io::Write,
    time::{Duration, Instant},
};

use alpine_protocol::{ComponentSettings, Domain, Epsilon};
use anyhow::{Context, Result, ensure};

use super::Trial;
use crate::sandbox::{Component, Limits};

/// Checks a component, and writes a line for each test that it passes. Returns warnings. It gives up at
/// `until`, since a slow component can take many minutes.
pub fn check(
    component: &Component,
    settings: &ComponentSettings,
    limits: Limits,
    until: Option<Instant>,
    out: &mut impl Write,
) -> Result<Vec<&'static str>> {
    let mut warnings = Vec::new();
    let about = component.describe()?;

    let mut trial = Trial::start(component, settings)?;
    writeln!(out, "ok  loads        {} `{}` {}", component.role(), about.name, about.version)?;

    let (answers, times) = trial.sweep(until).context("the check failed")?;
    let (low, high) = answers
        .iter()
        .fold((f64::MAX, f64::MIN), |(low, high), answer| (low.min(answer[0]), high.max(answer[0])));
    writeln!(
        out,
        "ok  range        {} inputs, with the edge cases, gave {low:.3} to {high:.3}",
        answers.len()
    )?;
    let plans = answers.iter().filter(|answer| matches!(trial, Trial::Policy(_)) && answer.len() > 1).count();
    if plans > 0 {
        writeln!(
            out,
            "ok  plans        {plans} situations, from no budget left to all of it, gave a chance and an ε"
        )?;
    }
    ensure!(
        Trial::start(component, settings)?.sweep(until)?.0 == answers,
        "the check failed: a second instance answers the same inputs differently"
    );
    writeln!(out, "ok  determinism  a second instance agrees")?;
    writeln!(
        out,
        "ok  time         at most {:.1?} of the {:?} allowed",
        times.iter().max().unwrap_or(&Duration::ZERO),
        limits.deadline
    )?;
    let repeated = trial.sweep(until)?.0;
    writeln!(
        out,
        "ok  memory       {:.1} of the {} MiB allowed",
        trial.memory() as f64 / f64::from(1 << 20),
        limits.memory >> 20
    )?;

    if let Some(warning) = memory_warning(component.code_bytes()) {
        writeln!(out, "    size         {warning}")?;
        warnings.push("its code is so large that a small terminal may run out of memory");
    }

    match &mut trial {
        Trial::Policy(_) if answers.windows(2).any(|pair| pair[1][0] > pair[0][0] + 0.05) => {
            warnings.push("ε rises with risk somewhere");
        }
        Trial::Policy(_) if high > 5.05 => {
            warnings.push("terminals cap ε at 5 unless their owners allow more");
        }
        Trial::Mechanism(mechanism) => {
            ensure!(
                repeated == answers,
                "the check failed: its tables depend on earlier calls, so the edge could not debias its reports"
            );
            for (levels, parts) in [(2, 1), (7, 3), (256, 32)] {
                for (epsilon, domain) in [Epsilon::MIN, Epsilon::MAX]
                    .into_iter()
                    .flat_map(|e| [(e, Domain::NUMERIC), (e, Domain { levels, categorical: true })])
                {
                    mechanism
                        .tabulate(epsilon.share(1, parts), domain)
                        .with_context(|| format!("the check failed for {} levels", domain.levels))?;
                }
            }
            writeln!(
                out,
                "ok  privacy      at every step of the ladder, for shares of a step, and for categories"
            )?;
            writeln!(out, "     ε  exact loss  RMS error, as a share of the range")?;
            answers
                .iter()
                .try_for_each(|row| writeln!(out, "{:6.2}  {:10.6}  {:.4}", row[0], row[1], row[2]))?;
        }
        _ => {}
    }
    Ok(warnings)
}

/// What to know beforehand of a component with so much code, as one that brings an interpreter has.
pub fn memory_warning(code_bytes: usize) -> Option<String> {
    /// What compiling takes and keeps, for each byte of code.
    const GROWTH: usize = 20;
    let megabytes = code_bytes / 1_000_000;
    (megabytes >= 4).then(|| {
        format!(
            "to compile its {megabytes} MB of code, a host takes about {} MB of memory",
            GROWTH * megabytes
        )
    })
}
