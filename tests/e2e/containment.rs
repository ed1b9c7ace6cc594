//! Components that misbehave are contained, with a message that names them.

use alpine_tests::{
    assert_says,
    inputs::*,
    process::{Outcome, Scratch},
};
use alpine_training::learn::Graph;
use prost::Message;
use tract_onnx::pb::{AttributeProto, GraphProto, ModelProto, StringStringEntryProto};

const FAULTS: [(&str, &str); 7] = [
    ("NaN", "failed"),
    ("trap", "unreachable"),
    ("loop", "overran its deadline"),
    ("recurse", "call stack exhausted"),
    ("eat", "exceeded its memory cap"),
    ("infer-forever", "overran its deadline"),
    ("hoard-models", "failed"),
];

fn host(scratch: &Scratch, component: Vec<u8>) -> Outcome {
    scratch.write("x.csv", readings(1.0, 5));
    scratch.write("suspect.wasm", component);
    scratch.try_run("alpine-host --input x.csv --field x:0:9 --component suspect.wasm")
}

#[test]
fn a_faulty_scorer_or_fusion_counts_as_risk_one() {
    let scratch = Scratch::default();
    for (slot, (behaviour, cause)) in ["scorer", "fusion"]
        .into_iter()
        .flat_map(|slot| FAULTS.into_iter().chain([("1.5", "not a risk")]).map(move |fault| (slot, fault)))
    {
        let outcome = host(&scratch, rogue(slot, behaviour));
        assert_eq!(outcome.numbers("/risk"), [1.0; 5], "{slot} {behaviour}");
        assert_says!(
            outcome.stderr,
            &format!("{slot} `rogue-{slot}` (suspect.wasm) failed"),
            cause,
            "the risk counts as 1"
        );
    }
}

#[test]
fn a_faulty_policy_gives_the_smallest_epsilon() {
    let scratch = Scratch::default();
    for (behaviour, cause) in FAULTS.into_iter().chain([("-1", "not a budget"), ("inf", "not a budget")]) {
        let outcome = host(&scratch, rogue("policy", behaviour));
        assert_eq!(outcome.numbers("/epsilon"), [0.05; 5], "{behaviour}");
        assert_says!(outcome.stderr, "policy `rogue-policy` (suspect.wasm) failed", cause);
    }
}

#[test]
fn a_greedy_policy_is_capped() {
    let outcome = host(&Scratch::default(), rogue("policy", "1000"));
    assert_eq!(outcome.numbers("/epsilon"), [5.0; 5]);
    assert_says!(outcome.stderr, "`rogue-policy` (suspect.wasm) asks for ε = 1000.00; it is capped");
}

#[test]
fn nothing_is_released_or_charged_without_a_checked_table() {
    let scratch = Scratch::default();
    for (behaviour, cause) in FAULTS.into_iter().chain([("identity", "leaks ε"), ("overspend", "leaks ε")])
    {
        let outcome = host(&scratch, rogue("mechanism", behaviour));
        assert!(!outcome.success && outcome.stdout.is_empty(), "{behaviour}");
        assert_says!(
            outcome.stderr,
            "mechanism `rogue-mechanism` (suspect.wasm) failed",
            cause,
            "5 withheld"
        );
    }
    assert_eq!(scratch.run("alpine-host status --json").json()["ledger"]["spent"], 0.0);
    assert_eq!(host(&scratch, rogue("mechanism", "honest")).lines().len(), 5);
}

#[test]
fn a_flood_of_log_lines_is_cut_and_stays_text() {
    let outcome = host(&Scratch::default(), rogue("scorer", "flood"));
    assert_eq!(outcome.lines().len(), 5);
    assert_says!(
        outcome.stderr,
        "`rogue-scorer` (suspect.wasm) floods the log",
        r"says: flood\n\u{1b}[2Jforged line"
    );
    assert!(outcome.stderr.lines().count() < 40 && !outcome.stderr.contains('\x1b'));
}

#[test]
fn forbidden_models_are_refused() {
    let edited = |edit: fn(&mut GraphProto)| {
        let mut model = ModelProto::decode(&wide_model(1, 1).finish()[..]).unwrap();
        edit(model.graph.as_mut().unwrap());
        model.encode_to_vec()
    };
    let control_flow = edited(|graph| {
        graph.node[1].attribute.push(AttributeProto { g: Some(GraphProto::default()), ..Default::default() })
    });
    let external = edited(|graph| {
        graph.initializer[0]
            .external_data
            .push(StringStringEntryProto { key: "location".into(), value: "../ledger.json".into() })
    });
    // A column plus a row: a few kilobytes that would take gigabytes.
    let mut bomb =
        ModelProto::decode(&wide_model(1, 30_000).unary("Transpose").unary("Add").finish()[..]).unwrap();
    bomb.graph.as_mut().unwrap().node[3].input.push("relu1".into());

    let scratch = Scratch::default();
    for (onnx, cause) in [
        (Graph::new("loop", 1).unary("Loop").finish(), "operator `Loop`: it is not allowed"),
        (control_flow, "control flow"),
        (external, "external data"),
        (bomb.encode_to_vec(), "1 to 2097152 numbers"),
        (edited(|graph| graph.initializer[0].dims = vec![1000, 1000]), "does not fill its shape"),
        (edited(|graph| graph.node = vec![Default::default(); 100_000]), "its graph takes"),
        (wide_model(1500, 1500).finish(), "over the limit of 8388608"),
        (b"not a model".to_vec(), "not an ONNX file"),
    ] {
        let outcome = host(&scratch, actor(&onnx));
        assert!(!outcome.success && outcome.stdout.is_empty());
        assert_says!(outcome.stderr, "component suspect.wasm is refused", cause);
    }
}

#[test]
fn with_trust_keys_a_local_file_must_be_signed_by_one() {
    let scratch = Scratch::default();
    scratch.write("x.csv", readings(1.0, 1));
    scratch.write("p.wasm", flat_policy(1.0));
    scratch.run("alpine-kit keygen owner; alpine-kit keygen other");
    let host = "alpine-host --input x.csv --field x:0:9 --component p.wasm --trust-key owner.pub";
    assert_says!(scratch.fail(host), "p.wasm is refused: it is not signed");
    assert_says!(
        scratch.fail(&format!("alpine-kit sign p.wasm --key other.key; {host}")),
        "not a trusted key"
    );
    assert_eq!(
        scratch.run(&format!("alpine-kit sign p.wasm --key owner.key >&2; {host}")).numbers("/epsilon"),
        [1.0]
    );
}
