//! A reader sees what is published of large cohorts, and no single home.

use alpine_protocol::{Epsilon, Length, internal::Report};
use alpine_tests::{
    assert_says,
    browser::Browser,
    fleet::{Broker, Fleet},
    inputs::{DAY, MONDAY},
    sums::{Senders, request},
    until,
};
use serde_json::{Value, json};

use crate::console::{look_at, sign_in};

/// Thirty homes report on Monday, and nineteen on Tuesday. Twenty have a heat pump.
fn fleet_and_reader() -> (Fleet, String) {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    fleet.cli("task launch --field x:0:100 --slot 1h");
    let mut senders = Senders::enrol(&fleet, 30, 1);
    let of_day = |day: i64| Report {
        time: (MONDAY + day * DAY) as u32,
        slot: Some(Length::HOUR),
        recorded: true,
        ..Report::of(day as u64, 1, Epsilon::floor(4.0).unwrap(), 9)
    };
    let sealed = senders.seal(|home| (0..=i64::from(home < 19)).map(of_day).collect());
    senders.send(&fleet, sealed);
    until("all are stored", || fleet.all("/reports").len() == 49);
    let homes = fleet.all("/terminals");
    let rows: String =
        homes[..20].iter().map(|home| format!("{},yes\n", home["name"].as_str().unwrap())).collect();
    fleet.scratch.write("tags.csv", format!("terminal,pump\n{rows}"));
    fleet.cli("terminal tags --import tags.csv");
    let reader = fleet.cli("token create press --role reader").stdout.trim().into();
    (fleet, reader)
}

#[test]
fn only_figures_of_twenty_terminals_are_published_and_they_never_change() {
    let (fleet, _) = fleet_and_reader();
    let all = fleet.cli("task publish 1 --title 'All homes'").json();
    assert_eq!(all["estimates"], fleet.cli("task estimate 1").json());
    let days = all["series"][0]["series"].as_array().unwrap();
    assert_eq!((days.len(), &days[0]["terminals"], &all["withheld"]), (1, &json!(30), &json!(1)));
    let cohorts = fleet.cli("task publish 1 --title Pumps --per pump").json();
    for part in ["estimates", "series", "typical"] {
        assert_eq!(
            Value::from_iter(cohorts[part].as_array().unwrap().iter().map(|of| of["cohort"].clone())),
            json!(["pump=yes"])
        );
    }
    for flags in ["--where pump=", "--compare pump=yes", "--from 2018-10-30"] {
        assert_says!(fleet.refused(&format!("task publish 1 --title Few {flags}")), "needs 20 terminals");
    }
    fleet.cli(&format!("terminal erase {}", fleet.all("/terminals")[0]["name"]));
    assert_eq!(fleet.cli(&format!("publication show {}", all["id"])).json(), all);
    fleet.cli(&format!("publication withdraw {}", all["id"]));
    assert_eq!(fleet.cli("publication list").json()["title"], "Pumps");
}

#[test]
fn a_reader_is_refused_every_route_but_those_of_publications() {
    let (fleet, reader) = fleet_and_reader();
    let id = fleet.cli("task publish 1 --title All").json()["id"].to_string();
    let mut allowed = Vec::new();
    for (route, methods) in
        fleet.scratch.run("alpine-edge openapi | tr -d '\\n'").json()["paths"].as_object().unwrap()
    {
        let path = route.replace("{id}", &id).replace("{name}", "t0").replace(['{', '}'], "");
        for method in methods.as_object().unwrap().keys().map(|method| method.to_uppercase()) {
            let (status, _) = request(&method, &format!("{}{path}", fleet.api.url), &reader, b"").unwrap();
            allowed.extend((status != 403).then(|| format!("{method} {route} {status}")));
        }
    }
    allowed.sort();
    assert_eq!(
        allowed,
        ["GET /api/v1/caller 200", "GET /api/v1/publications 200", "GET /api/v1/publications/{id} 200"]
    );
}

#[test]
fn an_operator_publishes_in_the_console_and_a_reader_reads_it_there() {
    let (fleet, reader) = fleet_and_reader();
    let Some(browser) = Browser::start(&fleet.scratch) else { return };
    sign_in(&browser, &fleet.api.url, String::from_utf8(fleet.scratch.read("edge/token")).unwrap().trim());
    browser.until_shows("main", "Mean x");
    browser.evaluate("window.prompt = () => '<i>Monday</i>', null");
    browser.click("button[name=publish]");
    browser.until_shows("h1", "<i>Monday</i>");

    browser.open(&format!("{}/#{reader}", fleet.api.url));
    browser.until_shows("#caller", "press");
    browser.until_shows("main", "<i>Monday</i>");
    assert_eq!(browser.text("#menu"), "Published");
    browser.click("main td a");
    browser.until_shows("main", "Mean x");
    assert_says!(browser.text("main"), "left out, for resting on fewer than 20");
    look_at(&browser, "publication");
}
