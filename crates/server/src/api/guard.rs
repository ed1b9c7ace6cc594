//! What a request must pass before its body is read: a token, a role, and known parameters.

use std::{
    collections::HashMap,
    net::SocketAddr,
    sync::{Arc, LazyLock},
};

use alpine_diagnostics::{printable, spelling};
use axum::{
    extract::{ConnectInfo, MatchedPath, Request, State},
    http::{HeaderValue, Method, StatusCode, header},
    middleware::Next,
    response::{IntoResponse, Response},
};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use subtle::ConstantTimeEq;
use utoipa::openapi::path::{Operation, ParameterIn};

use super::extract::Problem;
use crate::internal::{
    edge::Edge,
    records::{Caller, Role},
};

/// Names the parameters that a route of release 0.1 has ignored.
const UNKNOWN_PARAMETERS: &str = "alpine-unknown-parameters";
const MAX_NAMED: usize = 16;
/// The routes of release 0.1, which go on taking any parameter.
const LENIENT: [(&str, &str); 4] = [
    (
        "GET",
        "/authors /components /events /groups /groups/{name} /releases /releases/{id} /reports /tasks \
         /tasks/{id} /tasks/{id}/estimates /terminals /terminals/{name} /trust",
    ),
    (
        "POST",
        "/authors /backups /components /groups/{name}/revert /releases /releases/{id}/approve /tasks \
         /terminals /trust /trust/keys",
    ),
    ("PUT", "/groups/{name}/preference /groups/{name}/watch"),
    ("DELETE", "/authors/{key} /groups/{name}/watch /tasks/{id} /terminals/{name}"),
];

/// The query parameters of each method and route, as the API's description has them.
static PARAMETERS: LazyLock<HashMap<(Method, String), Vec<String>>> = LazyLock::new(|| {
    let names = |operation: Operation| {
        let parameters = operation.parameters.into_iter().flatten();
        parameters
            .filter(|parameter| parameter.parameter_in == ParameterIn::Query)
            .map(|parameter| parameter.name)
            .collect()
    };
    let mut all = HashMap::new();
    for (path, item) in super::openapi().paths.paths {
        let methods = [Method::GET, Method::POST, Method::PUT, Method::PATCH, Method::DELETE];
        for (method, operation) in
            methods.into_iter().zip([item.get, item.post, item.put, item.patch, item.delete])
        {
            all.extend(operation.map(|operation| ((method, path.clone()), names(operation))));
        }
    }
    all
});

/// Finds out whose request this is, and whether they may make it.
pub(super) async fn authorise(
    State(edge): State<Arc<Edge>>,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    mut request: Request,
    next: Next,
) -> Response {
    if matches!(request.uri().path(), "/healthz" | "/metrics") && peer.ip().to_canonical().is_loopback() {
        return next.run(request).await;
    }
    let token = request
        .headers()
        .get(header::AUTHORIZATION)
        .and_then(|value| value.as_bytes().strip_prefix(b"Bearer "));
    let is_first = token.is_some_and(|token| token.ct_eq(edge.token.as_bytes()).into());
    let Some(caller) = is_first.then(Caller::first).or_else(|| edge.fleet.view().caller(token?)) else {
        let mend =
            "send `Authorization: Bearer TOKEN`, with the token from the edge's data folder or a named one";
        return ([(header::WWW_AUTHENTICATE, "Bearer")], Problem(StatusCode::UNAUTHORIZED, mend.into()))
            .into_response();
    };
    let needed = role_for(request.method(), request.uri().path());
    if caller.role < needed {
        let Caller { name, role } = caller;
        let cause = format!("this needs the role {needed}, and the token `{name}` has the role {role}");
        return Problem(StatusCode::FORBIDDEN, cause).into_response();
    }
    request.extensions_mut().insert(caller);
    next.run(request).await
}

/// Refuses a parameter that the route does not know, since a misspelt filter would silently filter nothing.
pub(super) async fn check_parameters(request: Request, next: Next) -> Response {
    let route = request.extensions().get::<MatchedPath>().map_or("", MatchedPath::as_str);
    let method = if request.method() == Method::HEAD { Method::GET } else { request.method().clone() };
    let is_lenient = LENIENT.iter().any(|(of, routes)| {
        method == *of
            && route.strip_prefix("/api/v1").is_some_and(|route| routes.split(' ').any(|old| old == route))
    });
    let Some(known) = PARAMETERS.get(&(method, route.into())) else { return next.run(request).await };
    let given = url::form_urlencoded::parse(request.uri().query().unwrap_or_default().as_bytes());
    let unknown = given.filter(|(name, _)| !known.iter().any(|known| known == name));
    let unknown: Vec<String> = unknown.take(MAX_NAMED).map(|(name, _)| printable(&name, 64)).collect();
    match unknown.first() {
        None => next.run(request).await,
        Some(_) if is_lenient => {
            let encode =
                |name: &String| utf8_percent_encode(name, NON_ALPHANUMERIC).to_string().replace("%5F", "_");
            let names = HeaderValue::try_from(unknown.iter().map(encode).collect::<Vec<_>>().join(", "));
            let mut response = next.run(request).await;
            names
                .into_iter()
                .for_each(|names| drop(response.headers_mut().insert(UNKNOWN_PARAMETERS, names)));
            response
        }
        Some(name) => {
            let takes = if known.is_empty() { "none".into() } else { known.join(", ") };
            let hint = spelling::suggestion(name, known.iter().map(String::as_str));
            Problem(
                StatusCode::BAD_REQUEST,
                format!("unknown parameter `{name}`; this route takes {takes}{hint}"),
            )
            .into_response()
        }
    }
}

fn role_for(method: &Method, path: &str) -> Role {
    match path.strip_prefix("/api/v1/").and_then(|rest| rest.split('/').next()) {
        Some("tokens") => Role::Admin,
        Some("tasks") if path.ends_with("/dap") => Role::Operator,
        Some("publications" | "caller") if method.is_safe() => Role::Reader,
        _ if method.is_safe() => Role::Viewer,
        Some("trust" | "authors" | "backups") => Role::Admin,
        _ => Role::Operator,
    }
}
