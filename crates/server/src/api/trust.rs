//! Routes for keys: the root's delegations, and trusted authors.

use alpine_protocol::{Envelope, PublicKey};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::{
    Page, Routes,
    extract::{Answer, Body, Handle, Paging, Path, Query},
};
use crate::internal::records::{Author, Delegation};

pub(super) fn routes() -> Routes {
    Routes::default()
        .routes(routes!(show_trust, delegate))
        .routes(routes!(new_key))
        .routes(routes!(list_authors, add_author))
        .routes(routes!(remove_author))
}

/// The delegation in force.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct TrustState {
    /// The delegation.
    #[serde(flatten)]
    pub delegation: Delegation,
    /// The highest version that a terminal has from before a restore, or 0. It follows only a higher one.
    #[serde(default)]
    pub lost: u32,
}

/// Shows the delegation in force.
#[utoipa::path(get, path = "/trust", responses((status = OK, body = TrustState)))]
async fn show_trust(edge: Handle) -> Answer<TrustState> {
    edge.query(|fleet| {
        Ok(TrustState { delegation: fleet.keyring.delegation()?, lost: fleet.restores.lost_delegation()? })
    })
    .await
}

/// Takes the next delegation, as the root key signed it.
#[utoipa::path(post, path = "/trust", request_body = Envelope, responses((status = OK, body = Delegation)))]
async fn delegate(edge: Handle, Body(envelope): Body<Envelope>) -> Answer<Delegation> {
    edge.change(move |fleet, act| fleet.keyring.delegate(act, envelope)).await
}

/// Makes a release key for the root to delegate to.
#[utoipa::path(post, path = "/trust/keys", responses((status = OK, body = PublicKey)))]
async fn new_key(edge: Handle) -> Answer<PublicKey> {
    edge.change(|fleet, _| fleet.keyring.new_release_key()).await
}

/// Lists the authors whose components are accepted.
#[utoipa::path(get, path = "/authors", params(Paging), responses((status = OK, body = Page<Author>)))]
async fn list_authors(edge: Handle, Query(paging): Query<Paging>) -> Answer<Page<Author>> {
    edge.documents(paging, |author: &Author| author.key.to_string()).await
}

/// Trusts an author.
#[utoipa::path(post, path = "/authors", request_body = Author, responses((status = OK, body = Author)))]
async fn add_author(edge: Handle, Body(author): Body<Author>) -> Answer<Author> {
    edge.change(move |fleet, act| fleet.components.trust_author(act, author)).await
}

/// Stops trusting an author.
#[utoipa::path(delete, path = "/authors/{key}", params(("key" = String, Path)), responses((status = OK)))]
async fn remove_author(edge: Handle, Path(key): Path<PublicKey>) -> Answer<()> {
    edge.change(move |fleet, act| fleet.components.distrust_author(act, key)).await
}
