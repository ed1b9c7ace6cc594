//! `alpine-kit`, short of the compilers.

use alpine_protocol::component::Parts;
use alpine_runtime::{
    builtin,
    inference::{Model, Vetted},
};
use alpine_tests::{
    assert_says,
    fleet::{Broker, Fleet},
    inputs::*,
    process::Scratch,
    repo, tool,
};
use serde_json::json;

#[test]
fn exported_models_pack_and_agree_with_onnx_runtime() {
    let scratch = Scratch::default();
    let expected: std::collections::BTreeMap<String, Vec<Vec<f64>>> =
        serde_json::from_slice(&std::fs::read(repo("tests/fixtures/onnx/expected.json")).unwrap()).unwrap();
    assert_eq!(expected.len(), 6);
    for (file, cases) in expected {
        let is_actor = cases[0].len() == 2;
        let (kind, asset) = if is_actor {
            ("policy --scale 2 --offset 3", "actor.onnx")
        } else {
            ("scorer --dimension d --signals a,b", "scorer.onnx")
        };
        scratch.run(&format!(
            "alpine-kit pack {kind} repo/tests/fixtures/onnx/{file} --out m.wasm; alpine-kit check m.wasm"
        ));
        assert!(Model::load(Parts::parse(&scratch.read("m.wasm")).unwrap().assets[asset]).is_ok());
        for case in cases {
            let (input, key, answer) = match case[..] {
                [risk, output] => (format!("--risk {risk}"), "epsilon", 2.0 * output + 3.0),
                _ => (
                    format!("--signal a={} --signal b={}", case[0], case[1]),
                    "risk",
                    case[2].clamp(0.0, 1.0),
                ),
            };
            let found = scratch.run(&format!("alpine-kit run m.wasm {input}")).json()[key].as_f64().unwrap();
            assert!((found - answer).abs() <= 1e-5, "{file}: {found}, not {answer}");
        }
    }
    scratch.write("negative.onnx", alpine_training::learn::Graph::new("negative", 1).unary("Neg").finish());
    assert_says!(scratch.fail("alpine-kit pack policy negative.onnx --out m.wasm"), "--scale and --offset");
}

#[test]
fn every_built_in_component_conforms() {
    let scratch = Scratch::default();
    for component in builtin::SCORERS
        .iter()
        .chain([&builtin::DETECTOR, &builtin::FUSION, &builtin::POLICIES[0]])
        .chain(&builtin::MECHANISMS)
    {
        assert_says!(
            scratch.run(&format!("alpine-kit check builtin:{}", component.name)).stdout,
            "ok  determinism",
            "ok  memory"
        );
    }
    let table = scratch.run("alpine-kit check builtin:duchi").stdout;
    let steps: Vec<Vec<f64>> = table
        .lines()
        .skip(7)
        .map(|row| row.split_whitespace().map(|cell| cell.parse().unwrap()).collect())
        .collect();
    assert!(steps.len() == 200 && steps.iter().all(|step| step[1] <= step[0] && step[1] > step[0] - 0.02));
    assert_says!(scratch.run("alpine-kit bench builtin:policy").stdout, "call     median");
}

#[test]
fn check_finds_what_a_terminal_would() {
    let scratch = Scratch::default();
    for (slot, behaviour, cause) in [
        ("mechanism", "overspend", "leaks ε"),
        ("scorer", "late:500:2", "2 is not a risk"),
        ("policy", "loop", "overran"),
        ("fusion", "eat", "memory cap"),
    ] {
        scratch.write("c.wasm", rogue(slot, behaviour));
        assert_says!(scratch.fail("alpine-kit check c.wasm"), "the check failed", cause);
    }
}

#[test]
fn a_file_that_cannot_load_gets_its_cause_and_its_mend() {
    let policy = builtin::POLICIES[0].bytes;
    let renamed = |from: &str, to: &str| {
        let mut bytes = policy.to_vec();
        (0..policy.len())
            .filter(|&at| policy[at..].starts_with(from.as_bytes()))
            .for_each(|at| bytes[at..at + to.len()].copy_from_slice(to.as_bytes()));
        bytes
    };
    let scratch = Scratch::default();
    for (bytes, cause, mend) in [
        (wat::parse_str("(module)").unwrap(), "a core WebAssembly module", "wrap it with"),
        (policy[..policy.len() / 3].into(), "truncated", "copy or build it again"),
        (b"#!/bin/sh".into(), "not a WebAssembly component", "alpine-kit build"),
        (wat::parse_str("(component)").unwrap(), "exports none of", "alpine-kit new"),
        (renamed("@1.0.0", "@2.0.0"), "WIT version 2.0.0", "upgrade the host"),
        (
            renamed("alpine:plugin/assets", "acmeco:camera/frames"),
            "imports `acmeco:camera/frames@1.0.0`",
            "remove the code",
        ),
        (renamed("propose", "suggest"), "does not match the WIT", "rebuild it"),
    ] {
        scratch.write("c.wasm", bytes);
        assert_says!(
            scratch.fail("alpine-kit run c.wasm --risk 0"),
            "component c.wasm is refused",
            cause,
            mend
        );
    }
}

#[test]
fn a_signed_component_stays_a_component_and_names_its_signer() {
    let scratch = Scratch::default();
    let key = scratch.run("alpine-kit keygen author").stdout;
    scratch.run("alpine-kit keygen other; alpine-kit sign repo/policies/policy.wasm --key author.key --out p.wasm; alpine-kit verify p.wasm --key other.pub --key author.pub");
    let found = scratch.run("alpine-kit inspect p.wasm --json").json();
    assert!(
        found["signer"] == key.trim()
            && found["slot"] == "policy"
            && found["wit"] == "1.0.0"
            && found["assets"][0]["model"]["inputs"] == 1,
        "{found}"
    );
    assert_says!(
        scratch.run("alpine-kit inspect p.wasm").stdout,
        "import   alpine:plugin/inference@1.0.0",
        "model    actor.onnx"
    );
    assert_says!(scratch.fail("alpine-kit verify p.wasm --key other.pub"), "not a trusted key");
    assert_says!(scratch.fail("alpine-kit keygen author"), "never overwritten");
    assert_eq!(scratch.run("stat -c %a author.key").stdout, "600\n");
    if tool("openssl").is_some() {
        assert_eq!(
            scratch.run("openssl pkey -in author.key -pubout").stdout.trim().as_bytes(),
            scratch.read("author.pub").trim_ascii()
        );
    }
}

#[test]
fn the_edge_accepts_components_from_trusted_authors_only() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    fleet.scratch.write("p.wasm", flat_policy(1.0));
    fleet.scratch.run("alpine-kit keygen author; alpine-kit sign p.wasm --key author.key");
    assert_says!(fleet.refused("release push p.wasm --sign"), "not a trusted key");
    fleet.cli("author add 'An author' author.pub");
    assert_eq!(
        fleet.cli("release push p.wasm").json()["components"][0]["signer"],
        fleet.cli("author list").json()["key"]
    );
    fleet.cli("author remove author.pub");
    assert_says!(fleet.refused("release push builtin:duchi"), "there is no accepted component");
    assert_eq!(fleet.cli("release push builtin:duchi --fresh").json()["id"], json!(2));
}

#[test]
fn the_direct_path_for_small_models_agrees_with_tract() {
    let parts = builtin::POLICIES
        .iter()
        .chain([&builtin::DETECTOR])
        .map(|component| Parts::parse(component.bytes).unwrap());
    let models: Vec<&[u8]> = parts
        .flat_map(|parts| parts.assets)
        .filter(|(name, _)| name.ends_with(".onnx"))
        .map(|(_, onnx)| onnx)
        .collect();
    assert_eq!(models.len(), 7 + 16);
    for onnx in models {
        let mut direct = Model::load(onnx).unwrap();
        let mut tract = Vetted::new(onnx).unwrap().load_in_tract().unwrap();
        for step in 0..20 {
            let input: Vec<f32> = (0..direct.cost().inputs).map(|i| ((step * 7 + i) as f32).sin()).collect();
            let a = direct.run(input.clone()).unwrap();
            let b = tract.run(input).unwrap();
            assert!(
                a.len() == b.len() && a.iter().zip(&b).all(|(a, b)| (a - b).abs() <= 1e-5),
                "{a:?} and {b:?}"
            );
        }
    }
}

/// The host builds each allowed operator itself, so each is held to tract's own ONNX loader.
#[test]
fn every_allowed_operator_means_what_onnx_says() {
    use alpine_training::{engine::Engine, learn::Graph};
    use prost::Message;
    use tract_onnx::pb::{AttributeProto, ModelProto, TensorProto, attribute_proto::AttributeType};

    let attribute = |name: &str, kind: AttributeType| AttributeProto {
        name: name.into(),
        r#type: kind.into(),
        ..Default::default()
    };
    let float = |name, f| AttributeProto { f, ..attribute(name, AttributeType::Float) };
    let integer = |name, i| AttributeProto { i, ..attribute(name, AttributeType::Int) };
    let list =
        |name, ints: &[i64]| AttributeProto { ints: ints.into(), ..attribute(name, AttributeType::Ints) };
    let floats = |dims: &[i64]| TensorProto {
        dims: dims.into(),
        data_type: 1,
        float_data: (1..=dims.iter().product()).map(|i: i64| 0.3 * i as f32).collect(),
        ..Default::default()
    };
    let integers = |values: &[i64]| TensorProto {
        dims: vec![values.len() as i64],
        data_type: 7,
        int64_data: values.into(),
        ..Default::default()
    };

    let unary = "Abs Elu Erf Exp Flatten Gelu HardSigmoid Identity LeakyRelu Log Neg Reciprocal Relu Selu Sigmoid Softmax Softplus Sqrt Tanh Transpose";
    let mut cases: Vec<_> = unary.split(' ').map(|name| (name, vec![], vec![])).collect();
    cases.extend(
        "Add Div Max Min Mul Pow Sub LayerNormalization"
            .split(' ')
            .map(|name| (name, vec![floats(&[2])], vec![])),
    );
    cases.extend([
        ("Cast", vec![], vec![integer("to", 1)]),
        ("Clip", vec![floats(&[])], vec![]),
        ("Elu", vec![], vec![float("alpha", 0.5)]),
        (
            "Gelu",
            vec![],
            vec![AttributeProto { s: b"tanh".into(), ..attribute("approximate", AttributeType::String) }],
        ),
        ("Softmax", vec![], vec![integer("axis", 0)]),
        ("BatchNormalization", vec![floats(&[2]); 4], vec![]),
        ("MatMul", vec![floats(&[2, 3])], vec![]),
        (
            "Gemm",
            vec![floats(&[3, 2]), floats(&[3])],
            vec![integer("transA", 1), integer("transB", 1), float("alpha", 2.0), float("beta", 0.5)],
        ),
        ("Concat", vec![floats(&[2, 1])], vec![integer("axis", 1)]),
        ("ReduceMean", vec![], vec![list("axes", &[0])]),
        ("ReduceSum", vec![integers(&[-1])], vec![integer("keepdims", 0)]),
        ("Unsqueeze", vec![integers(&[0])], vec![]),
    ]);

    for (operator, operands, attributes) in cases {
        // The input becomes a 2 by 2 matrix, and the result is weighed into one number that shows its order.
        let mut model = ModelProto::decode(
            &Graph::new("test", 4).unary("Reshape").unary(operator).unary("Reshape").finish()[..],
        )
        .unwrap();
        let graph = model.graph.as_mut().unwrap();
        graph.node[1].attribute = attributes;
        for (node, tensor) in [(0, integers(&[2, 2])), (2, integers(&[1, -1]))]
            .into_iter()
            .chain(operands.into_iter().map(|tensor| (1, tensor)))
        {
            let name = format!("c{}", graph.initializer.len());
            graph.node[node].input.push(name.clone());
            graph.initializer.push(TensorProto { name, ..tensor });
        }
        let mut ours = Vetted::new(&model.encode_to_vec()).unwrap().load_in_tract().unwrap();
        let graph = model.graph.as_mut().unwrap();
        graph.initializer.push(TensorProto { name: "w".into(), ..floats(&[ours.cost().outputs as i64, 1]) });
        graph.node.push(tract_onnx::pb::NodeProto {
            op_type: "MatMul".into(),
            input: vec!["reshape2".into(), "w".into()],
            output: vec!["sum".into()],
            ..Default::default()
        });
        graph.output[0].name = "sum".into();

        let input = if matches!(operator, "Log" | "Sqrt" | "Pow") {
            vec![0.5, 1.5, 2.0, 0.1]
        } else {
            vec![0.5, -1.5, 2.0, -0.1]
        };
        let expected = Engine::Tract.run(&model.encode_to_vec(), std::slice::from_ref(&input)).unwrap()[0];
        let found: f32 =
            ours.run(input).unwrap().iter().zip(1..).map(|(y, i): (_, u8)| y * 0.3 * f32::from(i)).sum();
        assert!((f64::from(found) - expected).abs() < 1e-4, "{operator}: {found}, not {expected}");
    }
}
