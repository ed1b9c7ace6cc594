//! Two operators at the console at once: a form changes only what was edited, and asks before it harms.

use alpine_tests::{
    assert_says,
    browser::Browser,
    fleet::{Broker, Fleet},
    repo, until,
};
use serde_json::{Value, json};

use crate::{
    console::{SUBMIT, look_at, sign_in, visit},
    feedback::{keep_feeding, watch},
};

fn two_operators() -> Option<([Browser; 2], Fleet)> {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    let browsers = [Browser::start(&fleet.scratch)?, Browser::start(&fleet.scratch)?];
    browsers.iter().for_each(|browser| sign_in(browser, &fleet.api.url, &fleet.api.token));
    Some((browsers, fleet))
}

fn value(browser: &Browser, name: &str) -> Value {
    browser.evaluate(&format!("document.querySelector('[name={name}]').value"))
}

#[test]
fn a_terminal_is_changed_only_as_asked_and_its_history_is_whole() {
    let Some(([one, other], fleet)) = two_operators() else { return };
    fleet.cli("enrol kitchen Kitchen");
    [&one, &other].into_iter().for_each(|browser| visit(browser, "terminals/kitchen"));
    other.type_into("[name=group]", "-2\n");
    other.until_shows("form", "Saved");
    one.type_into("[name=label]", "Étage\n");
    one.until_shows("form", "Saved. It is in the group default-2");
    assert_eq!(fleet.events("labelled"), "the terminal `kitchen` is labelled: Étage\n");
    look_at(&one, "terminal-saved");
    visit(&one, "terminals/Kitchen");
    one.until_shows(".events", "a join token");
    assert_eq!(one.count(".events li"), 1);
    for search in ["%C3%A9tage", "%20%C3%89TAGE%20"] {
        assert_eq!(
            fleet.api.get::<Value>(&format!("/terminals?search={search}")).unwrap()["items"][0]["name"],
            "kitchen"
        );
    }

    visit(&one, "enrol");
    let names: String = (0..29).map(|index| format!("t{index} ")).collect();
    one.type_into("[name=names]", &format!("{names} kitchen"));
    one.type_into("[name=label]", "new");
    for accepts in [false, true] {
        assert_eq!(fleet.all("/terminals").len(), 2);
        one.click(SUBMIT);
        assert_says!(one.answer(accepts), "already enrolled: `kitchen`", "gets the new label");
    }
    one.until_shows("#invitations", "20 of 30 are shown");
    one.click("#invitations h3 a");
    one.until_shows("h1", "t0");
    for button in ["back", "refresh"] {
        one.navigate(button);
        one.until_shows("#invitations", "20 of 30 are shown");
    }
    look_at(&one, "enrol-many");
    assert_says!(fleet.events("enrolled"), "`t28`");
    assert_says!(fleet.events("labelled"), "`kitchen` is labelled: new");

    fleet.cli("terminal retire Kitchen");
    visit(&one, "events?group=default");
    one.until_shows("tbody", "`Kitchen` is retired");
    assert_says!(one.text("tbody"), "`kitchen` goes to the group");
    let _host = fleet.reporting("well");
    visit(&one, "terminals?unhealthy=true&search=e");
    one.until_shows("#states", "30 unhealthy");
    assert_eq!(one.count("tbody tr"), 25);
    assert!(!fleet.api.get::<Value>("/terminals?unhealthy=true").unwrap().to_string().contains("well"));
}

#[test]
fn a_launch_ends_no_task_unasked_and_is_not_made_twice() {
    let Some(([one, other], fleet)) = two_operators() else { return };
    for browser in [&one, &other] {
        visit(browser, "launch");
        [("field", "x"), ("low", "0"), ("high", "9")]
            .iter()
            .for_each(|(name, text)| browser.type_into(&format!("[name={name}]"), text));
    }
    one.type_into("[name=terminals]", "7");
    one.type_into("[name=group]", "x\u{e003}");
    assert_eq!(value(&one, "terminals"), "7100");
    one.type_into("[name=period]", "oon\n");
    one.until_shows("form [role=alert]", "Period: ");
    assert!(!one.text("form [role=alert]").contains("column"));
    one.type_into("[name=period]", "\u{e003}\u{e003}\u{e003}");

    other.drag(SUBMIT, &[(0, 0); 2]);
    other.until_shows("h1", "Task 1");
    one.type_into("[name=high]", "\n");
    one.until_shows("form [role=alert]", "It now runs Task 1");
    look_at(&one, "launch-stale");
    for accepts in [false, true] {
        assert_eq!(fleet.all("/tasks").len(), 1);
        one.click(SUBMIT);
        assert_says!(one.answer(accepts), "This ends Task 1");
    }
    one.until_shows("h1", "Task 2");
    fleet.cli("task stop 2");
    visit(&one, "launch");
    assert_eq!(one.count("form .notice"), 0);
}

#[test]
fn a_release_shows_what_it_is_and_where_each_button_leads() {
    let Some(([one, other], fleet)) = two_operators() else { return };
    let mut host = fleet.reporting("a");
    keep_feeding(&mut host);
    fleet.cli("release push builtin:a10-b10 --canaries 0");
    watch(&fleet, "thresholds.utility = 0.25");
    until("it has measured", || fleet.cli("group show").json()["watch"]["latest"].is_object());

    let wary = repo("components/built/wary.wasm").display().to_string();
    fleet.scratch.run(&format!("alpine-kit keygen author; cp {wary} signed.wasm; alpine-kit sign signed.wasm --key author.key; sed -i s/hostile/hostilf/ signed.wasm"));
    visit(&one, "upload");
    one.type_into("[name=component]", &fleet.scratch.path("signed.wasm").display().to_string());
    one.until_shows("[role=alert]", "has been altered since");
    assert_eq!(one.count("form"), 0);
    one.type_into("[name=component]", &wary);
    one.type_into("[name=note]", "careful");
    one.type_into("[name=soak]", "1h");
    one.click("[name=hold]");
    one.type_into("[name=settings]", "{\"high\": 1}\n");
    one.until_shows("#check", "to 1.000");
    assert_eq!(value(&one, "note"), "careful");
    one.click("[name=vouch]");
    one.click(SUBMIT);
    one.until_shows("#stage", "pending");
    assert_says!(one.text("main"), r#"{"high":1}"#, "1h");
    let id = one.text("h1").replace("Release ", "");
    assert_eq!(
        fleet.api.get::<Value>(&format!("/releases/{id}")).unwrap()["components"][0]["curve"][0],
        json!(1.0)
    );
    visit(&other, "privacy");
    other.until_shows("main", "Measuring is paused while release");
    assert_says!(other.text("main"), "As measured on");
    look_at(&other, "privacy-paused");

    one.drag("[name=approve]", &[(0, 0); 2]);
    one.until_shows("#stage .badge", "trial");
    look_at(&one, "release-trial");
    visit(&other, &format!("releases/{id}"));
    other.click("[name=revert]");
    one.click("[name=halt]");
    assert_says!(one.answer(true), "then runs actor, as in release");
    one.until_shows("#stage", "halted");
    other.confirm();
    other.until_shows("[role=alert]", "the newest release of the group");
}
