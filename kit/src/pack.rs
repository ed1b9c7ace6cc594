//! `alpine-kit pack`.

use std::{
    io::Write,
    path::{Path, PathBuf},
};

use alpine_protocol::{Preference, Risk, component};
use alpine_runtime::{
    builtin, inference,
    inference::Model,
    sandbox::{Policy, Role, Sandbox, Scorer, Surroundings},
};
use anyhow::{Context, Result, ensure};
use serde_json::json;

use crate::model;

#[derive(clap::Subcommand)]
pub(crate) enum Pack {
    /// An actor: one risk in, one ε out
    Policy {
        #[command(flatten)]
        source: Source,
        /// The privacy weight that it was trained for, so that feedback can choose it
        #[arg(long, requires = "beta")]
        alpha: Option<f64>,
        /// The utility weight that it was trained for
        #[arg(long, requires = "alpha")]
        beta: Option<f64>,
    },
    /// A scorer: signals in, and the risk as the last number out
    Scorer {
        #[command(flatten)]
        source: Source,
        /// The dimension of risk that it scores
        #[arg(long)]
        dimension: String,
        /// The signals that make up the model's input, in order
        #[arg(long, value_name = "A,B,…", value_delimiter = ',', required = true)]
        signals: Vec<String>,
        /// The risk while a signal is not measured
        #[arg(long, default_value_t = 0.5)]
        unmeasured: f64,
    },
}

#[derive(clap::Args)]
pub(crate) struct Source {
    /// The ONNX file
    model: PathBuf,
    /// Where to write the component
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// The output to use, if the model has several
    #[arg(long, value_name = "NAME")]
    output: Option<String>,
    /// Keep the model's output within these bounds, as Stable-Baselines3 does with PPO's actions
    #[arg(long, value_name = "LOW:HIGH", value_parser = bounds, allow_hyphen_values = true)]
    clip: Option<[f32; 2]>,
    /// Multiply the model's output by this. For a tanh actor and ε from 1 to 5: --scale 2 --offset 3
    #[arg(long, default_value_t = 1.0, allow_negative_numbers = true)]
    scale: f64,
    /// Then add this
    #[arg(long, default_value_t = 0.0, allow_negative_numbers = true)]
    offset: f64,
}

impl Pack {
    pub(crate) fn run(self, out: &mut impl Write) -> Result<()> {
        let (Self::Policy { source, .. } | Self::Scorer { source, .. }) = &self;
        let refused = || format!("the model {} is refused", source.model.display());
        let exported = alpine_files::read(&source.model, inference::MAX_MODEL_BYTES)?;
        let onnx =
            model::with_one_output(&exported, source.output.as_deref(), source.clip).with_context(refused)?;
        let cost = Model::load(&onnx).with_context(refused)?.cost();

        let packed = match &self {
            Self::Policy { alpha, beta, .. } => {
                ensure!(
                    (cost.inputs, cost.outputs) == (1, 1),
                    "an actor takes one number and gives one; this takes {} and gives {}",
                    cost.inputs,
                    cost.outputs
                );
                let preference =
                    alpha.zip(*beta).map(|(alpha, beta)| Preference::new(alpha, beta)).transpose()?;
                let preference = preference.map(|p| component::pair_asset(p.alpha, p.beta));
                let rescale = component::pair_asset(source.scale, source.offset);
                let assets = [("actor.onnx", &onnx[..]), ("rescale", &rescale)];
                component::pack(
                    builtin::ACTOR_SHELL.bytes,
                    assets.into_iter().chain(preference.as_deref().map(|p| ("preference", p))),
                )?
            }
            Self::Scorer { dimension, signals, unmeasured, .. } => {
                ensure!(
                    cost.inputs == signals.len(),
                    "the model takes {} numbers, but --signals names {}",
                    cost.inputs,
                    signals.len()
                );
                let unmeasured = Risk::new(*unmeasured)?;
                let wiring = json!({"dimension": dimension, "signals": signals, "scale": source.scale, "offset": source.offset, "unmeasured": unmeasured});
                component::pack(
                    builtin::SCORER_SHELL.bytes,
                    [("scorer.onnx", &onnx[..]), ("scorer.json", wiring.to_string().as_bytes())],
                )?
            }
        };

        let component = Sandbox::for_user()?.load(&source.out.display().to_string(), &packed)?;
        if component.role() == Role::Scorer {
            Scorer::start(&component, &Default::default(), &Surroundings::default())?;
        } else {
            let mut policy = Policy::start(&component, &Default::default())?;
            for tenths in 0..=10 {
                policy
                    .propose(Risk::new(f64::from(tenths) / 10.0)?)
                    .context("map the actor's output to ε with --scale and --offset")?;
            }
        }
        write(&packed, &source.out, out)
    }
}

/// Writes a new component, and says so.
pub(crate) fn write(component: &[u8], file: &Path, out: &mut impl Write) -> Result<()> {
    alpine_files::replace(file, component)?;
    Ok(writeln!(out, "wrote {} ({} bytes)", file.display(), component.len())?)
}

fn bounds(text: &str) -> Result<[f32; 2], &'static str> {
    let parsed = text.split_once(':').and_then(|(low, high)| Some([low.parse().ok()?, high.parse().ok()?]));
    parsed.filter(|[low, high]| low < high).ok_or("expected LOW:HIGH, such as -1:1")
}
