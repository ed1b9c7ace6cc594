#![deprecated(note = "it is kept for programs that were written against release 0.1 or 0.2")]

use std::ops::Range;

use anyhow::Result;
use serde::Deserialize;
use utoipa::IntoParams;

use crate::internal::fleet::queries::Selection;

/// Which reports an estimate rests on, and what it includes.
#[derive(Debug, Clone, Default, Deserialize, IntoParams, clap::Args)]
#[into_params(parameter_in = Query)]
pub struct Window {
    /// Only this field
    #[arg(long, value_name = "NAME")]
    pub field: Option<String>,
    /// From this time: RFC 3339, seconds since 1970, or an age such as 1h
    #[arg(long, value_name = "TIME")]
    pub from: Option<String>,
    /// Up to this time, in the same forms
    #[arg(long, value_name = "TIME")]
    pub to: Option<String>,
    /// The quantiles to estimate [default: 0.25,0.5,0.75]
    #[arg(long, value_name = "Q,Q,…")]
    pub quantiles: Option<String>,
}

impl Window {
    pub fn of(times: Range<u64>) -> Self {
        let Selection { from, to, .. } = Selection::of(times);
        Self { from, to, ..Self::default() }
    }

    pub fn quantiles(&self) -> Result<Vec<f64>> {
        Selection::from(self).quantiles()
    }
}

impl From<&Window> for Selection {
    fn from(window: &Window) -> Self {
        let Window { field, from, to, quantiles } = window.clone();
        Self { field, from, to, quantiles, ..Self::default() }
    }
}
