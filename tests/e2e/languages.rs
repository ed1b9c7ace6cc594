//! Components as strangers write them, built by each language's own toolchain.

use std::process::Command;

use alpine_tests::{
    assert_says,
    fleet::{Broker, Fleet},
    inputs::*,
    needs,
    process::{Scratch, programs},
    tool,
};

/// Rust builds share one target folder, outside the project, so that the standard library builds once.
fn build(scratch: &Scratch, project: &str, out: &str) {
    let log = scratch
        .run(&format!(
            "CARGO_TARGET_DIR={} alpine-kit build {project} --out {out}",
            programs().join("test-guests").display()
        ))
        .stderr;
    assert!(!log.contains("warning:"), "{log}");
}

pub(crate) fn rust() -> Option<()> {
    let installed = Command::new("rustc")
        .args(["--print", "target-libdir", "--target", "wasm32-unknown-unknown"])
        .output();
    let has_target = installed
        .is_ok_and(|output| std::path::Path::new(String::from_utf8_lossy(&output.stdout).trim()).exists());
    needs(
        "a Rust toolchain for WebAssembly",
        (has_target || std::path::Path::new("/usr/lib/rustlib/src/rust").exists()).then_some(()),
    )
}

/// Scaffolds, builds and checks a scorer, and sees it change ε by configuration alone.
fn scorer_changes_epsilon(scratch: &Scratch, language: &str) {
    let name = format!("mine-{language}");
    scratch.run(&format!("alpine-kit new risk {name} --lang {language}"));
    build(scratch, &name, "mine.wasm");
    scratch.run(&format!("alpine-kit check mine.wasm --cases {name}/cases.toml"));
    scratch.write(
        "mine.toml",
        format!("components = ['mine.wasm']\n[settings.fusion]\nweights = {{ {name} = 0.9 }}"),
    );
    let epsilon = |threat| {
        scratch.run(&format!("echo 1 | alpine-host --config mine.toml --state local --columns x --field x:0:9 --signal threat={threat}")).numbers("/epsilon")[0]
    };
    assert!(epsilon(0.0) > 4.8 && epsilon(1.0) < 3.2);
}

#[test]
fn a_policy_plans_in_each_language() {
    let scratch = Scratch::default();
    let tools = [("python", "componentize-py"), ("js", "jco"), ("c", "clang-22")];
    let others = tools.into_iter().filter_map(|(language, program)| tool(program).map(|_| language));
    for language in others.chain(rust().map(|()| "rust")) {
        scratch.run(&format!("alpine-kit new policy plan-{language} --lang {language}"));
        build(&scratch, &format!("plan-{language}"), "plan.wasm");
        let ask = "alpine-kit run plan.wasm --risk 0.5 --budget 4 --budget-left 2 --slots-left 2 --signal channel=0.75";
        let right =
            serde_json::json!({"risk": 0.5, "epsilon": 2.5, "plan": {"epsilon": 4.0, "chance": 0.0625}});
        assert_eq!(scratch.run(ask).json(), right, "{language}");
    }
}

#[test]
fn rust_fills_every_slot() {
    let Some(()) = rust() else { return };
    let scratch = Scratch::default();
    scorer_changes_epsilon(&scratch, "rust");
    for kind in ["policy", "mechanism", "fusion"] {
        scratch.run(&format!("alpine-kit new {kind} my-{kind}"));
        build(&scratch, &format!("my-{kind}"), &format!("{kind}.wasm"));
        scratch.run(&format!("alpine-kit check {kind}.wasm"));
    }
    let report = scratch.run("echo 1 | alpine-host --columns x --field x:0:8 --signal threat=1 $(printf -- '--component %s ' *.wasm)").json();
    assert!(
        report["risk"] == 1.0
            && report["epsilon"] == 1.0
            && report["mechanism"] == "my-mechanism"
            && report["values"]["x"].as_f64().unwrap() % 2.0 == 1.0
    );
}

#[test]
fn a_new_scorer_is_short_and_its_tests_need_no_webassembly() {
    let scratch = Scratch::default();
    scratch.run("alpine-kit new risk mine");
    assert!(scratch.read("mine/src/lib.rs").split(|&byte| byte == b'\n').count() < 30);
    let test = format!("cd mine; CARGO_TARGET_DIR={} cargo test", programs().join("test-sdk").display());
    let outcome = scratch.run(&test);
    assert!(
        outcome.stdout.contains("2 passed") && !outcome.stderr.contains("warning:"),
        "{}",
        outcome.stderr
    );
    assert!(
        !scratch.try_run(&format!("sed -i 's/clamp(0.0, 1.0)/max(0.0)/' mine/src/lib.rs; {test}")).success
    );
}

/// `tests/fixtures/toolchains/build.sh` builds these.
#[test]
fn what_cargo_component_and_wasip2_build_goes_through_a_signed_release() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    fleet.scratch.write("host.toml", "signals.threat.value = 1");
    fleet.scratch.run("alpine-kit keygen author");
    fleet.cli("author add author author.pub");
    let mut host = fleet.reporting("a");
    for name in ["cargo-component", "wasip2"] {
        fleet.scratch.run(&format!(
            "alpine-kit sign repo/tests/fixtures/toolchains/{name}.wasm --key author.key --out s.wasm"
        ));
        fleet.scratch.run("alpine-kit check s.wasm --cases repo/kit/templates/cases.toml");
        assert_says!(fleet.scratch.run("alpine-kit inspect s.wasm").stdout, "wasi:cli/stdout@0.2.");
        fleet.scratch.write("settings.toml", format!("fusion.weights.{name} = 0.9"));
        let release = fleet.cli("release push s.wasm --fresh --settings settings.toml --canaries 0").json();
        fleet.until_status("a", "release", &release["id"]);
        assert!(fleet.report("a", &mut host, 1)["epsilon"].as_f64() < Some(3.2));
        host.until_says(&format!("says: {name} has started"), 1);
    }
}

#[test]
fn the_examples_build_and_score() {
    let Some(()) = rust() else { return };
    let scratch = Scratch::default();
    for (example, cases) in [
        (
            "battery",
            [
                ("--signal battery=80", 0.0),
                ("--signal battery=20", 0.75),
                ("--signal battery=2 --signal charging=1", 0.0),
            ],
        ),
        (
            "time-of-day",
            [
                ("--signal time.utc-hour=12", 0.1),
                ("--signal time.utc-hour=23", 0.9),
                ("--signal time.utc-hour=23 --settings '{\"utc_offset\": 9}'", 0.1),
            ],
        ),
        (
            "untrusted-network",
            [
                ("--signal trusted-network=1", 0.0),
                ("--signal trusted-network=0", 1.0),
                ("--signal trusted-network=0 --signal vpn=1", 0.4),
            ],
        ),
    ] {
        build(&scratch, &format!("repo/examples/{example}"), &format!("{example}.wasm"));
        scratch.run(&format!("alpine-kit check {example}.wasm"));
        for (flags, risk) in cases {
            assert_eq!(
                scratch.run(&format!("alpine-kit run {example}.wasm {flags}")).json()["risk"],
                risk,
                "{example} {flags}"
            );
        }
    }
    let status = scratch.run("cp repo/examples/{scorers.toml,readings.csv} .; alpine-host --config scorers.toml; alpine-host status").stdout;
    assert_says!(status, "scorer `battery`", "scorer `time-of-day`", "scorer `untrusted-network`");
}

#[test]
fn c() {
    let Some(()) = needs(
        "a C library for WebAssembly",
        (std::path::Path::new("/usr/include/wasm32-wasi").exists()
            || std::env::var_os("WASI_SDK_PATH").is_some())
        .then_some(()),
    ) else {
        return;
    };
    let scratch = Scratch::default();
    scorer_changes_epsilon(&scratch, "c");

    // With stdio, the module imports WASI 0.1 and goes through the adapter, as `cargo component`'s do.
    let source = String::from_utf8(scratch.read("mine-c/component.c")).unwrap();
    let printing = source.replace(
        "(void)error;",
        r#"(void)error; fprintf(stderr, "%p %p\n", getenv("PATH"), fopen("/etc/passwd", "r"));"#,
    );
    scratch.write("mine-c/component.c", format!("#include <stdio.h>\n{printing}"));
    build(&scratch, "mine-c", "mine.wasm");
    assert_says!(scratch.run("alpine-kit run mine.wasm").stderr, "(mine.wasm) says: 0 0");
}

#[test]
fn javascript() {
    let Some(_) = tool("jco") else { return };
    scorer_changes_epsilon(&Scratch::default(), "js");
}

#[test]
fn python_is_also_signed_pushed_and_swapped_in() {
    let Some(_) = tool("componentize-py") else { return };
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    scorer_changes_epsilon(&fleet.scratch, "python");
    assert_says!(fleet.scratch.run("alpine-kit check mine.wasm").stdout, "a host takes about");

    fleet.join("a", "");
    fleet.scratch.run("alpine-kit keygen author; alpine-kit sign mine.wasm --key author.key");
    fleet.scratch.write("host.toml", "signals.threat.value = 1");
    fleet.scratch.write("settings.toml", "[fusion]\nweights = { mine-python = 0.9 }");
    let mut host = fleet.host("a", "");
    fleet.launch(&["a"]);
    assert!(fleet.report("a", &mut host, 1)["epsilon"].as_f64() > Some(3.5));
    fleet.cli("author add author author.pub");
    fleet.until_status(
        "a",
        "release",
        &fleet.cli("release push mine.wasm --settings settings.toml --canaries 0").json()["id"],
    );
    assert!(fleet.report("a", &mut host, 1)["epsilon"].as_f64() < Some(3.2));
}

#[test]
fn a_component_gets_no_file_socket_or_environment() {
    let Some(_) = tool("componentize-py") else { return };
    let scratch = Scratch::default();
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    scratch.run("alpine-kit new risk nosy --lang python; echo hidden > secret.txt");
    let attempts = format!(
        "        for name, attempt in [('file', lambda: open({:?}).read()), ('folder', lambda: os.listdir('/')), ('variable', lambda: os.environ['PATH']),
                ('socket', lambda: socket.socket().connect(('127.0.0.1', {})))]:
            try:
                print(name, 'gave', attempt(), flush=True)
            except (OSError, KeyError):
                print(name, 'gave nothing', flush=True)
        threat =",
        scratch.path("secret.txt"),
        listener.local_addr().unwrap().port()
    );
    let source =
        String::from_utf8(scratch.read("nosy/app.py")).unwrap().replace("        threat =", &attempts);
    scratch.write("nosy/app.py", format!("import os, socket\n{source}"));
    build(&scratch, "nosy", "nosy.wasm");
    scratch.write("x.csv", readings(1.0, 1));
    let log = scratch.run("alpine-host --input x.csv --field x:0:9 --component nosy.wasm").stderr;
    assert_says!(
        log,
        "`nosy` (nosy.wasm) says: file gave nothing",
        "folder gave nothing",
        "variable gave nothing",
        "socket gave nothing"
    );
    listener.set_nonblocking(true).unwrap();
    assert!(listener.accept().is_err());
}

#[test]
fn a_missing_tool_is_named_with_how_to_install_it() {
    let scratch = Scratch::default();
    for (language, how) in [
        ("python", "pip install componentize-py"),
        ("js", "npm install"),
        ("c", "apt-get install clang"),
        ("rust", "rustup target add"),
    ] {
        scratch.run(&format!("alpine-kit new risk {language} --lang {language}"));
        assert_says!(scratch.fail(&format!("kit=$(command -v alpine-kit); env -u WASI_SDK_PATH PATH=/nowhere $kit build {language} --out x.wasm")), how);
    }
    assert_says!(scratch.fail("alpine-kit new risk c"), "is not empty");
}
