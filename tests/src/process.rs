//! Runs the project's programs in a scratch folder.

use std::{
    env, fs,
    fs::File,
    io::Write,
    path::{Path, PathBuf},
    process::{Child, ChildStdin, Command, Stdio},
    sync::atomic::{AtomicU32, Ordering},
    time::Duration,
};

use serde_json::Value;
use tempfile::TempDir;

use crate::{PATIENCE, until_some, within};

/// The folder with the built programs: `ALPINE_BIN`, or the one that this test was built into.
pub fn programs() -> PathBuf {
    env::var_os("ALPINE_BIN").map(PathBuf::from).unwrap_or_else(|| {
        let test = env::current_exe().unwrap();
        test.ancestors()
            .find(|folder| folder.join("alpine-host").is_file())
            .expect("run the tests from the workspace's root")
            .into()
    })
}

/// A folder that commands run in, and that is also their home. `repo` in it is the repository.
pub struct Scratch {
    folder: TempDir,
    logs: AtomicU32,
}

/// How a command ended.
pub struct Outcome {
    /// Whether it exited with 0.
    pub success: bool,
    /// Its standard output.
    pub stdout: String,
    /// Its standard error.
    pub stderr: String,
}

/// A command that is running. It is killed when dropped.
pub struct Process {
    child: Child,
    stdout: PathBuf,
    stderr: PathBuf,
}

impl Default for Scratch {
    fn default() -> Self {
        let folder = tempfile::tempdir().unwrap();
        std::os::unix::fs::symlink(crate::repo("."), folder.path().join("repo")).unwrap();
        Self { folder, logs: AtomicU32::new(0) }
    }
}

impl Scratch {
    /// A path in the folder.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Writes a file in the folder.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), content).unwrap();
    }

    /// Reads a file in the folder.
    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    /// Makes the public data sets available as `data`, if they are there.
    pub fn with_data() -> Option<Self> {
        let data = crate::data()?.canonicalize().unwrap();
        let scratch = Self::default();
        std::os::unix::fs::symlink(data, scratch.path("data")).unwrap();
        Some(scratch)
    }

    /// Starts a line of shell, with the programs on the PATH. Its process is the last command's.
    pub fn start(&self, line: &str) -> Process {
        self.spawn(&format!("exec {line}"))
    }

    /// Runs a shell script to its end. It stops at the first failure.
    pub fn try_run(&self, script: &str) -> Outcome {
        self.spawn(script).finish()
    }

    /// Runs a script that must succeed.
    #[track_caller]
    pub fn run(&self, script: &str) -> Outcome {
        let outcome = self.try_run(script);
        assert!(outcome.success, "`{script}` failed:\n{}", outcome.stderr);
        outcome
    }

    /// Runs a script that must fail without a panic, and gives its standard error.
    #[track_caller]
    pub fn fail(&self, script: &str) -> String {
        let Outcome { success, stdout, stderr } = self.try_run(script);
        assert!(
            !success && !stderr.contains("panicked"),
            "`{script}` should be refused, but printed:\n{stdout}\n{stderr}"
        );
        stderr
    }

    fn spawn(&self, script: &str) -> Process {
        let number = self.logs.fetch_add(1, Ordering::Relaxed);
        let [stdout, stderr] = ["out", "err"].map(|stream| self.path(&format!(".{number}.{stream}")));
        let path =
            env::join_paths([programs()].into_iter().chain(env::split_paths(&env::var_os("PATH").unwrap())))
                .unwrap();
        let mut shell = Command::new("bash");
        shell.args(["-eo", "pipefail", "-c", script]).current_dir(self.folder.path()).env("PATH", path);
        shell.env("XDG_STATE_HOME", self.path("home")).env("XDG_CACHE_HOME", self.path("home"));
        // Each host and edge would otherwise begin with a second of compiling.
        shell.env("ALPINE_CACHE", programs().join("test-cache"));
        [
            "ALPINE_DATA",
            "ALPINE_EDGE",
            "ALPINE_TOKEN",
            "ALPINE_DATABASE",
            "ALPINE_LOG",
            "ALPINE_HELPER_TOKEN",
        ]
        .iter()
        .for_each(|name| _ = shell.env_remove(name));
        let child = shell
            .stdin(Stdio::piped())
            .stdout(File::create(&stdout).unwrap())
            .stderr(File::create(&stderr).unwrap())
            .spawn()
            .unwrap();
        Process { child, stdout, stderr }
    }
}

impl Outcome {
    /// Each line of standard output, as JSON.
    pub fn lines(&self) -> Vec<Value> {
        json_lines(&self.stdout)
    }

    /// The last line of standard output, as JSON.
    pub fn json(&self) -> Value {
        serde_json::from_str(self.stdout.lines().last().expect("it printed a line")).unwrap()
    }

    /// The number at `pointer` in each line.
    pub fn numbers(&self, pointer: &str) -> Vec<f64> {
        self.lines()
            .iter()
            .map(|line| {
                line.pointer(pointer)
                    .and_then(Value::as_f64)
                    .unwrap_or_else(|| panic!("no {pointer} in {line}"))
            })
            .collect()
    }
}

impl Process {
    /// Writes to its standard input.
    pub fn feed(&mut self, text: &str) {
        self.child.stdin.as_mut().unwrap().write_all(text.as_bytes()).unwrap();
    }

    /// Takes its standard input, to feed it from another thread.
    pub fn take_input(&mut self) -> ChildStdin {
        self.child.stdin.take().unwrap()
    }

    /// Its standard error so far.
    pub fn log(&self) -> String {
        read_lossy(&self.stderr)
    }

    /// The whole lines of its standard output so far, as JSON.
    pub fn lines(&self) -> Vec<Value> {
        json_lines(read_lossy(&self.stdout).rsplit_once('\n').map_or("", |(whole, _)| whole))
    }

    /// Waits until its standard error has said `text`, `times` in all.
    #[track_caller]
    pub fn until_says(&mut self, text: &str, times: usize) {
        self.says_within(PATIENCE, text, times);
    }

    /// The same, for what takes minutes.
    #[track_caller]
    pub fn says_within(&mut self, limit: Duration, text: &str, times: usize) {
        within(limit, &format!("it says {text:?}"), || {
            let ended = self.child.try_wait().unwrap().is_some();
            let has_said = self.log().matches(text).count() >= times;
            assert!(has_said || !ended, "it ended without saying {text:?}");
            has_said.then_some(())
        });
    }

    /// Sends it a signal, such as `TERM`.
    pub fn signal(&self, name: &str) {
        assert!(
            Command::new("bash")
                .args(["-c", &format!("kill -{name} {}", self.id())])
                .status()
                .unwrap()
                .success()
        );
    }

    /// Its process id.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Its resident memory, in kilobytes.
    pub fn resident_kb(&self) -> u64 {
        self.kilobytes("VmRSS:")
    }

    /// The most that that has been.
    pub fn peak_kb(&self) -> u64 {
        self.kilobytes("VmHWM:")
    }

    /// The processor time that it has used.
    pub fn processor_seconds(&self) -> f64 {
        let stat = read_lossy(Path::new(&format!("/proc/{}/stat", self.id())));
        stat.split(' ').skip(13).take(2).flat_map(str::parse::<f64>).sum::<f64>() / 100.0
    }

    fn kilobytes(&self, key: &str) -> u64 {
        let status = read_lossy(Path::new(&format!("/proc/{}/status", self.id())));
        status
            .lines()
            .find_map(|line| line.strip_prefix(key)?.trim_end_matches("kB").trim().parse().ok())
            .unwrap()
    }

    /// Ends it with SIGKILL, and waits until it is gone.
    pub fn kill(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }

    /// Closes its input, and waits for its end.
    pub fn finish(mut self) -> Outcome {
        drop(self.child.stdin.take());
        let success = self.child.wait().unwrap().success();
        Outcome { success, stdout: read_lossy(&self.stdout), stderr: self.log() }
    }

    /// Sends SIGTERM, and waits for a clean end.
    pub fn stop(mut self) -> Outcome {
        self.signal("TERM");
        until_some("it stops", || self.child.try_wait().unwrap());
        let outcome = self.finish();
        assert!(outcome.success, "it did not stop cleanly:\n{}", outcome.stderr);
        outcome
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = self.log();
            eprintln!(
                "--- the end of a process's log:\n{}",
                &log[log.floor_char_boundary(log.len().saturating_sub(3000))..]
            );
        }
    }
}

fn read_lossy(path: &Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into()
}

fn json_lines(text: &str) -> Vec<Value> {
    text.lines().map(|line| serde_json::from_str(line).unwrap_or_else(|e| panic!("{e}: {line}"))).collect()
}
