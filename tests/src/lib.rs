//! The harness of the end-to-end tests and the benchmarks: real programs, as separate processes,
//! on loopback. Its functions panic where a test should fail.

pub mod attacks;
pub mod broker;
pub mod browser;
pub mod clock;
pub mod fleet;
pub mod history;
pub mod homes;
pub mod inputs;
pub mod meter;
pub mod parsers;
pub mod postgres;
pub mod process;
pub mod relay;
pub mod sums;
pub mod wire;

use std::{
    env,
    io::Write,
    net::TcpListener,
    path::{Path, PathBuf},
    sync::atomic::{AtomicU32, Ordering},
    thread,
    time::{Duration, Instant},
};

/// A path in the repository.
pub fn repo(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name(path)
}

/// Gives what a test needs, or says that the test is skipped. In CI, nothing may be missing.
pub fn needs<T>(what: &str, found: Option<T>) -> Option<T> {
    if found.is_none() {
        assert!(env::var_os("CI").is_none(), "CI must provide {what}");
        // Straight to the stream, past the test runner's capture.
        let _ = writeln!(
            std::io::stderr(),
            "skipped {}: it needs {what}",
            thread::current().name().unwrap_or("a test")
        );
    }
    found
}

/// The public data sets.
pub fn data() -> Option<PathBuf> {
    needs(
        "the public data sets, in the folder that ALPINE_TEST_DATA names",
        env::var_os("ALPINE_TEST_DATA").map(PathBuf::from),
    )
}

/// A program from outside the project.
pub fn tool(name: &str) -> Option<PathBuf> {
    let folders: Vec<_> =
        env::split_paths(&env::var_os("PATH").unwrap_or_default()).chain(["/usr/sbin".into()]).collect();
    needs(
        &format!("the program `{name}`"),
        folders.into_iter().map(|folder| folder.join(name)).find(|path| path.is_file()),
    )
}

/// It only ends a test that would hang.
const PATIENCE: Duration = Duration::from_secs(120);

/// Waits until `check` gives something.
#[track_caller]
pub fn until_some<T>(what: &str, check: impl FnMut() -> Option<T>) -> T {
    within(PATIENCE, what, check)
}

/// Like [`until_some`], for what takes minutes.
#[track_caller]
pub fn within<T>(limit: Duration, what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    let mut pause = Duration::from_millis(1);
    loop {
        if let Some(found) = check() {
            return found;
        }
        assert!(started.elapsed() < limit, "gave up waiting until {what}");
        thread::sleep(pause);
        pause = (started.elapsed() / 20).clamp(Duration::from_millis(1), Duration::from_millis(100));
    }
}

/// Waits until `check` holds.
#[track_caller]
pub fn until(what: &str, mut check: impl FnMut() -> bool) {
    until_some(what, || check().then_some(()));
}

/// A loopback port for a server that must come back on the same one. It is below the range that the
/// kernel hands out, so nothing else takes it meanwhile.
pub fn free_port() -> u16 {
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    let next =
        || (10_000 + (std::process::id() * 211 + TAKEN.fetch_add(1, Ordering::Relaxed)) % 20_000) as u16;
    std::iter::repeat_with(next)
        .take(20_000)
        .find(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok())
        .expect("a port is free")
}

/// Asserts that a text contains each of the given parts.
#[macro_export]
macro_rules! assert_says {
    ($text:expr, $($part:expr),+ $(,)?) => {
        match &$text {
            text => { $(assert!(text.contains($part), "expected {:?} in:\n{text}", $part);)+ }
        }
    };
}
