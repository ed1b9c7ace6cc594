//! The HTTP API, its OpenAPI description, and the dashboard's files.

mod data;
mod estimates;
mod extract;
mod groups;
mod releases;
mod terminals;
mod trust;

use std::{net::SocketAddr, sync::Arc};

use axum::{
    Router,
    extract::{ConnectInfo, DefaultBodyLimit, Request, State},
    http::{HeaderValue, StatusCode, header},
    middleware,
    middleware::Next,
    response::{IntoResponse, Response},
    routing::get,
};
pub use data::NewBackup;
pub use extract::Page;
use subtle::ConstantTimeEq;
pub use trust::TrustState;
use utoipa::openapi::{
    Info, OpenApi,
    security::{Http, HttpAuthScheme, SecurityRequirement, SecurityScheme},
};
use utoipa_axum::router::OpenApiRouter;

use self::extract::Problem;
use crate::edge::Edge;

/// The most bytes in a request, but for components and reference data.
const MAX_BODY_BYTES: usize = 1 << 20;
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; frame-ancestors 'none'; form-action 'none'";
const FILES: [(&str, &str, &str); 4] = [
    ("/", "text/html; charset=utf-8", include_str!("../../dashboard/index.html")),
    ("/dashboard.css", "text/css; charset=utf-8", include_str!("../../dashboard/dashboard.css")),
    ("/dashboard.js", "text/javascript; charset=utf-8", include_str!("../../dashboard/dashboard.js")),
    ("/draw.js", "text/javascript; charset=utf-8", include_str!("../../dashboard/draw.js")),
];

type Routes = OpenApiRouter<Arc<Edge>>;

fn routes() -> Routes {
    let parts = [
        terminals::routes(),
        data::routes(),
        estimates::routes(),
        releases::routes(),
        groups::routes(),
        trust::routes(),
    ];
    Routes::default().nest("/api/v1", parts.into_iter().fold(Routes::default(), Routes::merge))
}

/// The description of the API.
pub fn openapi() -> OpenApi {
    let mut api = routes().into_openapi();
    api.info = Info::new("ALPINE edge", env!("CARGO_PKG_VERSION"));
    api.info.description =
        Some("Errors are {\"error\": text}, with status 400, 401, 404, 413 or 500.".into());
    api.components
        .get_or_insert_default()
        .add_security_scheme("token", SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer)));
    api.security = Some(vec![SecurityRequirement::new("token", [""; 0])]);
    api
}

/// Everything that an edge serves.
pub fn router(edge: Arc<Edge>) -> Router {
    let guarded = Router::from(routes())
        .route("/api/v1/openapi.json", get(async || axum::Json(openapi())))
        .route("/healthz", get(health))
        .route("/metrics", get(metrics))
        .fallback(async || {
            Problem(StatusCode::NOT_FOUND, "there is no such route; see /api/v1/openapi.json".into())
        })
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
        .layer(middleware::from_fn_with_state(edge.clone(), authorise));
    let open = FILES.into_iter().fold(guarded, |router, (path, kind, text)| {
        router.route(path, get(move || async move { ([(header::CONTENT_TYPE, kind)], text) }))
    });
    open.layer(middleware::map_response(harden)).with_state(edge)
}

/// Runs before any body is read.
async fn authorise(
    State(edge): State<Arc<Edge>>,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    request: Request,
    next: Next,
) -> Response {
    let is_probe =
        matches!(request.uri().path(), "/healthz" | "/metrics") && peer.ip().to_canonical().is_loopback();
    let token = request
        .headers()
        .get(header::AUTHORIZATION)
        .and_then(|value| value.as_bytes().strip_prefix(b"Bearer "));
    if is_probe || token.is_some_and(|token| token.ct_eq(edge.token.as_bytes()).into()) {
        return next.run(request).await;
    }
    let problem = Problem(
        StatusCode::UNAUTHORIZED,
        "send `Authorization: Bearer TOKEN`, with the token from the edge's data folder".into(),
    );
    ([(header::WWW_AUTHENTICATE, "Bearer")], problem).into_response()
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

async fn metrics(State(edge): State<Arc<Edge>>) -> Result<impl IntoResponse, Problem> {
    Ok((
        [(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")],
        edge.metrics.encode()?,
    ))
}
