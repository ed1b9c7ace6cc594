//! The HTTP API, its OpenAPI description, and the console's files.

mod console;
mod dap;
mod data;
mod estimates;
mod extract;
mod gauges;
mod groups;
mod guard;
mod publications;
mod releases;
mod sums;
mod tags;
mod terminals;
mod tokens;
mod trust;

use std::{sync::Arc, time::Duration};

use axum::{
    Router,
    extract::{DefaultBodyLimit, State},
    http::{HeaderValue, StatusCode, header},
    middleware,
    response::{IntoResponse, Response},
    routing::get,
};
pub use data::NewBackup;
pub use extract::Page;
pub use trust::TrustState;
use utoipa::openapi::{
    Info, OpenApi,
    security::{Http, HttpAuthScheme, SecurityRequirement, SecurityScheme},
};
use utoipa_axum::router::OpenApiRouter;

use self::{extract::Problem, gauges::Gauges};
use crate::internal::edge::Edge;

/// The most bytes in a request, but for components and reference data.
const MAX_BODY_BYTES: usize = 1 << 20;
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; frame-ancestors 'none'; form-action 'none'";
/// How long a scrape waits for the fleet's gauges. Prometheus itself waits 10 s.
const SCRAPE: Duration = Duration::from_secs(8);

type Routes = OpenApiRouter<Arc<Edge>>;

fn routes() -> Routes {
    let parts = [
        terminals::routes(),
        tags::routes(),
        data::routes(),
        estimates::routes(),
        publications::routes(),
        sums::routes(),
        releases::routes(),
        groups::routes(),
        trust::routes(),
        tokens::routes(),
    ];
    Routes::default().nest("/api/v1", parts.into_iter().fold(Routes::default(), Routes::merge))
}

pub fn openapi() -> OpenApi {
    let mut api = routes().into_openapi();
    api.info = Info::new("ALPINE edge", env!("CARGO_PKG_VERSION"));
    api.info.description =
        Some("Errors are {\"error\": text}, with status 400, 401, 403, 404, 413, 500 or 503.".into());
    api.components
        .get_or_insert_default()
        .add_security_scheme("token", SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer)));
    api.security = Some(vec![SecurityRequirement::new("token", [""; 0])]);
    api
}

pub fn router(edge: Arc<Edge>) -> Router {
    let guarded = Router::from(routes())
        .route("/api/v1/openapi.json", get(async || axum::Json(openapi())))
        .merge(dap::guarded_routes())
        .route("/healthz", get(health))
        .route("/metrics", get(metrics))
        .fallback(async || {
            Problem(StatusCode::NOT_FOUND, "there is no such route; see /api/v1/openapi.json".into())
        })
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
        .layer(middleware::from_fn(guard::check_parameters))
        .layer(middleware::from_fn_with_state(edge.clone(), guard::authorise));
    console::routes()
        .merge(dap::public_routes())
        .merge(guarded)
        .layer(middleware::map_response(harden))
        .with_state(edge)
}

async fn harden(mut response: Response) -> Response {
    for (name, value) in [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

async fn health(State(edge): State<Arc<Edge>>) -> (StatusCode, String) {
    edge.trouble().map_or((StatusCode::OK, "ok".into()), |trouble| (StatusCode::SERVICE_UNAVAILABLE, trouble))
}

/// The edge's own counters are given even when the store does not answer.
async fn metrics(State(edge): State<Arc<Edge>>) -> Result<impl IntoResponse, Problem> {
    let mut gauges = None;
    if edge.metrics.store_working.get() == 1 {
        let edge = edge.clone();
        if let Ok(read) =
            tokio::time::timeout(SCRAPE, tokio::task::spawn_blocking(move || Gauges::read(&edge))).await
        {
            gauges = read?
                .inspect_err(|error| tracing::error!("the fleet's metrics cannot be read: {error:#}"))
                .ok();
        }
    }
    Ok((
        [(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")],
        edge.metrics.encode_with(&Gauges::into_registry(gauges))?,
    ))
}
