//! The dashboard, in a real browser.

use alpine_tests::{
    assert_says,
    browser::Browser,
    fleet::{Broker, Fleet},
    until,
};
use serde_json::{Value, json};

use crate::feedback::{keep_feeding, watch};

const MARKUP: &str = "<img src=x onerror=document.title=1>";

#[test]
fn it_shows_the_fleet_live_keeps_markup_as_text_and_drives_rollouts() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    let Some(browser) = Browser::start(&fleet.scratch) else { return };
    let mut host = fleet.reporting("a");
    keep_feeding(&mut host);
    fleet.cli(&format!("enrol a --label '{MARKUP}'"));
    fleet.cli(&format!("task launch --field x:0:100 --field '{MARKUP}:0:1' --period 0s --name '{MARKUP}'"));
    watch(&fleet, "thresholds.utility = 0.25");

    browser.open(&fleet.api.url);
    browser.type_into("#token", "wrong\n");
    browser.until_shows("#problem", "The token is wrong");
    assert_eq!(browser.text("#terminals"), "");
    browser.evaluate("document.getElementById('token').value = ''");
    browser.type_into("#token", &format!("{}\n", fleet.api.token));
    browser.until_shows("#estimates", "(95%: ");
    browser.until_shows("#watch", "meets 0.25");
    assert_eq!(browser.evaluate("document.querySelectorAll('#policies polyline:not(.grid)').length"), 7);

    fleet.cli(&format!("release push builtin:a40-b5 --hold --note '{MARKUP}'"));
    browser.until_shows("#releases", "pending");
    browser.click("#releases button");
    browser.until_shows("#releases", "live");
    browser.until_shows("#policies", "α 40, β 5");
    ["#terminals", "#task", "#releases", "#events"]
        .iter()
        .for_each(|part| assert_says!(browser.text(part), MARKUP));
    assert_eq!(browser.evaluate("[document.images.length, document.title]"), json!([0, "ALPINE"]));

    browser.click("#revert");
    browser.confirm();
    browser.until_shows("#releases", "reverted");
    fleet.until_status("a", "release", &json!(2));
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
fn ten_thousand_terminals_make_the_page_no_larger() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    let Some(browser) = Browser::start(&fleet.scratch) else { return };
    fleet.cli("enrol t{0000..9999}");
    browser.open(&format!("{}/#{}", fleet.api.url, fleet.api.token));
    browser.until_shows("#summary", "Online, of 10,000");
    assert!(
        browser.evaluate("document.querySelectorAll('*').length").as_u64() < Some(600)
            && browser.evaluate("location.hash") == ""
    );
    browser.click("#next");
    browser.until_shows("#terminals", "t0049");
    browser.type_into("#search", "9876");
    until("the search narrows it to one", || {
        browser.evaluate("document.querySelectorAll('#terminals tbody tr').length") == 1
    });
    assert_says!(browser.text("#terminals"), "t9876");
}
