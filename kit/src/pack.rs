//! `alpine-kit pack`.

use std::{
    collections::HashSet,
    io::Write,
    path::{Path, PathBuf},
};

use alpine_protocol::{Preference, Risk, component};
use alpine_runtime::{
    builtin, inference,
    inference::Model,
    sandbox::{Policy, Sandbox, Scorer, Slot, Surroundings},
};
use anyhow::{Context, Result, ensure};
use prost::Message;
use serde_json::json;
use tract_onnx::pb::{
    GraphProto, ModelProto, NodeProto, TensorProto, ValueInfoProto, tensor_proto::DataType,
};

#[derive(clap::Subcommand)]
pub enum Pack {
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
pub struct Source {
    /// The ONNX file
    model: PathBuf,
    /// Where to write the component
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// Multiply the model's output by this. For a tanh actor and ε from 1 to 5: --scale 2 --offset 3
    #[arg(long, default_value_t = 1.0, allow_negative_numbers = true)]
    scale: f64,
    /// Then add this
    #[arg(long, default_value_t = 0.0, allow_negative_numbers = true)]
    offset: f64,
}

impl Pack {
    pub fn run(self, out: &mut impl Write) -> Result<()> {
        let (Self::Policy { source, .. } | Self::Scorer { source, .. }) = &self;
        let refused = || format!("the model {} is refused", source.model.display());
        let onnx = last_output_only(&alpine_files::read(&source.model, inference::MAX_MODEL_BYTES)?)
            .with_context(refused)?;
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
        if component.slot() == Slot::Scorer {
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
pub fn write(component: &[u8], file: &Path, out: &mut impl Write) -> Result<()> {
    alpine_files::replace(file, component)?;
    Ok(writeln!(out, "wrote {} ({} bytes)", file.display(), component.len())?)
}

/// Cuts a model down to its last output, as a tensor, and drops the exporter's notes. A scikit-learn
/// classifier also outputs labels, and wraps its probabilities in a map.
fn last_output_only(onnx: &[u8]) -> Result<Vec<u8>> {
    ensure!(inference::structure_bytes(onnx)? <= 1 << 20, "its graph is too large");
    let mut model = ModelProto::decode(onnx).context("it is not an ONNX file")?;
    let graph = model.graph.as_mut().context("it is not an ONNX file: it has no graph")?;
    let mut output = graph.output.pop().context("it has no output")?;
    if let Some(name) = graph
        .node
        .iter()
        .find(|node| node.op_type == "ZipMap" && node.output.contains(&output.name))
        .and_then(|map| map.input.first())
    {
        output = ValueInfoProto { name: name.clone(), ..Default::default() };
    }

    let mut needed = HashSet::from([output.name.clone()]);
    graph.output = vec![output];
    graph.node.reverse();
    graph.node.retain_mut(|node| {
        node.doc_string.clear();
        let used = node.output.iter().any(|name| needed.contains(name));
        needed.extend(node.input.iter().filter(|_| used).cloned());
        used
    });
    graph.node.reverse();
    graph.initializer.retain(|weights| needed.contains(&weights.name));
    graph.value_info.clear();
    expand_scalers(graph);
    Ok(model.encode_to_vec())
}

/// Rewrites scikit-learn's `Scaler`, which tract lacks, as a subtraction and a product.
fn expand_scalers(graph: &mut GraphProto) {
    for node in std::mem::take(&mut graph.node) {
        let ("Scaler", [input], [output]) = (node.op_type.as_str(), &node.input[..], &node.output[..]) else {
            graph.node.push(node);
            continue;
        };
        let centred = format!("{output}/centred");
        for (operator, attribute, from, to) in
            [("Sub", "offset", input, &centred), ("Mul", "scale", &centred, output)]
        {
            let float_data: Vec<f32> = node
                .attribute
                .iter()
                .filter(|a| a.name == attribute)
                .flat_map(|a| a.floats.clone())
                .collect();
            let name = format!("{output}/{attribute}");
            let dims = vec![float_data.len() as i64];
            graph.node.push(NodeProto {
                op_type: operator.into(),
                input: vec![from.clone(), name.clone()],
                output: vec![to.clone()],
                ..Default::default()
            });
            graph.initializer.push(TensorProto {
                name,
                dims,
                data_type: DataType::Float.into(),
                float_data,
                ..Default::default()
            });
        }
    }
}
