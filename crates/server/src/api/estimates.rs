//! Routes for estimates.

use alpine_analysis::estimate::{
    By, Grouping, Outlook, Plan, Weigh,
    internal::{Comparison, Estimate, FieldSeries, Readings, Row},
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
use crate::internal::{fleet::queries::Window, refusal::OrInvalid};

pub(super) fn routes() -> Routes {
    Routes::default().routes(routes!(estimates)).routes(routes!(series)).routes(routes!(plan))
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
    get, path = "/tasks/{id}/estimates", params(("id" = u32, Path), Window, Form),
    responses((status = OK, content((Vec<Estimate> = "application/json"), (String = "text/csv"))))
)]
async fn estimates(
    edge: Handle,
    Path(id): Path<u32>,
    Query(window): Query<Window>,
    Query(form): Query<Form>,
) -> Result<Response, Problem> {
    let weigh = form.weigh.unwrap_or_default();
    let estimates = edge.read(move |edge, now| edge.fleet.queries.estimates(id, &window, weigh, now)).await?;
    if form.csv { as_csv(|out| Estimate::write_csv(&estimates, out)) } else { Ok(estimates.into_response()) }
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct SeriesQuery {
    /// What each point stands for; a day by default.
    #[param(inline)]
    by: Option<By>,
    /// The zone whose days and hours count, such as Europe/Zurich; UTC by default.
    time_zone: Option<String>,
    /// Only this field.
    field: Option<String>,
    /// From this time: RFC 3339, seconds or milliseconds since 1970, or an age such as 7d.
    from: Option<String>,
    /// Up to this time, in the same forms.
    to: Option<String>,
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

/// Estimates each field's mean for every day or hour, or for each hour of a typical day.
#[utoipa::path(
    get, path = "/tasks/{id}/series", params(("id" = u32, Path), SeriesQuery),
    responses((status = OK, content((SeriesAnswer = "application/json"), (String = "text/csv"))))
)]
async fn series(
    edge: Handle,
    Path(id): Path<u32>,
    Query(query): Query<SeriesQuery>,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let SeriesQuery { by, time_zone, field, from, to, weigh, format, csv } = query;
    let grouping =
        Grouping::new(by.unwrap_or(By::Day), time_zone.map(|zone| zone.parse()).transpose().or_invalid()?);
    let window = Window { field, from, to, quantiles: None };
    let asked = grouping.clone();
    let Json(series) = edge
        .read(move |edge, now| edge.fleet.queries.series(id, &window, weigh.unwrap_or_default(), &asked, now))
        .await?;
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
#[utoipa::path(get, path = "/plan", params(Plan, Readings, Mechanism), responses((status = OK, body = PlanAnswer)))]
async fn plan(
    edge: Handle,
    Query(plan): Query<Plan>,
    Query(readings): Query<Readings>,
    Query(Mechanism { group }): Query<Mechanism>,
) -> Result<Json<PlanAnswer>, Problem> {
    edge.query(move |fleet| {
        let release = group.and_then(|group| Some(fleet.view().groups.get(&group)?.group.live));
        let mechanism = &mut fleet.components.mechanism(release.unwrap_or(0))?;
        let outlook = plan.outlook(mechanism).or_invalid()?;
        Ok(PlanAnswer { outlook, comparison: readings.compare(&plan, mechanism).or_invalid()? })
    })
    .await
}

fn as_csv(write: impl FnOnce(&mut Vec<u8>) -> anyhow::Result<()>) -> Result<Response, Problem> {
    let mut csv = Vec::new();
    write(&mut csv)?;
    Ok(([(header::CONTENT_TYPE, "text/csv; charset=utf-8")], csv).into_response())
}
