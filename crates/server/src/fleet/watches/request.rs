//! A request to watch a group, as a file and as the API takes it.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use alpine_analysis::verification::{Reference, Source};
use alpine_readings::read_toml;
use alpine_training::engine;
use anyhow::Result;
use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::internal::{records::Rollout, refusal::OrInvalid};

/// The levels to keep.
#[derive(Debug, Clone, Copy, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Thresholds {
    /// The least privacy strength, from 0 to 1.
    pub privacy: f64,
    /// The least F1 or R².
    pub utility: f64,
    /// Measurements in a row after which a miss or a drift counts as lasting.
    pub patience: u32,
    /// How far the fleet's ε may drift, as an earth mover's distance.
    pub drift: f64,
}

impl Default for Thresholds {
    fn default() -> Self {
        Self { privacy: 0.0, utility: 0.0, patience: 3, drift: 0.5 }
    }
}

fn default_interval() -> Duration {
    Duration::from_secs(300)
}

/// A request to watch a group. As a TOML file, `R` is a [`Source`] and `M` a path.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Request<R, M> {
    /// The reference data.
    pub reference: R,
    /// The time between its rows. A file's own column of times gives that too.
    #[serde(default, with = "humantime_serde", skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>, example = "1m")]
    pub row_interval: Option<Duration>,
    /// An ONNX model for the downstream task; in JSON, as base64.
    pub model: Option<M>,
    /// The levels to keep.
    #[serde(default)]
    pub thresholds: Thresholds,
    /// The time between measurements.
    #[serde(default = "default_interval", with = "humantime_serde")]
    #[schema(value_type = String, example = "5m")]
    pub interval: Duration,
    /// How retrained policies are rolled out.
    #[serde(default)]
    pub rollout: Rollout,
}

/// A request as the API takes it.
pub type NewWatch = Request<Reference, String>;

impl NewWatch {
    /// Reads a TOML file, and the files that it names.
    pub fn read(path: &Path) -> Result<Self> {
        let file: Request<Source, PathBuf> = read_toml(path)?;
        let folder = path.parent().unwrap_or(path);
        let model = file
            .model
            .map(|model| alpine_files::read(&folder.join(model), engine::MAX_MODEL_BYTES))
            .transpose()?;
        Ok(Self {
            reference: file.reference.read(folder)?,
            row_interval: file.row_interval.or_else(|| file.reference.row_interval(folder)),
            model: model.map(|onnx| BASE64_STANDARD.encode(onnx)),
            thresholds: file.thresholds,
            interval: file.interval,
            rollout: file.rollout,
        })
    }

    pub fn onnx(&self) -> Result<Option<Vec<u8>>> {
        Ok(self
            .model
            .as_ref()
            .map(|text| BASE64_STANDARD.decode(text).map_err(|_| "the model is not base64"))
            .transpose()
            .or_invalid()?)
    }
}
