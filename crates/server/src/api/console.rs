//! The console's files, which are part of the program. They hold no data, so they need no token.

use axum::{Router, http::header, routing::get};

macro_rules! embed {
    ($($name:literal),+ $(,)?) => { &[$(($name, include_str!(concat!("../../console/", $name)))),+] };
}

const FILES: &[(&str, &str)] = embed![
    "index.html",
    "console.css",
    "main.js",
    "api.js",
    "chart.js",
    "dom.js",
    "format.js",
    "page.js",
    "time.js",
    "views/answer.js",
    "views/enrol.js",
    "views/figures.js",
    "views/events.js",
    "views/launch.js",
    "views/map.js",
    "views/privacy.js",
    "views/published.js",
    "views/release.js",
    "views/releases.js",
    "views/results.js",
    "views/study.js",
    "views/tags.js",
    "views/tasks.js",
    "views/terminal.js",
    "views/terminals.js",
    "views/tokens.js",
    "views/upload.js",
    "vendor/uPlot.iife.min.js",
    "vendor/uPlot.min.css",
];

pub(super) fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    FILES.iter().fold(Router::new(), |router, &(name, text)| {
        let (path, kind) = match name.rsplit('.').next() {
            Some("html") => ("", "text/html; charset=utf-8"),
            Some("css") => (name, "text/css; charset=utf-8"),
            _ => (name, "text/javascript; charset=utf-8"),
        };
        router.route(&format!("/{path}"), get(move || async move { ([(header::CONTENT_TYPE, kind)], text) }))
    })
}
