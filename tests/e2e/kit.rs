//! `alpine-kit`, short of the compilers.

use alpine_runtime::builtin;
use alpine_tests::{
    assert_says,
    fleet::{Broker, Fleet},
    inputs::*,
    process::Scratch,
    tool,
};
use serde_json::json;

#[test]
fn every_built_in_component_conforms() {
    let scratch = Scratch::default();
    for component in builtin::SCORERS
        .iter()
        .chain([&builtin::DETECTOR, &builtin::FUSION, &builtin::POLICIES[0], &builtin::WARY])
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
fn a_damaged_signature_can_be_replaced() {
    let scratch = Scratch::default();
    let section = [&[0, 15, 9][..], b"signature", &[1, 1, 1, 1, 99]].concat();
    scratch.write("p.wasm", [flat_policy(1.0), section].concat());
    scratch.run("alpine-kit keygen author");
    assert_says!(scratch.fail("alpine-kit verify p.wasm --key author.pub"), "damaged; sign it again");
    scratch.run("alpine-kit sign p.wasm --key author.key; alpine-kit verify p.wasm --key author.pub");
}

#[test]
fn an_authors_cases_pass_or_say_what_differs() {
    let scratch = Scratch::default();
    let check = |component: &str, cases: &str| {
        scratch.write("cases.toml", cases);
        scratch.try_run(&format!("alpine-kit check builtin:{component} --cases cases.toml"))
    };
    let steady = "{ channel.rssi = -50 },".repeat(32);
    for (component, cases) in [
        ("resource", "[[case]]\nsignals = { cpu = 0.65 }\nrisk = 0.5\n[[case]]\nrisk = 0"),
        ("resource", "[[case]]\nsettings = { cpu_normal = 0 }\nsignals.cpu = 0.65\nrisk = 0.65"),
        ("sensitivity", "[[case]]\nfields = { pulse = 'health' }\nrisk = 0.8"),
        (
            "channel",
            &format!(
                "[[case]]\nbefore = [{steady}]\nsignals.channel.rssi = -90\nrisk = 1\nwithin = 0.01\nanomaly = true"
            ),
        ),
        ("fusion", "[[case]]\nsignals = { channel = 1, resource = 1 }\nrisk = 1"),
        ("policy", "[[case]]\nrisk = 1\nepsilon = 2.85\nwithin = 0.1"),
    ] {
        let outcome = check(component, cases);
        assert!(outcome.success, "{cases}: {}{}", outcome.stdout, outcome.stderr);
    }
    for (component, cases, complaint) in [
        ("resource", "[[case]]\nname = 'idle'\nrisk = 0.3", r#"case 1, "idle": the risk is 0, not 0.3"#),
        ("resource", "[[case]]\nsignals.memroy = 1\nrisk = 0", "did you mean `memory`?"),
        ("resource", "[[case]]\nrisk = 0\nanomaly = false", "`anomaly` is not given"),
        ("resource", "[[case]]\nrisk = 0.3\nwithin = inf", "`within` must be"),
        ("resource", "[[case]]\nsignals.cpu = 1", "missing field `risk`"),
        ("resource", "# nothing", "must hold 1 to"),
        ("policy", "[[case]]\nrisk = 1", "needs the `epsilon`"),
    ] {
        let outcome = check(component, cases);
        assert!(!outcome.success, "{cases}");
        assert_says!(outcome.stdout + &outcome.stderr, complaint);
    }
}
