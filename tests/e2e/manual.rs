//! Runs the manual. On each page, the blocks marked `sh` make one script; those marked `shell` need
//! more than a test has. A block that quotes a file must match it.

use std::{collections::BTreeSet, fs, path::Path, thread, time::Duration};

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

/// The first number after the first `label` in a text.
fn number_after(text: &str, label: &str) -> f64 {
    let (_, rest) = text.split_once(label).unwrap_or_else(|| panic!("no {label:?} in:\n{text}"));
    rest.trim_start().split(|c: char| !c.is_ascii_digit() && c != '.').next().unwrap().parse().unwrap()
}

#[test]
fn readme() {
    let shown = run("README.md").stdout;
    assert_says!(
        shown,
        "temperature, from 14 reports of one terminal",
        "reports 1 of its slots in 1day, at ε 4"
    );
    // Twenty-four times as many reports go into a day's mean as into an hour's.
    let ratio = number_after(&shown, "each hour's mean") / number_after(&shown, "each day's mean");
    assert!((ratio - 24_f64.sqrt()).abs() < 0.05, "{shown}");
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
    let scratch = Scratch::default();
    let shown = run_in(&scratch, "docs/configuration.md").stdout;
    assert_says!(
        shown,
        "ε 4/day, on the mean of each 1h slot",
        "14 released, 0 withheld",
        r#""values":{"door":"#
    );
    let reports = scratch.run("cat reports.jsonl");
    let days: BTreeSet<_> = reports.numbers("/time").iter().map(|time| *time as u64 / 86_400).collect();
    assert!(days.len() == 14 && reports.numbers("/epsilon").iter().all(|&epsilon| epsilon <= 4.0));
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
    assert_says!(
        run("docs/operations.md").stdout,
        r#""name":"cellar","group":"default","label":"flat 3""#,
        r#""policy":{"alpha":10.0,"beta":10.0}"#,
        "back to the built-in components",
        "has 2 of the 2 signatures",
        r#"{"trust":{"version":5,"#,
        r#"{"id":2,"name":"","group":"default","fields":["temperature:10:30"]"#,
        "alpine_terminals 1",
        "night-shift",
        "backups"
    );
}

#[test]
fn estimates() {
    let shown = run("docs/estimates.md").stdout;
    assert_says!(shown, "from 42 reports of 3 terminals", "quantile 0.9");
    assert_eq!(
        shown.lines().filter(|line| line.starts_with("temperature,1") && line.ends_with(",3,3")).count(),
        14
    );
    // The error falls with the root of the number of terminals.
    let needed = 400.0 * (number_after(&shown, "each day's mean") / 50.0).powi(2);
    assert!((number_after(&shown, "50 needs") - needed).abs() <= 1.0, "{shown}");
}

#[test]
fn publishing() {
    let shown = run("docs/publishing.md").stdout;
    assert_eq!(shown.matches(r#"{"field":"temperature","start":"#).count(), 14);
    assert_says!(shown, "alpine_estimate_mean{", r#"field="temperature""#);
}

#[test]
fn feedback() {
    let outcome = run("docs/feedback.md");
    let lines = outcome.lines();
    let [_, one, _, five, _, budgeted] = &lines[..] else { panic!("{lines:?}") };
    let of = |key: &str| [budgeted, one, five].map(|line| line[key].as_f64().unwrap());
    assert_eq!(of("epsilon_per_day"), [4.0, 43_200.0, 216_000.0]);
    assert!(of("utility").is_sorted() && of("privacy").iter().rev().is_sorted(), "{lines:?}");
    assert!(!outcome.stderr.contains("guessing"), "{}", outcome.stderr);
}

#[test]
fn training() {
    let shown = run("docs/training.md").stdout;
    // Lemma 1 gives 2.964 at this risk, and a policy must come within 0.15 of that.
    assert!((number_after(&shown, r#"{"epsilon":"#) - 2.964).abs() <= 0.15, "{shown}");
    assert_says!(shown, r#""chance":"#);
    let anomalies: u32 = shown.lines().last().unwrap().parse().unwrap();
    // Of the 200 rows, 30 are jammed. The threshold lets up to 0.5% of the others exceed it, or about one.
    assert!((30..=35).contains(&anomalies), "{shown}");
}

#[test]
fn components() {
    let Some(()) = crate::languages::rust() else { return };
    assert_says!(
        run("docs/components.md").stdout,
        r#""values":{"temperature":"#,
        r#"{"risk":0.25}"#,
        "name     threat",
        "threat.wasm is signed by"
    );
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
        let links = text.split("](").skip(1).filter_map(|rest| rest.split(')').next());
        for link in links.filter(|link| !link.contains("://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { repo(&page) } else { repo(&page).with_file_name(file) };
            let holds = target.exists()
                && (anchor.is_empty() || anchors(&target).iter().any(|known| known == anchor));
            assert!(holds, "{page} links to {link}");
        }
    }
    assert!(checked >= 3);
}

/// The names by which GitHub knows a page's headings.
fn anchors(page: &Path) -> Vec<String> {
    let anchor = |heading: &str| {
        let words = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        words.chars().filter(|&c| c.is_alphanumeric() || c == '-').collect()
    };
    fs::read_to_string(page).unwrap().lines().filter(|line| line.starts_with('#')).map(anchor).collect()
}
