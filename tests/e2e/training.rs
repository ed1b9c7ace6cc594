//! The policy trainer and its products.

use alpine_protocol::{Preference, Risk};
use alpine_runtime::{
    builtin,
    sandbox::{Policy, Sandbox},
};
use alpine_tests::{assert_says, needs, process::Scratch};
use alpine_training::policy::{Dynamics, Mdp, TOLERANCE, oracle};

/// The policy's median and largest distance from the oracle, as a terminal runs it.
fn error(bytes: &[u8], dynamics: Dynamics) -> (Preference, [f64; 2]) {
    let component = Sandbox::new(Default::default(), None).unwrap().load("policy", bytes).unwrap();
    let mut policy = Policy::start(&component, &Default::default()).unwrap();
    let preference = policy.preference().unwrap();
    let gaps = oracle::risks()
        .zip(oracle::optimum(&Mdp::new(preference, dynamics)))
        .map(|(risk, best)| (policy.propose(Risk::new(risk).unwrap()).unwrap() - best).abs());
    (preference, alpine_readings::statistics::quantiles(gaps.collect(), [0.5, 1.0]))
}

#[test]
fn td3_learns_lemma_1_across_the_range_of_weights() {
    let scratch = Scratch::default();
    for (seed, (alpha, beta)) in [(1.0, 8.0), (3.0, 2.0), (800.0, 100.0)].into_iter().enumerate() {
        scratch.run(&format!(
            "alpine-edge train policy --alpha {alpha} --beta {beta} --seed {seed} --out p.wasm"
        ));
        let (preference, [_, error]) = error(&scratch.read("p.wasm"), Dynamics::Drifting);
        assert!(preference == Preference { alpha, beta } && error <= TOLERANCE, "{alpha}/{beta}: {error}");
    }
}

#[test]
fn the_built_in_policies_follow_their_oracles() {
    let checked = builtin::POLICIES.map(|policy| error(policy.bytes, Dynamics::Drifting));
    assert!(
        checked[0].0 == Preference::DEFAULT && checked.iter().all(|&(_, [_, error])| error <= TOLERANCE),
        "{checked:?}"
    );
    let epsilon =
        Scratch::default().run("alpine-kit run repo/policies/policy.wasm --risk 0.75").json()["epsilon"]
            .as_f64()
            .unwrap();
    assert!((epsilon - 3.383).abs() <= TOLERANCE);
}

#[test]
fn the_other_algorithms_and_dynamics_learn_too() {
    let scratch = Scratch::default();
    for (flags, dynamics) in [
        ("--algorithm ddpg", Dynamics::Drifting),
        ("--algorithm sac", Dynamics::Drifting),
        ("--dynamics coupled", Dynamics::Coupled),
    ] {
        scratch.run(&format!(
            "alpine-edge train policy --alpha 10 --beta 10 --updates 6000 {flags} --out p.wasm"
        ));
        let (_, [error, _]) = error(&scratch.read("p.wasm"), dynamics);
        // The coupled optimum has a jump, at which no smooth actor is near it.
        assert!(error <= TOLERANCE, "{flags}: {error}");
    }
}

#[test]
fn a_seed_decides_the_actor_and_bad_weights_are_refused() {
    let scratch = Scratch::default();
    let train = |seed| {
        scratch.run(&format!("alpine-edge train policy --alpha 1 --beta 1 --updates 200 --seed {seed} --out p.wasm --onnx p.onnx"));
        scratch.read("p.onnx")
    };
    assert!(train(1) == train(1) && train(1) != train(2));
    assert_says!(
        scratch.fail("alpine-edge train policy --alpha -1 --beta 1 --out p.wasm"),
        "α and β must be"
    );
    assert_says!(
        scratch.fail("alpine-edge train policy --alpha 1 --beta 1 --out nowhere/p.wasm"),
        "a folder that exists"
    );
}

#[test]
fn the_exported_model_passes_the_onnx_checker() {
    let scratch = Scratch::default();
    let Some(()) =
        needs("Python's `onnx`", scratch.try_run("python3 -c 'import onnx'").success.then_some(()))
    else {
        return;
    };
    let check = "python3 -c 'import onnx; onnx.checker.check_model(\"p.onnx\", full_check=True)'";
    scratch.run(&format!(
        "alpine-edge train policy --alpha 1 --beta 1 --updates 100 --out p.wasm --onnx p.onnx; {check}"
    ));
    assert!(!scratch.try_run(&format!("sed -i s/Tanh/Tang/ p.onnx; {check}")).success);
}

#[test]
fn onnx_runtime_checks_each_actor_where_it_is_installed() {
    let scratch = Scratch::default();
    let train = "alpine-edge train policy --alpha 1 --beta 1 --updates 100 --out p.wasm";
    let without = scratch.run(&format!("ORT_DYLIB_PATH=/nowhere {train}"));
    assert_says!(without.stderr, "so models run on tract", "pip install onnxruntime");
    assert_says!(scratch.run(&format!("ORT_DYLIB_PATH=p.wasm {train}")).stdout, "not cross-checked");
    let Some(_) = needs("ONNX Runtime, at ORT_DYLIB_PATH", std::env::var_os("ORT_DYLIB_PATH")) else {
        return;
    };
    assert_says!(scratch.run(train).stdout, "ONNX Runtime agrees with tract");
}
