//! Routes for tags.

use std::collections::BTreeMap;

use axum::extract::DefaultBodyLimit;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::{
    Routes,
    extract::{Answer, Body, Handle, Query, Raw},
};
use crate::internal::fleet::tags::Tagging;

pub(super) fn routes() -> Routes {
    Routes::default()
        .routes(routes!(list_tags, tag))
        .routes(routes!(import_tags))
        .layer(DefaultBodyLimit::max(Tagging::MAX_BYTES))
}

/// Lists the tags: for each key, how many terminals have each value now.
#[utoipa::path(get, path = "/tags", responses((status = OK, body = BTreeMap<String, BTreeMap<String, u64>>)))]
async fn list_tags(edge: Handle) -> Answer<BTreeMap<String, BTreeMap<String, u64>>> {
    edge.read(|edge, now| edge.fleet.tags.census(now)).await
}

#[derive(Serialize, ToSchema)]
struct Tagged {
    /// How many terminals were named.
    terminals: usize,
}

/// Tags terminals: all of them, or if one cannot be, none.
#[utoipa::path(post, path = "/tags", request_body = Tagging, responses((status = OK, body = Tagged)))]
async fn tag(edge: Handle, Body(tagging): Body<Tagging>) -> Answer<Tagged> {
    edge.change(move |fleet, act| Ok(Tagged { terminals: fleet.tags.tag(act, &tagging)? })).await
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Zone {
    /// The zone of the table's dates; UTC by default.
    time_zone: Option<String>,
}

/// Tags terminals from CSV with the column `terminal`, perhaps `from`, and one for each tag.
#[utoipa::path(
    post, path = "/tags/import", params(Zone), request_body(content = String, content_type = "text/csv"),
    responses((status = OK, body = Tagged))
)]
async fn import_tags(
    edge: Handle,
    Query(Zone { time_zone }): Query<Zone>,
    Raw(bytes): Raw,
) -> Answer<Tagged> {
    edge.change(move |fleet, act| {
        Ok(Tagged { terminals: fleet.tags.tag(act, &Tagging::of_table(&bytes, time_zone)?)? })
    })
    .await
}
