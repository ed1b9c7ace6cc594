//! One of the demo's terminals: a real host in a process of its own, fed through its standard input.

use std::{
    env, fs,
    fs::File,
    io::Write,
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use alpine_host::internal::{
    link::{self, Joining},
    status::Overview,
};
use alpine_server::internal::fleet::roster::Invitation;
use anyhow::{Context, Result, ensure};

use super::world;

pub(super) struct Terminal {
    process: Child,
    state: PathBuf,
}

impl Terminal {
    pub(super) fn start(folder: &Path, invitation: &Invitation, trace: &Path) -> Result<Self> {
        let state = folder.join(invitation.name.as_str());
        link::join(&state, invitation.token.parse()?, Joining { offline: true, ..Joining::default() })?;
        let mut host = Command::new(env::current_exe()?);
        host.args(["host", "--input", "-", "--columns", "time,temperature", "--field", world::FIELD]);
        host.args(["--time-column", "time", "--budget", world::BUDGET]);
        host.arg("--channel-trace").arg(trace).arg("--state").arg(&state);
        // In a group of its own, it outlives a Ctrl-C by long enough to deliver its last reports.
        let process = host
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(File::create(state.join("log"))?)
            .process_group(0)
            .spawn()?;
        Ok(Self { process, state })
    }

    pub(super) fn feed(&mut self, time: u64, temperature: f64) -> Result<()> {
        let fed =
            self.process.stdin.as_mut().is_some_and(|input| {
                input.write_all(format!("{time},{temperature:.2}\n").as_bytes()).is_ok()
            });
        ensure!(fed, "a terminal has stopped:\n{}", self.log());
        Ok(())
    }

    pub(super) fn end_input(&mut self) {
        self.process.stdin = None;
    }

    /// Waits until the edge has confirmed everything. Returns how many reports the host released.
    pub(super) fn finish(mut self) -> Result<u64> {
        let started = Instant::now();
        while self.process.try_wait()?.is_none() && started.elapsed() < Duration::from_secs(30) {
            thread::sleep(Duration::from_millis(20));
        }
        ensure!(
            self.process.try_wait()?.is_some_and(|status| status.success()),
            "a terminal did not finish:\n{}",
            self.log()
        );
        Ok(Overview::read(&self.state)?.counters().context("a terminal left no summary")?.released)
    }

    fn log(&self) -> String {
        fs::read_to_string(self.state.join("log")).unwrap_or_default()
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}
