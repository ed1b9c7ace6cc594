//! A model gives ONNX Runtime's answer, or is refused by name.

use std::{
    collections::{BTreeMap, BTreeSet},
    env, fs,
};

use alpine_protocol::component::Parts;
use alpine_runtime::{
    builtin,
    inference::{Model, Vetted},
};
use alpine_tests::{assert_says, needs, process::Scratch, repo};
use serde::Deserialize;

/// What the scripts in `tests/models` print.
#[derive(Deserialize)]
struct Case {
    name: String,
    operators: Vec<String>,
    opset: u32,
    #[serde(with = "hex")]
    model: Vec<u8>,
    input: Vec<u32>,
    expected: Vec<u32>,
}

#[derive(Default)]
struct Tally {
    passed: Vec<Case>,
    /// The cases' names, by the cause.
    refused: BTreeMap<String, Vec<String>>,
    wrong: Vec<String>,
}

impl Tally {
    /// Runs each case as a component's import would, and in tract too if that takes the direct path.
    fn of(script: &str) -> Option<Self> {
        let scratch = Scratch::default();
        let has_python = scratch.try_run("python3 -c 'import onnx, onnxruntime'").success;
        needs("Python's `onnx` and `onnxruntime`", has_python.then_some(()))?;
        let mut tally = Self::default();
        for line in scratch.run(&format!("python3 -B repo/tests/models/{script}")).stdout.lines() {
            let case: Case = serde_json::from_str(line).unwrap();
            let answers = [Vetted::load, Vetted::load_in_tract]
                .map(|load| Vetted::new(&case.model).and_then(load)?.run(floats(&case.input)));
            let expected = floats(&case.expected);
            match answers {
                [Ok(a), Ok(b)] if agree(&a, &expected) && agree(&b, &expected) => tally.passed.push(case),
                [Err(cause), Err(_)] => {
                    tally.refused.entry(format!("{cause:#}")).or_default().push(case.name)
                }
                other => tally
                    .wrong
                    .push(format!("{} {:?}: {other:?}, not {expected:?}", case.name, case.operators)),
            }
        }
        let refused: usize = tally.refused.values().map(Vec::len).sum();
        println!("{} pass, {refused} are refused, {} are wrong", tally.passed.len(), tally.wrong.len());
        tally.refused.iter().for_each(|(cause, names)| println!("{:4} {cause}: {}", names.len(), names[0]));
        assert!(tally.wrong.is_empty(), "{}", tally.wrong.join("\n"));
        Some(tally)
    }

    fn assert_covers_the_manuals_operators(&self) {
        let page = fs::read_to_string(repo("docs/models.md")).unwrap();
        let list = page.split_once("## Operators\n\n").unwrap().1.split("\n\n").next().unwrap();
        let listed: BTreeSet<_> = list.split([' ', '\n', ',', '.']).filter(|name| !name.is_empty()).collect();
        let passed: BTreeSet<_> =
            self.passed.iter().flat_map(|case| &case.operators).map(String::as_str).collect();
        assert_eq!(passed, listed);
    }
}

fn floats(bits: &[u32]) -> Vec<f32> {
    bits.iter().copied().map(f32::from_bits).collect()
}

fn agree(found: &[f32], expected: &[f32]) -> bool {
    let near = |(&a, &b): (&f32, &f32)| {
        a == b || (a.is_nan() && b.is_nan()) || (b.is_finite() && (a - b).abs() <= 1e-4 * b.abs().max(1.0))
    };
    found.len() == expected.len() && found.iter().zip(expected).all(near)
}

#[test]
fn the_onnx_packages_node_tests_pass_or_are_refused() {
    let Some(tally) = Tally::of("node_tests.py") else { return };
    tally.assert_covers_the_manuals_operators();
}

#[test]
fn random_graphs_agree_with_onnx_runtime() {
    let count = env::var("ALPINE_TEST_GRAPHS").unwrap_or("40".into());
    let Some(tally) = Tally::of(&format!("random_graphs.py 1 {count}")) else { return };
    tally.assert_covers_the_manuals_operators();
    let opsets: BTreeSet<u32> = tally.passed.iter().map(|case| case.opset).collect();
    println!("opsets {opsets:?}");
    assert!((9..=25).all(|opset| opsets.contains(&opset)));
    assert!(tally.refused.values().map(Vec::len).sum::<usize>() * 20 < tally.passed.len());
}

#[test]
fn forms_that_were_once_misread_give_onnx_runtimes_answers() {
    let scratch = Scratch::default();
    for (model, right) in [
        ("softmax-opset-11", 0.180_112),
        ("constant-ints", 0.2),
        ("integer-division", 0.3),
        ("mean-of-all", 0.375),
        ("squeeze-all", 0.1),
        ("three-axis-matmul", 0.1),
    ] {
        scratch.run(&format!("alpine-kit pack scorer repo/tests/fixtures/models/{model}.onnx --dimension d --signals a,b,c,d --out m.wasm"));
        let found =
            scratch.run("alpine-kit run m.wasm --signal a=0.1 --signal b=0.2 --signal c=0.3 --signal d=0.9");
        assert!((found.numbers("/risk")[0] - right).abs() < 1e-6, "{model}: {}", found.stdout);
    }
    let pack = "alpine-kit pack policy repo/tests/fixtures/models/actor-critic.onnx --out m.wasm";
    for flags in ["", "--output action"] {
        assert_says!(scratch.fail(&format!("{pack} {flags}")), "its outputs are `actions`, ", "--output");
    }
    scratch.run(&format!("{pack} --output actions"));
    assert!((scratch.run("alpine-kit run m.wasm --risk 0.1").numbers("/epsilon")[0] - 4.2).abs() < 1e-6);
}

#[test]
fn stable_baselines3_exports_give_the_librarys_own_actions() {
    let scratch = Scratch::default();
    let actions: BTreeMap<String, Vec<[f64; 2]>> =
        serde_json::from_slice(&fs::read(repo("tests/fixtures/sb3/actions.json")).unwrap()).unwrap();
    assert_eq!(actions.len(), 6);
    for (file, pairs) in actions {
        let case = |[risk, action]: &[f64; 2]| {
            format!("[[case]]\nrisk = {risk}\nepsilon = {}\nwithin = 1e-5\n", 2.0 * action + 3.0)
        };
        scratch.write("cases.toml", pairs.iter().map(case).collect::<String>());
        let mut pack = format!(
            "alpine-kit pack policy repo/tests/fixtures/sb3/{file} --scale 2 --offset 3 --out m.wasm"
        );
        if file.starts_with("ppo") {
            assert_says!(scratch.fail(&pack), "`actions`, `values`, `log_prob`");
            pack += " --output actions --clip -1:1";
        }
        scratch.run(&format!("{pack}; alpine-kit check m.wasm --cases cases.toml"));
    }
}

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
