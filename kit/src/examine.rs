//! `alpine-kit inspect`, `check` and `bench`.

use std::{
    io::Write,
    path::Path,
    time::{Duration, Instant},
};

use alpine_runtime::{
    builtin,
    examination::{self, Inspection, Trial},
    sandbox::{Limits, Sandbox},
};
use anyhow::Result;

use crate::{cases::Cases, subject::Subject};

pub(crate) fn inspect(path: &Path, as_json: bool, out: &mut impl Write) -> Result<()> {
    let bytes = builtin::read(path)?;
    let inspection =
        Inspection::of(&Sandbox::for_user()?.load(&path.display().to_string(), &bytes)?, &bytes)?;
    Ok(if as_json {
        writeln!(out, "{}", serde_json::to_string(&inspection)?)
    } else {
        write!(out, "{inspection}")
    }?)
}

pub(crate) fn check(subject: &Subject, cases: Option<&Path>, out: &mut impl Write) -> Result<()> {
    let cases = cases.map(Cases::read).transpose()?;
    let sandbox = Sandbox::for_user()?;
    let (component, settings) = subject.load(&sandbox)?;
    for warning in examination::check(&component, &settings, sandbox.limits(), None, out)? {
        tracing::warn!("{warning}");
    }
    cases.map_or(Ok(()), |cases| cases.run(&component, &settings, out))
}

pub(crate) fn bench(subject: &Subject, out: &mut impl Write) -> Result<()> {
    let started = Instant::now();
    let (component, settings) = subject.load(&Sandbox::new(Limits::default(), None)?)?;
    writeln!(out, "compile  {:.1?}, once for each terminal", started.elapsed())?;
    let started = Instant::now();
    let mut trial = Trial::start(&component, &settings)?;
    writeln!(out, "start    {:.1?}", started.elapsed())?;

    let started = Instant::now();
    let mut times = Vec::new();
    while started.elapsed() < Duration::from_secs(1) {
        times.extend(trial.sweep(None)?.1);
    }
    times.sort();
    writeln!(
        out,
        "call     median {:.2?}, 99th percentile {:.2?}, over {} calls",
        times[times.len() / 2],
        times[times.len() * 99 / 100],
        times.len()
    )?;
    Ok(writeln!(out, "memory   {} kB", trial.memory() / 1000)?)
}
