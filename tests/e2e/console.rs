//! The console, in a real browser. Set `ALPINE_SCREENSHOTS` to a folder to get a picture of every view.

use alpine_tests::{
    assert_says,
    browser::Browser,
    fleet::{Broker, Fleet},
    inputs::MONDAY,
    process::Scratch,
    repo,
    sums::{Senders, offers, window_of_reports},
    until,
};
use serde_json::{Value, json};

use crate::{
    feedback::{keep_feeding, watch},
    studies,
};

const MARKUP: &str = "<img src=x onerror=document.title=1>";
pub(crate) const SUBMIT: &str = "form button[type=submit]";

/// Shows a view, and waits until it is drawn.
pub(crate) fn visit(browser: &Browser, path: &str) {
    browser.evaluate(&format!("document.querySelector('main').replaceChildren(), location.hash = '#/{path}', dispatchEvent(new Event('hashchange'))"));
    until(&format!("{path} is drawn"), || {
        browser.count("main :is(h1, h2)") > 0 && browser.count("[aria-busy]") == 0
    });
}

pub(crate) fn sign_in(browser: &Browser, url: &str, token: &str) {
    browser.open(&format!("{url}/#{token}"));
    browser.until_shows("#caller", "Sign out");
    assert!(!browser.evaluate("location.hash").to_string().contains(token));
}

/// Checks that the view fits a desktop and a phone, and has thrown nothing.
pub(crate) fn look_at(browser: &Browser, name: &str) {
    for (device, width) in [("phone", 375), ("desktop", 1360)] {
        browser.resize(width, 800);
        until(&format!("{name} fits a {device}"), || {
            browser.evaluate("document.documentElement.scrollWidth <= innerWidth") == true
        });
        if let Some(folder) = std::env::var_os("ALPINE_SCREENSHOTS") {
            browser.resize(
                width,
                browser.evaluate("document.documentElement.scrollHeight").as_u64().unwrap().min(2400),
            );
            std::fs::write(
                std::path::Path::new(&folder).join(format!("{name}.{device}.png")),
                browser.screenshot(),
            )
            .unwrap();
        }
    }
    assert_eq!(browser.errors(), [""; 0], "in {name}");
}

#[test]
fn an_operator_does_the_whole_job_and_markup_stays_text() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    let Some(browser) = Browser::start(&fleet.scratch) else { return };
    browser.open(&fleet.api.url);
    browser.type_into("#token", "wrong\n");
    browser.until_shows("main", "The token is wrong");
    look_at(&browser, "sign-in");
    browser.type_into("#token", &fleet.cli("token create day-shift --role operator").stdout);
    browser.until_shows("main", "No terminal is enrolled");
    look_at(&browser, "empty");

    // By keyboard alone: the only link on the page, and then the form.
    browser.press("\t\n");
    browser.until_shows("main", "A token lasts");
    browser.press(&format!("\ta\t\t{MARKUP}\n"));
    browser.until_shows("#invitations", "alpine-host join");
    look_at(&browser, "enrol");
    fleet.scratch.run(&format!("{} --state a", browser.text("#invitations pre")));
    let mut host = fleet.host("a", "");
    keep_feeding(&mut host);

    visit(&browser, "launch");
    for (name, text) in [
        ("name", MARKUP),
        ("field", "x"),
        ("low", "0"),
        ("high", "100"),
        // Control-A selects what is there.
        ("terminals", "\u{e009}a\u{e000}100"),
        ("period", "\u{e003}\u{e003}0s"),
    ] {
        browser.type_into(&format!("[name={name}]"), text);
    }
    let planned = fleet
        .scratch
        .run("alpine-edge plan --terminals 100 --budget 4/day --slot 1h --field x:0:100 --json")
        .json();
    browser.until_shows(
        "#outlook",
        &format!("{:.1}% of the range", planned["questions"][0]["error"].as_f64().unwrap()),
    );
    look_at(&browser, "launch");
    browser.click("[name=slot] option");
    browser.click(SUBMIT);
    fleet.until_stored("a", 200);
    visit(&browser, "results/1");
    assert_eq!(browser.count("canvas"), 3);
    let mean: f64 = browser.text(".tiles dd").parse().unwrap();
    assert!((40.0..60.0).contains(&mean), "{mean}");
    browser.click("button[name=download]");
    until("the series is saved", || fleet.scratch.path("downloads/task-1-by-hour.csv").exists());
    assert!(
        fleet.scratch.read("downloads/task-1-by-hour.csv").starts_with(b"field,start,time,mean,low,high")
    );

    visit(&browser, "upload");
    browser.type_into("[name=component]", &repo("README.md").display().to_string());
    browser.until_shows("main", "not a WebAssembly component");
    browser.type_into("[name=component]", &repo("policies/a40-b5.wasm").display().to_string());
    browser.until_shows("#check", "a second instance agrees");
    browser.type_into("[name=note]", MARKUP);
    ["[name=hold]", "[name=vouch]"].iter().for_each(|tick| browser.click(tick));
    look_at(&browser, "upload");
    browser.click(SUBMIT);
    browser.until_shows("#stage", "pending");
    browser.click("[name=approve]");
    browser.until_shows("#stage .badge", "live");
    fleet.until_status("a", "release", &json!(1));
    browser.click("[name=halt]");
    browser.confirm();
    browser.until_shows("#stage", "halted");
    fleet.until_status("a", "release", &json!(2));
    assert_eq!(fleet.until_event("halted", &Value::Null)["by"], "day-shift");

    fleet.cli("release push builtin:a20-b5 --canaries 0");
    visit(&browser, "releases/3");
    browser.click("[name=revert]");
    browser.confirm();
    browser.until_shows("#stage", "reverted");
    watch(&fleet, "thresholds.utility = 0.25");
    visit(&browser, "privacy");
    browser.until_shows(".tiles", "meets 0.25");

    fleet.cli(&format!("task launch --field x:0:100 --field '{MARKUP}:a|b' --period 0s"));
    for path in
        ["results/1", "results/2", "tasks", "terminals", "terminals/a", "releases", "releases/1", "events"]
    {
        until(&format!("{path} shows the markup"), || {
            visit(&browser, path);
            browser.text("main").contains(MARKUP)
        });
        assert!(browser.count("img") == 0 && browser.evaluate("document.title") != "1");
    }
    assert_eq!(browser.errors(), [""; 0]);
    let fetched = browser.evaluate("performance.getEntriesByType('resource').map(entry => entry.name)");
    assert!(
        fetched
            .as_array()
            .unwrap()
            .iter()
            .filter_map(Value::as_str)
            .all(|url| url.starts_with(&fleet.api.url))
    );
}

#[test]
fn a_viewer_can_change_nothing_and_is_signed_out_when_revoked() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    let Some(browser) = Browser::start(&fleet.scratch) else { return };
    fleet.scratch.run("export ALPINE_DATA=edge; alpine-edge enrol a; alpine-edge task launch --field x:0:1");
    fleet.cli("release push builtin:a40-b5 --hold");
    sign_in(&browser, &fleet.api.url, &fleet.api.token);
    visit(&browser, "tokens");
    browser.type_into("[name=name]", "guest\n");
    browser.until_shows("#new-token", "alpine_");
    look_at(&browser, "tokens");

    sign_in(&browser, &fleet.api.url, &browser.text("#new-token pre"));
    for path in ["", "tasks", "terminals", "terminals/a", "releases", "releases/1", "privacy", "events"] {
        visit(&browser, path);
        assert_eq!(
            browser.count("main :is(form, button:not([name=download], [name=method]), .primary)"),
            0,
            "in {path}"
        );
    }
    for path in ["launch", "enrol", "upload", "tokens"] {
        visit(&browser, path);
        assert_says!(browser.text("main"), "Not for this token");
    }
    let approval = "fetch('api/v1/releases/1/approve', {method: 'POST', headers: {Authorization: `Bearer ${sessionStorage.token}`}})";
    assert_eq!(browser.evaluate(&format!("{approval}.then(answer => answer.status)")), 403);
    visit(&browser, "events");
    fleet.cli("token revoke guest");
    browser.until_shows("main", "has been revoked");
}

#[test]
fn an_operator_launches_and_collects_secure_sums_and_is_told_what_was_cut_off() {
    let (fleet, helper) = crate::secure_sums::fleet_and_helper();
    let Some(browser) = Browser::start(&fleet.scratch) else { return };
    sign_in(&browser, &fleet.api.url, &fleet.api.token);
    visit(&browser, "launch");
    browser.type_into("[name=noise]", "Secure sums, each s");
    browser.evaluate("document.querySelector('[name=budget]').value = '1000000/day'");
    let key = String::from_utf8(fleet.scratch.read("helper.pub")).unwrap().replace('\n', "");
    for (name, text) in [
        ("field", "x"),
        ("low", "0"),
        ("high", "255"),
        ("helper", &helper.url),
        ("helper_key", &key),
        ("helper_token", &helper.token),
    ] {
        browser.type_into(&format!("[name={name}]"), text);
    }
    browser.until_shows("#outlook", "secure sums");
    look_at(&browser, "launch-secure");
    browser.click(SUBMIT);
    browser.until_shows("main", "0 reports in 0 sums");

    let offers = offers(&fleet.api.get("/tasks/1").unwrap());
    let mut senders = Senders::enrol(&fleet, 2, 1);
    senders.send(
        &fleet,
        senders.seal(|index| window_of_reports(1, &offers, 0, MONDAY, &[Some([55.0, 999.0][index]); 24])),
    );
    visit(&browser, "results/1");
    browser.click("[name=collect]");
    browser.confirm();
    browser.until_shows("main", "50.0% of the values of `x` were above 255");
    assert_says!(browser.text("main"), "155", "7,440", "50 reports in 25 sums");
    look_at(&browser, "results-secure");
}

#[test]
fn the_demo_opens_on_weeks_of_results_and_stays() {
    let scratch = Scratch::default();
    let Some(browser) = Browser::start(&scratch) else { return };
    let port = alpine_tests::free_port();
    let mut demo = scratch.start(&format!(
        "alpine-edge demo --terminals 2 --seconds 12 --stay --json --port {port} --data kept"
    ));
    demo.until_says("the fleet goes on until Ctrl-C", 1);
    let log = demo.log();
    let (url, token) = log.lines().find_map(|line| line.strip_prefix("Console: ")?.split_once("/#")).unwrap();
    sign_in(&browser, url, token);
    browser.until_shows("main", "The typical day");
    browser.click(".field summary");
    until("it has six weeks of days", || browser.count("details tbody tr") >= 42);

    for path in [
        "",
        "results/2",
        "tasks",
        "terminals",
        "terminals/home-001",
        "terminals/home-017",
        "releases",
        "releases/1",
        "privacy",
        "events",
    ] {
        visit(&browser, path);
        assert_eq!(browser.count("[role=alert]"), 0, "{}", browser.text("[role=alert]"));
        look_at(&browser, &if path.is_empty() { "results".into() } else { path.replace('/', "-") });
    }
    visit(&browser, "terminals?group=homes");
    assert_says!(browser.text("#states"), "400 in all", "399 ok", "1 dead-sensor", "2 no budget");
    browser.click("#states [href*=without_budget]");
    until("only those without a budget are left", || browser.count("tbody tr") == 2);
    assert_says!(browser.text("tbody"), "home-017", "home-203");
    let summary = demo.stop().json();
    assert_eq!(summary["sent"], summary["stored"]);
    assert!(
        summary["hourly_error"]["secure"].as_f64() < summary["hourly_error"]["local"].as_f64(),
        "{summary}"
    );
    assert_says!(log, "protects nobody", &format!(":{port}/#"));
    assert_says!(scratch.fail("test -s kept/edge.sqlite; alpine-edge demo --data kept"), "kept is not empty");
}

#[test]
fn ten_thousand_terminals_make_the_page_no_larger() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    let Some(browser) = Browser::start(&fleet.scratch) else { return };
    fleet.cli("enrol t{0000..9999}");
    sign_in(&browser, &fleet.api.url, &fleet.api.token);
    visit(&browser, "terminals?health=new");
    browser.until_shows("#states", "10,000 new");
    assert!(browser.count("*") < 600);
    browser.click(".next");
    browser.until_shows("tbody", "t0049");
    browser.type_into("[name=search]", "9876");
    until("the search narrows it to one", || browser.count("tbody tr") == 1);
    assert_says!(browser.text("tbody"), "t9876");
}

#[test]
fn an_analyst_tags_filters_and_compares() {
    let fleet = studies::small_trial();
    let Some(browser) = Browser::start(&fleet.scratch) else { return };
    sign_in(&browser, &fleet.api.url, &fleet.api.token);
    visit(&browser, "tags");
    fleet.scratch.write("more.csv", "terminal,note\nh3,<img src=x onerror=document.title=1>\n");
    browser.type_into("[name=table]", &fleet.scratch.path("more.csv").display().to_string());
    browser.click(SUBMIT);
    browser.until_shows("table", MARKUP);
    look_at(&browser, "tags");
    visit(&browser, "terminals/h4");
    browser.type_into("[name=key]", "feeder\tc\n");
    browser.until_shows(".facts", "feeder=c");

    visit(&browser, "results/1?range=dates&from=2018-10-29&to=2018-11-04");
    browser.click("#study summary");
    browser.type_into("[name=compare]", "pump=y");
    browser.type_into("[name=hours]", "22-06");
    let asked = fleet
        .cli("task estimate 1 --compare pump=yes --hours 22-06 --from 2018-10-29 --to 2018-11-05")
        .json();
    until("the difference is shown", || {
        let shown = browser.evaluate("Number(document.querySelector('.findings dd')?.textContent)");
        shown.as_f64().is_some_and(|shown| (shown - asked[0]["difference"].as_f64().unwrap()).abs() < 0.051)
    });
    browser.until_shows(".tiles", "Mean x (W)");
    look_at(&browser, "study");
    browser.click("button[name=method]");
    until("the statement is saved", || fleet.scratch.path("downloads/task-1-method.md").exists());
}

#[test]
fn a_place_is_drawn_as_a_map_and_exported() {
    let fleet = studies::commuters();
    let Some(browser) = Browser::start(&fleet.scratch) else { return };
    sign_in(&browser, &fleet.api.url, &fleet.api.token);
    visit(&browser, "results/1?mean_of=x");
    until("the cells are drawn", || browser.count(".map polygon") == 7);
    look_at(&browser, "map");
    browser.click("button[name=export]");
    until("the map is saved", || fleet.scratch.path("downloads/task-1.geojson").exists());
    assert_eq!(
        serde_json::from_slice::<Value>(&fleet.scratch.read("downloads/task-1.geojson")).unwrap(),
        fleet.cli("task map 1 --mean-of x").json()
    );
}
