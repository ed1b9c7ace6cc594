//! The log on standard error.

use std::{
    fmt::{self, Write as _},
    io,
};

use tracing::{Event, Level, Subscriber, level_filters::LevelFilter};
use tracing_subscriber::{
    filter::Targets,
    fmt::{FmtContext, FormatEvent, FormatFields, format::Writer},
    prelude::*,
    registry::LookupSpan,
};

use crate::text::printable;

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
