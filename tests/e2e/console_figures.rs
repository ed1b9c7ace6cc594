//! The console's figures say what they cover, equal their download, and stay with their link.

use alpine_privacy::unix_time;
use alpine_tests::{
    assert_says,
    browser::Browser,
    fleet::{Broker, Fleet},
    inputs::hourly,
    until,
};
use serde_json::json;

use crate::{
    console::{look_at, sign_in, visit},
    studies::replay,
};

/// The rows of the download.
fn download(fleet: &Fleet, browser: &Browser, name: &str) -> Vec<csv::StringRecord> {
    fleet.scratch.run("rm -f downloads/*");
    browser.click("button[name=download]");
    let file = fleet.scratch.path(&format!("downloads/{name}.csv"));
    until("it is saved", || file.exists());
    csv::Reader::from_path(file).unwrap().records().map(Result::unwrap).collect()
}

/// Whether a number that is shown is `exact`, rounded to its last digit.
fn is_rounded(shown: &str, exact: &str) -> bool {
    let (digits, scale) = shown.strip_suffix('%').map_or((shown, 1.0), |digits| (digits, 100.0));
    let places = digits.split_once('.').map_or(0, |(_, fraction)| fraction.len() as i32);
    (digits.replace(',', "").parse::<f64>().expect(shown) - scale * exact.parse::<f64>().unwrap()).abs()
        <= 0.500_001 * 10_f64.powi(-places)
}

#[test]
fn every_figure_equals_its_download_across_a_change_of_clocks() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    let Some(browser) = Browser::start(&fleet.scratch) else { return };
    let fields = "--field x:49.9:50.1 --field 'door:open|shut' --slot 1h";
    fleet.cli(&format!("task launch {fields} --time-zone Europe/Berlin"));
    // The clocks went back on 28 October 2018, the day before hour 0.
    let rows = hourly(-10 * 24..40 * 24, |_| 49.95).replace('\n', ",shut\n").replacen(",shut", ",door", 1);
    ["a", "b"].iter().for_each(|name| replay(&fleet, name, &rows, fields));
    sign_in(&browser, &fleet.api.url, &fleet.api.token);
    visit(&browser, "results/1?range=dates&from=2018-10-26&to=2018-10-30");
    assert_says!(browser.text("#extent"), "26 Oct 2018, 00:00 CEST", "31 Oct 2018, 00:00 CET");
    assert_says!(browser.text(".tiles"), "30 Oct 2018", "Peak hour", "49.9");
    look_at(&browser, "results-dates");

    let saved = download(&fleet, &browser, "task-1-by-day");
    let days: Vec<_> = saved.iter().filter(|row| &row[8] == "Mean, by day").collect();
    assert_eq!(Vec::from_iter(days.iter().map(|row| &row[7])), ["48", "48", "50", "48", "48"]);
    assert!(saved.iter().all(|row| &row[9] != "true" && (&row[0] == "x" || !row[8].starts_with("Mean"))));
    let tiles = browser.evaluate("[...document.querySelector('.field .tiles').children].map(tile => [...tile.children].map(part => part.textContent))");
    for tile in tiles.as_array().unwrap() {
        let row = saved.iter().find(|row| tile[0] == row[8]).unwrap();
        let interval = tile[2].as_str().and_then(|text| text.strip_prefix("95%: ")?.split_once(" to "));
        assert!(is_rounded(tile[1].as_str().unwrap(), &row[3]), "{tile} {row:?}");
        assert!(
            interval.is_none_or(|(low, high)| is_rounded(low, &row[4]) && is_rounded(high, &row[5])),
            "{tile} {row:?}"
        );
    }
    let (low, high) = tiles[0][2].as_str().unwrap()[5..].split_once(" to ").unwrap();
    assert_ne!(low, high);
    browser
        .evaluate("document.querySelectorAll('.field figure details').forEach(table => table.open = true)");
    until("the tables are filled", || browser.count(".field details tbody tr") > 29);
    let cells = browser.evaluate("[...document.querySelectorAll('.field:first-of-type figure details tbody td:nth-child(2)')].map(cell => cell.textContent)");
    let points = saved.iter().filter(|row| row[8].starts_with("Mean, by"));
    assert_eq!(
        points
            .zip(cells.as_array().unwrap())
            .filter(|(row, cell)| is_rounded(cell.as_str().unwrap().split(' ').next().unwrap(), &row[3]))
            .count(),
        5 + 24
    );

    visit(&browser, "results/1?range=dates&from=2018-10-26&to=2018-11-04&by=week");
    let weeks = download(&fleet, &browser, "task-1-by-week");
    assert_eq!(
        Vec::from_iter(weeks.iter().filter(|row| &row[8] == "Mean, by week").map(|row| &row[9])),
        ["true", "false"]
    );
    visit(&browser, "results/1?range=all&by=hour&field=x");
    browser.click(".field figure summary");
    until("every hour is in the table", || browser.count(".field details tbody tr") >= 1200);
}

#[test]
fn a_link_holds_its_task_its_zone_and_its_zoom_and_part_days_are_marked() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    let Some(browser) = Browser::start(&fleet.scratch) else { return };
    // In the hour before a zone's midnight, the last seven days begin with a whole one. Kathmandu's is at 18:15 UTC.
    let (zone, in_link) = match unix_time() / 3600 % 24 {
        15..21 => ("Pacific/Marquesas", "zone=Pacific%2FMarquesas"),
        _ => ("Asia/Kathmandu", "zone=Asia%2FKat"),
    };
    fleet.cli(&format!("task launch --field x:0:100 --slot 1h --time-zone {zone}"));
    let rows: String =
        (1..9 * 24).rev().map(|hours| format!("{},50\n", unix_time() - 3600 * hours)).collect();
    replay(&fleet, "a", &format!("time,x\n{rows}"), "--field x:0:100 --slot 1h");
    sign_in(&browser, &fleet.api.url, &fleet.api.token);
    browser.until_shows("#extent", "over 90 days old is left out");
    browser.drag(".u-over", &[(-100, 100)]);
    browser.until_shows("figure", "Zoom out");
    let link = browser.evaluate("location.hash");
    assert_says!(link.to_string(), "#/results/1?", in_link, "zoom=");

    fleet.cli("task launch --field y:0:1");
    browser.navigate("refresh");
    browser.until_shows("figure", "Zoom out");
    assert_eq!((browser.text("h1"), browser.evaluate("location.hash")), ("Task 1".into(), link));
    browser.type_into("[name=range]", "Last 7");
    until("the zoom is over", || browser.count("[name=unzoom]") == 0);
    assert_eq!(download(&fleet, &browser, "task-1-by-day")[0].get(9), Some("true"));
    browser.until_shows(".field", "Only a part is covered of the day from");
    look_at(&browser, "results-part");

    browser.type_into("[name=zone]", "UTC");
    visit(&browser, "results/1");
    assert_eq!(browser.evaluate("document.querySelector('[name=zone]').value"), json!("UTC"));
}

#[test]
fn a_page_says_why_nothing_comes_and_when_the_edge_hangs() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    let Some(browser) = Browser::start(&fleet.scratch) else { return };
    fleet.join("a", "");
    let _host = fleet.host("a", "");
    fleet.cli("task launch --field y:0:1; alpine-edge task launch --field z:0:1 --data edge");
    fleet.until_health("a", "no-fields");
    sign_in(&browser, &fleet.api.url, &fleet.api.token);
    for (path, cause) in [
        ("results/1", "The task has ended"),
        ("results/2", "No terminal serves it"),
        ("results/2?above=much", "Share above: "),
    ] {
        visit(&browser, path);
        browser.until_shows("main", cause);
    }
    fleet.edge.signal("STOP");
    browser.click("#menu [href*=tasks]");
    until("it says that it waits", || browser.count("#waiting:not([hidden])") == 1);
    assert_eq!(browser.text("main"), "Loading…");
    look_at(&browser, "hanging");
    fleet.edge.signal("CONT");
    browser.until_shows("main", "running");
    until("that is over", || browser.count("#waiting[hidden]") == 1);
}
