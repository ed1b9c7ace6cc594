//! Cuts an exported ONNX model down to what a terminal runs.

use std::collections::HashSet;

use alpine_diagnostics::printable;
use alpine_runtime::inference;
use anyhow::{Context, Result, bail, ensure};
use prost::Message;
use tract_onnx::pb::{
    GraphProto, ModelProto, NodeProto, TensorProto, ValueInfoProto, tensor_proto::DataType,
};

/// The model with only the output `wanted`, as a tensor within `bounds`, and without the exporter's notes.
pub(crate) fn with_one_output(
    onnx: &[u8],
    wanted: Option<&str>,
    bounds: Option<[f32; 2]>,
) -> Result<Vec<u8>> {
    ensure!(inference::structure_bytes(onnx)? <= 1 << 20, "its graph is too large");
    let mut model = ModelProto::decode(onnx).context("it is not an ONNX file")?;
    let graph = model.graph.as_mut().context("it is not an ONNX file: it has no graph")?;
    let mut output = choose_output(graph, wanted)?.clone();
    // A scikit-learn classifier wraps its probabilities in a map.
    if let Some(name) = passed_on_by(graph, &output.name, &["ZipMap"]) {
        output = ValueInfoProto { name: name.into(), ..Default::default() };
    }

    let needed = sources(graph, &output.name);
    graph.output = vec![output];
    graph.node.retain(|node| node.output.iter().any(|name| needed.contains(name)));
    graph.node.iter_mut().for_each(|node| node.doc_string.clear());
    // Old exporters list the weights among the inputs.
    graph.input.retain(|input| !graph.initializer.iter().any(|weights| weights.name == input.name));
    graph.initializer.retain(|weights| needed.contains(&weights.name));
    graph.value_info.clear();
    expand_scalers(graph);
    if let Some(bounds) = bounds {
        clip_output(graph, bounds);
    }
    Ok(model.encode_to_vec())
}

fn choose_output<'a>(graph: &'a GraphProto, wanted: Option<&str>) -> Result<&'a ValueInfoProto> {
    let chosen = match (wanted, &graph.output[..]) {
        (_, []) => bail!("it has no output"),
        (Some(wanted), outputs) => outputs.iter().find(|output| output.name == wanted),
        (None, [only]) => Some(only),
        (None, [label, scores]) if is_label_of(graph, &label.name, &scores.name) => Some(scores),
        (None, _) => None,
    };
    chosen.with_context(|| {
        let names = graph.output.iter().take(32).map(|output| format!("`{}`", printable(&output.name, 64)));
        format!("its outputs are {}; name one of them with --output", names.collect::<Vec<_>>().join(", "))
    })
}

/// Whether `label` is only the class with the highest of the `scores`, as scikit-learn exports it.
fn is_label_of(graph: &GraphProto, label: &str, scores: &str) -> bool {
    let behind_label = sources(graph, label);
    let feeds_label = |node: &&NodeProto| node.output.iter().any(|name| behind_label.contains(name));
    let has =
        |operator: &'static str| graph.node.iter().filter(feeds_label).filter(move |n| n.op_type == operator);
    let copies = std::iter::successors(Some(scores), |name| {
        passed_on_by(graph, name, &["ZipMap", "Identity", "Cast"])
    });
    let copies: Vec<&str> = copies.take(graph.node.len() + 1).collect();
    let ranks_scores = |node: &NodeProto| node.input.iter().any(|name| copies.contains(&name.as_str()));
    has("ArrayFeatureExtractor").next().is_some() && has("ArgMax").any(ranks_scores)
}

/// The input of the node that computes `name`, if that is one of the `operators`.
fn passed_on_by<'a>(graph: &'a GraphProto, name: &str, operators: &[&str]) -> Option<&'a str> {
    let node = graph.node.iter().find(|node| node.output.iter().any(|output| output == name))?;
    node.input.first().filter(|_| operators.contains(&node.op_type.as_str())).map(String::as_str)
}

/// The value `name`, and every value that it is computed from.
fn sources(graph: &GraphProto, name: &str) -> HashSet<String> {
    let mut needed = HashSet::from([name.to_owned()]);
    for node in graph.node.iter().rev() {
        if node.output.iter().any(|name| needed.contains(name)) {
            needed.extend(node.input.iter().filter(|name| !name.is_empty()).cloned());
        }
    }
    needed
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
            let numbers =
                node.attribute.iter().filter(|a| a.name == attribute).flat_map(|a| a.floats.clone());
            append(graph, operator, from, numbers.collect(), to);
        }
    }
}

/// By `Max` and `Min`, which, unlike `Clip`, have one form in every opset.
fn clip_output(graph: &mut GraphProto, [low, high]: [f32; 2]) {
    for (operator, bound) in [("Max", low), ("Min", high)] {
        let from = graph.output[0].name.clone();
        let to = format!("{from}/{operator}");
        append(graph, operator, &from, vec![bound], &to);
        graph.output[0].name = to;
    }
}

/// Adds a node that combines the value `from` with a list of numbers.
fn append(graph: &mut GraphProto, operator: &str, from: &str, float_data: Vec<f32>, to: &str) {
    let name = format!("{to}/operand");
    graph.node.push(NodeProto {
        op_type: operator.into(),
        input: vec![from.into(), name.clone()],
        output: vec![to.into()],
        ..Default::default()
    });
    let dims = vec![float_data.len() as i64];
    graph.initializer.push(TensorProto {
        name,
        dims,
        data_type: DataType::Float.into(),
        float_data,
        ..Default::default()
    });
}
