//! Messages on standard error: their form, their rate, and text from strangers within them.

use std::{
    fmt::{self, Write as _},
    io::{self, Write as _},
    process::ExitCode,
    time::Instant,
};

use tracing::{Event, Level, Subscriber, level_filters::LevelFilter};
use tracing_subscriber::{
    filter::Targets,
    fmt::{FmtContext, FormatEvent, FormatFields, format::Writer},
    prelude::*,
    registry::LookupSpan,
};

/// Sends this project's messages to standard error, for people or as JSON lines. The variable
/// `ALPINE_LOG` sets the level: `error`, `warn`, `info` (the default) or `debug`.
pub fn init(json: bool) {
    let level =
        std::env::var("ALPINE_LOG").ok().and_then(|level| level.parse().ok()).unwrap_or(LevelFilter::INFO);
    let registry = tracing_subscriber::registry().with(Targets::new().with_target("alpine", level));
    let layer = tracing_subscriber::fmt::layer().with_writer(io::stderr).log_internal_errors(false);
    // An embedding program may have installed its own subscriber, which then stays.
    let _ = if json {
        registry.with(layer.json().flatten_event(true)).try_init()
    } else {
        registry.with(layer.event_format(Plain)).try_init()
    };
}

/// Prints a failure with its causes. A closed standard output is how `| head` ends, and no failure.
pub fn exit(outcome: anyhow::Result<()>) -> ExitCode {
    match outcome {
        Err(error)
            if error.downcast_ref::<io::Error>().is_none_or(|e| e.kind() != io::ErrorKind::BrokenPipe) =>
        {
            let lines: Vec<String> = format!("{error:#}").lines().map(|line| printable(line, 4096)).collect();
            let _ = writeln!(io::stderr(), "error: {}", lines.join("\n"));
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}

/// `text` on one line, cut after about `limit` bytes, with control characters escaped.
pub fn printable(text: &str, limit: usize) -> String {
    let mut line = String::new();
    for c in text.chars() {
        if line.len() >= limit {
            line.push('…');
            break;
        }
        if c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}') {
            line.extend(c.escape_default());
        } else {
            line.push(c);
        }
    }
    line
}

/// A token bucket.
#[derive(Debug, Clone)]
pub struct Throttle {
    burst: f64,
    per_second: f64,
    tokens: f64,
    refilled: Instant,
}

impl Throttle {
    /// Admits `burst` events at once, and `per_second` in the long run.
    pub fn new(burst: f64, per_second: f64) -> Self {
        Self { burst, per_second, tokens: burst, refilled: Instant::now() }
    }

    /// The rate for a warning that may repeat: ten at once, then one a minute.
    pub fn warnings() -> Self {
        Self::new(10.0, 1.0 / 60.0)
    }

    /// Whether one more event fits.
    pub fn admit(&mut self) -> bool {
        let now = Instant::now();
        self.tokens = (self.tokens + (now - self.refilled).as_secs_f64() * self.per_second).min(self.burst);
        self.refilled = now;
        let admitted = self.tokens >= 1.0;
        self.tokens -= f64::from(admitted);
        admitted
    }
}

struct Plain;

impl<S: Subscriber + for<'a> LookupSpan<'a>, N: for<'a> FormatFields<'a> + 'static> FormatEvent<S, N>
    for Plain
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut writer: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let mut line = String::new();
        match *event.metadata().level() {
            Level::ERROR => write!(line, "error: ")?,
            Level::WARN => write!(line, "warning: ")?,
            _ => {}
        }
        context.format_fields(Writer::new(&mut line), event)?;
        writeln!(writer, "{}", printable(&line, 4096))
    }
}
