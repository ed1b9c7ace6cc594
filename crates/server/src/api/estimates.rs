//! Routes for estimates.

use std::sync::Arc;

use alpine_analysis::estimate::{
    Weigh,
    internal::{By, Comparison, Estimate, FieldSeries, Map, Outlook, Plan, Row},
};
use alpine_protocol::Name;
use axum::{
    Json,
    http::{HeaderMap, header},
    response::{IntoResponse, Response},
};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::{
    Routes,
    extract::{Handle, Path, Problem, Query},
};
use crate::internal::{edge::Edge, fleet::queries::Selection, refusal::OrInvalid};

pub(super) fn routes() -> Routes {
    Routes::default()
        .routes(routes!(estimates))
        .routes(routes!(series))
        .routes(routes!(map))
        .routes(routes!(method))
        .routes(routes!(plan))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Form {
    /// What counts equally: each terminal, by default, or each report.
    #[param(inline)]
    weigh: Option<Weigh>,
    /// Answer with CSV.
    #[serde(default)]
    csv: bool,
}

/// Estimates the distribution, mean and quantiles of each field that has reports in the window.
#[utoipa::path(
    get, path = "/tasks/{id}/estimates", params(("id" = u32, Path), Selection, Form),
    responses((status = OK, content((Vec<Estimate> = "application/json"), (String = "text/csv"))))
)]
async fn estimates(
    edge: Handle,
    Path(id): Path<u32>,
    Query(selection): Query<Selection>,
    Query(form): Query<Form>,
) -> Result<Response, Problem> {
    let weigh = form.weigh.unwrap_or_default();
    let estimates =
        edge.read(move |edge, now| edge.fleet.queries.estimates(id, &selection, weigh, now)).await?;
    if form.csv { as_csv(|out| Estimate::write_csv(&estimates, out)) } else { Ok(estimates.into_response()) }
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct SeriesQuery {
    /// What each point stands for; a day by default.
    #[param(inline)]
    by: Option<By>,
    /// What counts equally: each terminal, by default, or each report.
    #[param(inline)]
    weigh: Option<Weigh>,
    /// The answer's form. By default it is `json`, unless the header `Accept` asks for text/csv.
    #[param(inline)]
    format: Option<Format>,
    /// The same as `format=csv`.
    #[serde(default)]
    csv: bool,
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum Format {
    /// A series for each field.
    Json,
    /// One flat array of points, as Grafana's JSON sources read it.
    Rows,
    /// The same rows as CSV.
    Csv,
}

#[derive(Serialize, ToSchema)]
#[serde(untagged)]
enum SeriesAnswer {
    Fields(Vec<FieldSeries>),
    Rows(Vec<Row>),
}

/// Estimates each field's mean for every hour, day, week or month, or for each hour of a typical day.
#[utoipa::path(
    get, path = "/tasks/{id}/series", params(("id" = u32, Path), Selection, SeriesQuery),
    responses((status = OK, content((SeriesAnswer = "application/json"), (String = "text/csv"))))
)]
async fn series(
    edge: Handle,
    Path(id): Path<u32>,
    Query(selection): Query<Selection>,
    Query(query): Query<SeriesQuery>,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let SeriesQuery { by, weigh, format, csv } = query;
    let answer = move |edge: &Arc<Edge>, now| {
        let queries = &edge.fleet.queries;
        let grouping = queries.grouping(id, &selection, by.unwrap_or(By::Day))?;
        Ok((queries.series(id, &selection, weigh.unwrap_or_default(), &grouping, now)?, grouping))
    };
    let Json((series, grouping)) = edge.read(answer).await?;
    let wants_csv =
        csv || headers.get(header::ACCEPT).is_some_and(|kind| kind.as_bytes().starts_with(b"text/csv"));
    match format.unwrap_or(if wants_csv { Format::Csv } else { Format::Json }) {
        Format::Json => Ok(Json(SeriesAnswer::Fields(series)).into_response()),
        Format::Rows => Ok(Json(SeriesAnswer::Rows(FieldSeries::rows(&series, &grouping))).into_response()),
        Format::Csv => as_csv(|out| FieldSeries::write_csv(&series, &grouping, out)),
    }
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct MapQuery {
    /// A number of the task's, whose mean each cell then has.
    mean_of: Option<String>,
    /// What counts equally: each terminal, by default, or each report.
    #[param(inline)]
    weigh: Option<Weigh>,
}

/// Estimates where terminals are, and a number's mean in each cell, as GeoJSON.
#[utoipa::path(get, path = "/tasks/{id}/map", params(("id" = u32, Path), Selection, MapQuery), responses((status = OK, body = Map)))]
async fn map(
    edge: Handle,
    Path(id): Path<u32>,
    Query(selection): Query<Selection>,
    Query(query): Query<MapQuery>,
) -> Result<Json<Map>, Problem> {
    let MapQuery { mean_of, weigh } = query;
    edge.read(move |edge, now| {
        edge.fleet.queries.map(id, &selection, mean_of.as_deref(), weigh.unwrap_or_default(), now)
    })
    .await
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Dates {
    /// From this time, as for an estimate.
    from: Option<String>,
    /// Up to this time.
    to: Option<String>,
}

/// Writes a task's method statement: its question, mechanisms, real ε, participation, clamping and estimator.
#[utoipa::path(get, path = "/tasks/{id}/method", params(("id" = u32, Path), Dates), responses((status = OK, content_type = "text/markdown", body = String)))]
async fn method(
    edge: Handle,
    Path(id): Path<u32>,
    Query(Dates { from, to }): Query<Dates>,
) -> Result<Response, Problem> {
    let Json(text) = edge.read(move |edge, now| edge.fleet.queries.method(id, from, to, now)).await?;
    Ok(([(header::CONTENT_TYPE, "text/markdown; charset=utf-8")], text).into_response())
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Mechanism {
    /// The group whose mechanism counts; by default the built-in one does.
    group: Option<Name>,
}

#[derive(Serialize, ToSchema)]
struct PlanAnswer {
    #[serde(flatten)]
    outlook: Outlook,
    comparison: Comparison,
}

/// Says what error the estimates of a task will have, with local noise and with secure sums.
#[utoipa::path(get, path = "/plan", params(Plan, Mechanism), responses((status = OK, body = PlanAnswer)))]
async fn plan(
    edge: Handle,
    Query(plan): Query<Plan>,
    Query(Mechanism { group }): Query<Mechanism>,
) -> Result<Json<PlanAnswer>, Problem> {
    edge.query(move |fleet| {
        let release = group.and_then(|group| Some(fleet.view().groups.get(&group)?.group.live));
        let mechanism = &mut fleet.components.mechanism(release.unwrap_or(0))?;
        let outlook = plan.outlook(mechanism).or_invalid()?;
        Ok(PlanAnswer { outlook, comparison: Comparison::of(&plan, mechanism).or_invalid()? })
    })
    .await
}

fn as_csv(write: impl FnOnce(&mut Vec<u8>) -> anyhow::Result<()>) -> Result<Response, Problem> {
    let mut csv = Vec::new();
    write(&mut csv)?;
    Ok(([(header::CONTENT_TYPE, "text/csv; charset=utf-8")], csv).into_response())
}
