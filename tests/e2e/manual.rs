//! Runs the manual. On each page, the blocks marked `sh` make one script; those marked `shell` need
//! more than a test has. A block that quotes a file must match it.

use std::{fs, thread, time::Duration};

use alpine_tests::{
    assert_says, free_port,
    meter::{Cable, telegram},
    process::{Outcome, Scratch, programs},
    repo, until,
};

/// The page's fenced blocks: what follows the opening fence, and the text.
fn blocks(page: &str) -> Vec<(String, String)> {
    let text = fs::read_to_string(repo(page)).unwrap();
    text.split("```")
        .skip(1)
        .step_by(2)
        .filter_map(|block| block.split_once('\n'))
        .map(|(kind, body)| (kind.into(), body.into()))
        .collect()
}

fn run(page: &str) -> Outcome {
    run_in(&Scratch::default(), page)
}

fn run_in(scratch: &Scratch, page: &str) -> Outcome {
    let script: String =
        blocks(page).into_iter().filter(|(kind, _)| kind == "sh").map(|(_, body)| body).collect();
    assert!(!script.is_empty());
    let script = script
        .replace(":8080", &format!(":{}", free_port()))
        .replace(":8090", &format!(":{}", free_port()))
        .replace("/dev/ttyUSB0", "ttyUSB0")
        .replace("alpine-host init", "alpine-host init --system-root repo/tests/fixtures/readings")
        .replace("alpine-edge serve", "alpine-edge serve --broker-listen 127.0.0.1:0");
    let target = programs().join("test-guests");
    let prelude = format!(
        "trap 'kill $(jobs -p) 2> /dev/null || true; wait' EXIT; export CARGO_TARGET_DIR={}; cp -RL repo/examples repo/policies .",
        target.display()
    );
    scratch.run(&format!("{prelude}\n{script}"))
}

#[test]
fn readme() {
    run("README.md");
}

#[test]
fn the_readmes_thermometer() {
    let (_, command) = blocks("README.md").swap_remove(0);
    let command =
        command.replace("/sys/", "repo/tests/fixtures/readings/sys/").replace("policies/", "repo/policies/");
    let scratch = Scratch::default();
    let _host = scratch.start(&command);
    let status = || scratch.try_run("alpine-host status").stdout;
    until("it runs with its budget", || status().contains("ε 4/day") && status().contains("policy.wasm"));
}

#[test]
fn operator_tutorial() {
    assert_says!(run("docs/tutorial-operator.md").stdout, "start,", r#""name":"home-3""#);
}

#[test]
fn helper_tutorial() {
    let shown = run("docs/tutorial-helper.md").stdout;
    assert_says!(shown, r#""closed":14"#, "cut_off_share", r#""noise":"cube""#, r#""reports":3"#, "backups");
}

#[test]
fn studies() {
    assert_says!(run("docs/studies.md").stdout, "Four times in five, 400 terminals find");
}

#[test]
fn configuration() {
    run("docs/configuration.md");
}

#[test]
fn tutorial() {
    assert_says!(
        run("docs/tutorial.md").stdout,
        r#"{"values":{"temperature":21.437}}"#,
        r#""slot":2,"#,
        "budget      ε 4/2s"
    );
}

#[test]
fn meter_tutorial() {
    let page = "docs/tutorial-meter.md";
    assert!(blocks(page).iter().map(|(_, commands)| commands.lines().count()).sum::<usize>() <= 5);
    let scratch = Scratch::default();
    let mut cable = Cable::plug_in(&scratch.path("ttyUSB0"));
    let shown = thread::scope(|scope| {
        let tutorial = scope.spawn(|| run_in(&scratch, page).stdout);
        while !tutorial.is_finished() {
            cable.send(&telegram(420));
            thread::sleep(Duration::from_millis(200));
        }
        tutorial.join().unwrap()
    });
    assert_says!(shown, "420.00 W", r#"{"values":{"power":420.0}}"#, r#""slot":2,"#, "(truly 420)");
}

#[test]
fn residents() {
    assert_says!(run("docs/residents.md").stdout, "truly", "Paused until", "ε 2/day");
}

#[test]
fn inputs() {
    assert_says!(run("docs/inputs.md").stdout, r#"{"values":{"kw":0.23}}"#);
}

#[test]
fn operations() {
    run("docs/operations.md");
}

#[test]
fn estimates() {
    run("docs/estimates.md");
}

#[test]
fn publishing() {
    run("docs/publishing.md");
}

#[test]
fn feedback() {
    run("docs/feedback.md");
}

#[test]
fn training() {
    run("docs/training.md");
}

#[test]
fn components() {
    crate::languages::rust().into_iter().for_each(|()| drop(run("docs/components.md")));
}

#[test]
fn author_tutorial() {
    let Some(()) = crate::languages::rust() else { return };
    assert_says!(
        run("docs/tutorial-author.md").stdout,
        "ok  cases",
        r#""stage":"live""#,
        "scorer `threat` ("
    );
}

#[test]
fn quotations_and_links_hold() {
    let pages = fs::read_dir(repo("docs"))
        .unwrap()
        .flatten()
        .map(|entry| format!("docs/{}", entry.file_name().display()));
    let mut checked = 0;
    for page in pages.filter(|page| page.ends_with(".md")).chain(["README.md".into()]) {
        for (file, body) in
            blocks(&page).iter().filter_map(|(kind, body)| Some((kind.split_once(' ')?.1, body)))
        {
            assert_eq!(&fs::read_to_string(repo(file)).unwrap(), body, "{page} quotes {file}");
            checked += 1;
        }
        let text = fs::read_to_string(repo(&page)).unwrap();
        for link in text
            .split("](")
            .skip(1)
            .filter_map(|rest| rest.split([')', '#']).next())
            .filter(|link| !link.is_empty() && !link.contains("://"))
        {
            assert!(repo(&page).with_file_name(link).exists(), "{page} links to {link}");
        }
    }
    assert!(checked >= 3);
}
