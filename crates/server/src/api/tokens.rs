//! Routes for API tokens.

use alpine_protocol::Name;
use axum::{Extension, Json};
use utoipa_axum::routes;

use super::{
    Page, Routes,
    extract::{Answer, Body, Handle, Paging, Path, Query},
};
use crate::internal::{
    fleet::tokens::NewToken,
    records::{Caller, TokenRecord},
};

pub(super) fn routes() -> Routes {
    Routes::default()
        .routes(routes!(list_tokens, create_token))
        .routes(routes!(revoke_token))
        .routes(routes!(show_caller))
}

/// Lists the named tokens, without their secrets.
#[utoipa::path(get, path = "/tokens", params(Paging), responses((status = OK, body = Page<TokenRecord>)))]
async fn list_tokens(edge: Handle, Query(paging): Query<Paging>) -> Answer<Page<TokenRecord>> {
    edge.documents(paging, |token: &TokenRecord| token.name.to_string()).await
}

/// Makes a token. Only this answer holds its secret.
#[utoipa::path(post, path = "/tokens", request_body = Caller, responses((status = OK, body = NewToken)))]
async fn create_token(edge: Handle, Body(caller): Body<Caller>) -> Answer<NewToken> {
    edge.change(move |fleet, act| fleet.tokens.create(act, caller)).await
}

/// Revokes a token.
#[utoipa::path(delete, path = "/tokens/{name}", params(("name" = String, Path)), responses((status = OK)))]
async fn revoke_token(edge: Handle, Path(name): Path<Name>) -> Answer<()> {
    edge.change(move |fleet, act| fleet.tokens.revoke(act, &name)).await
}

/// Shows the name and the role of the token that asks.
#[utoipa::path(get, path = "/caller", responses((status = OK, body = Caller)))]
async fn show_caller(Extension(caller): Extension<Caller>) -> Json<Caller> {
    Json(caller)
}
