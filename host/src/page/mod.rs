//! The resident's page. It knows only the state folder, as the commands do.
//!
//! Its address holds a secret. So no other site can read it or post to it, not even under a name that was bent to
//! this machine, and neither can another user of the machine.

mod view;

use std::{
    collections::{HashMap, VecDeque},
    net::SocketAddr,
    path::{Path, PathBuf},
    sync::Arc,
    thread,
};

use alpine_https::Port;
use alpine_protocol::Digest;
use anyhow::{Context, Result, bail, ensure};
use axum::{
    Router,
    body::Bytes,
    extract::{DefaultBodyLimit, State},
    http::{HeaderMap, Method, StatusCode, Uri, header},
    response::{Html, IntoResponse, Redirect, Response},
};
use subtle::ConstantTimeEq;

use crate::internal::{
    link::leaving,
    sent,
    status::Overview,
    wishes::{Leaving, Wishes},
};

const SECRET: &str = "page.json";
const MAX_FORM_BYTES: usize = 1024;
const SHOWN_REPORTS: usize = 50;
const HEADERS: [(header::HeaderName, &str); 4] = [
    (
        header::CONTENT_SECURITY_POLICY,
        "default-src 'none'; style-src 'self'; img-src data:; form-action 'self'; frame-ancestors 'none'",
    ),
    (header::REFERRER_POLICY, "same-origin"),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::CACHE_CONTROL, "no-store"),
];

struct Page {
    state: PathBuf,
    /// `/SECRET/`.
    path: String,
}

/// Serves it for as long as the process lasts. Returns its address.
pub(crate) fn serve(address: SocketAddr, state: &Path) -> Result<String> {
    let page = Page { state: state.into(), path: format!("/{}/", secret(state)?) };
    let port =
        Port::bind(address, None).context("the page cannot be served; choose another address with --page")?;
    let url = format!("{}{}", port.url, page.path);
    let router = Router::new()
        .fallback(answer)
        .layer(DefaultBodyLimit::max(MAX_FORM_BYTES))
        .with_state(Arc::new(page));
    // One request at a time, so that a flood takes one core at most.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let serving = runtime.block_on(async { port.serve(router) })?;
    thread::Builder::new().name("page".into()).spawn(move || {
        let _serving = serving;
        runtime.block_on(std::future::pending::<()>());
    })?;
    tracing::info!("the resident's page is at {url}");
    if !address.ip().is_loopback() {
        tracing::warn!(
            "the page is not encrypted: whoever can listen on this network can read it, and learn its address"
        );
    }
    Ok(url)
}

#[derive(serde::Serialize, serde::Deserialize)]
struct Secret {
    secret: String,
}

fn secret(state: &Path) -> Result<String> {
    let file = state.join(SECRET);
    if !file.exists() {
        alpine_files::write_secret_record(
            1,
            &file,
            &Secret { secret: Digest(rand::random()).to_string()[..32].into() },
        )?;
    }
    let secret = alpine_files::read_record(&file)?.map(|Secret { secret }| secret);
    secret
        .filter(|secret| secret.len() >= 32)
        .with_context(|| format!("{} holds no secret; delete it to get a new one", file.display()))
}

async fn answer(
    State(page): State<Arc<Page>>,
    method: Method,
    uri: Uri,
    headers: HeaderMap,
    form: Bytes,
) -> impl IntoResponse {
    let rest = uri
        .path()
        .split_at_checked(page.path.len())
        .filter(|(start, _)| start.as_bytes().ct_eq(page.path.as_bytes()).into());
    let response = match (method, rest.map(|(_, rest)| rest)) {
        (Method::GET, Some("")) => page.show(None),
        (Method::GET, Some("page.css")) => {
            ([(header::CONTENT_TYPE, "text/css")], include_str!("page.css")).into_response()
        }
        (Method::POST, Some("")) if is_foreign(&headers) => {
            (StatusCode::FORBIDDEN, "Another site cannot use this page.").into_response()
        }
        (Method::POST, Some("")) => {
            match page.act(&url::form_urlencoded::parse(&form).into_owned().collect()) {
                Ok(()) => Redirect::to(&page.path).into_response(),
                Err(error) => {
                    (StatusCode::BAD_REQUEST, page.show(Some(format!("{error:#}")))).into_response()
                }
            }
        }
        _ => (StatusCode::NOT_FOUND, "`alpine-host status` shows this page's whole address.").into_response(),
    };
    (HEADERS, response)
}

/// Whether a browser says that another site has sent the request.
fn is_foreign(headers: &HeaderMap) -> bool {
    let text = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or_default());
    match text("sec-fetch-site") {
        Some(site) => !matches!(site, "same-origin" | "none"),
        None => text("origin")
            .is_some_and(|origin| origin.split_once("://").map(|(_, host)| host) != text("host")),
    }
}

impl Page {
    fn show(&self, problem: Option<String>) -> Response {
        let read = || {
            let mut latest = VecDeque::new();
            sent::each(&self.state, |sent| {
                latest.push_front(sent);
                latest.truncate(SHOWN_REPORTS);
                Ok(())
            })?;
            anyhow::Ok(view::page(
                &Overview::read(&self.state)?,
                latest.make_contiguous(),
                problem.as_deref(),
            ))
        };
        match read() {
            Ok(page) => Html(page.into_string()).into_response(),
            Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, format!("{error:#}")).into_response(),
        }
    }

    fn act(&self, form: &HashMap<String, String>) -> Result<()> {
        let field = |name: &str| form.get(name).map_or("", String::as_str);
        let state = &self.state;
        match field("do") {
            "pause" => Wishes::change(state, |wishes| wishes.pause(humantime::parse_duration(field("for"))?)),
            "resume" => Wishes::change(state, |wishes| {
                wishes.resume();
                Ok(())
            }),
            "lower" => {
                let (current, epsilon) = (
                    Overview::read(state)?.budget(),
                    field("epsilon").parse().context("ε must be a number")?,
                );
                Wishes::change(state, |wishes| wishes.lower_budget(current, epsilon))
            }
            "leave" => {
                ensure!(form.contains_key("sure"), "tick the box to say that you are sure");
                leaving::ask(state, Leaving { erase: form.contains_key("erase") })
            }
            _ => bail!("the form is not one of this page's"),
        }
        .map(drop)
    }
}
