//! Routes for estimates.

use alpine_analysis::estimate::{Answer, By, Estimate, FieldSeries, Grouping, Weigh};
use axum::{
    http::header,
    response::{IntoResponse, Response},
};
use serde::Deserialize;
use utoipa::IntoParams;
use utoipa_axum::routes;

use super::{
    Routes,
    extract::{Handle, Path, Problem, Query},
};
use crate::{fleet::Window, refusal::OrInvalid};

pub fn routes() -> Routes {
    Routes::default().routes(routes!(estimates)).routes(routes!(series))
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
    responses((status = OK, content((Vec<Answer> = "application/json"), (String = "text/csv"))))
)]
async fn estimates(
    edge: Handle,
    Path(id): Path<u32>,
    Query(window): Query<Window>,
    Query(form): Query<Form>,
) -> Result<Response, Problem> {
    let answers = edge.run(move |fleet| fleet.answers(id, &window, form.weigh.unwrap_or_default())).await?;
    if !form.csv {
        return Ok(answers.into_response());
    }
    let estimates: Vec<_> = answers.0.into_iter().map(|answer| answer.estimate).collect();
    as_csv(|out| Estimate::write_csv(&estimates, out))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
struct SeriesQuery {
    /// What each point stands for.
    #[param(inline)]
    by: By,
    /// The zone whose days and hours count, such as Europe/Zurich; UTC by default.
    time_zone: Option<String>,
    /// Only this field.
    field: Option<String>,
    /// From this time: RFC 3339, seconds since 1970, or an age such as 7d.
    from: Option<String>,
    /// Up to this time, in the same forms.
    to: Option<String>,
    /// What counts equally: each terminal, by default, or each report.
    #[param(inline)]
    weigh: Option<Weigh>,
    /// Answer with CSV.
    #[serde(default)]
    csv: bool,
}

/// Estimates each field's mean for every day or hour, or for each hour of a typical day.
#[utoipa::path(
    get, path = "/tasks/{id}/series", params(("id" = u32, Path), SeriesQuery),
    responses((status = OK, content((Vec<FieldSeries> = "application/json"), (String = "text/csv"))))
)]
async fn series(
    edge: Handle,
    Path(id): Path<u32>,
    Query(query): Query<SeriesQuery>,
) -> Result<Response, Problem> {
    let SeriesQuery { by, time_zone, field, from, to, weigh, csv } = query;
    let grouping = Grouping::new(by, time_zone.map(|zone| zone.parse()).transpose().or_invalid()?);
    let window = Window { field, from, to, quantiles: None };
    let asked = grouping.clone();
    let series = edge.run(move |fleet| fleet.series(id, &window, weigh.unwrap_or_default(), &asked)).await?;
    if csv { as_csv(|out| grouping.write_csv(&series, out)) } else { Ok(series.into_response()) }
}

fn as_csv(write: impl FnOnce(&mut Vec<u8>) -> anyhow::Result<()>) -> Result<Response, Problem> {
    let mut csv = Vec::new();
    write(&mut csv)?;
    Ok(([(header::CONTENT_TYPE, "text/csv; charset=utf-8")], csv).into_response())
}
