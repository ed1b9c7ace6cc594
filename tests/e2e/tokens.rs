//! Named API tokens, their roles, and the log of who did what.

use alpine_tests::{
    assert_says,
    fleet::{Broker, Fleet},
};
use serde_json::Value;

use crate::api::request;

fn create(fleet: &Fleet, name: &str, role: &str) -> String {
    fleet.cli(&format!("token create {name} --role {role}")).stdout.trim().into()
}

#[test]
fn each_role_reaches_its_routes_and_no_others() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    let tokens = ["viewer", "operator", "admin"].map(|role| create(&fleet, &format!("the-{role}"), role));
    let described: Value = fleet.api.get("/openapi.json").unwrap();
    let refused = |token: &str| {
        let mut refused = Vec::new();
        for (route, methods) in described["paths"].as_object().unwrap() {
            let path = route.replace("{id}", "1").replace("{name}", "a").replace("{key}", &"0".repeat(64));
            for method in methods.as_object().unwrap().keys().map(|method| method.to_uppercase()) {
                let (status, _) = request(&fleet, &method, &path, Some(token), b"");
                assert!(
                    status != 401 && (method == "GET" || token != tokens[0] || status == 403),
                    "{method} {path}"
                );
                refused.extend((status == 403).then(|| format!("{method} {}", &route[7..])));
            }
        }
        refused
    };
    let events = fleet.all("/events");
    assert_eq!(
        refused(&tokens[0]).iter().filter(|route| route.starts_with("GET")).collect::<Vec<_>>(),
        ["GET /tasks/{id}/dap", "GET /tokens"]
    );
    assert_eq!(fleet.all("/events"), events);
    assert_eq!(
        refused(&tokens[1]).join(", "),
        "POST /authors, DELETE /authors/{key}, POST /backups, GET /tokens, POST /tokens, DELETE /tokens/{name}, \
         POST /trust, POST /trust/keys"
    );
    assert_eq!(refused(&tokens[2]), [""; 0]);
}

#[test]
fn a_change_is_logged_under_its_token_which_lasts_until_it_is_revoked() {
    let mut fleet = Fleet::start(Broker::Embedded).unwrap();
    let token = create(&fleet, "night-shift", "operator");
    fleet.restart_edge();
    let as_them = |arguments: &str| format!("ALPINE_TOKEN={token} alpine-edge {arguments} --data edge");
    for (arguments, kind) in [
        ("enrol a", "enrolled"),
        ("terminal label a Ørsted", "labelled"),
        ("terminal move a default", "request"),
        ("task launch --field x:0:1", "task"),
        ("release push builtin:a10-b10 --hold", "pending"),
        ("release halt 1", "halted"),
    ] {
        fleet.scratch.run(&as_them(arguments));
        let event = &fleet.all("/events")[0];
        assert!(event["kind"] == kind && event["by"] == "night-shift", "{arguments}: {event}");
    }
    assert_eq!(fleet.cli("terminal list --search Ørs").lines().len(), 1);
    assert_says!(
        fleet.scratch.fail(&as_them("backup")),
        "needs the role admin",
        "`night-shift` has the role operator"
    );
    let backup = fleet.cli("backup").json()["folder"].take();
    assert_eq!(fleet.all("/events")[0]["by"], "admin");
    assert_eq!(
        fleet.api.get::<Value>("/events?kind=task,halted&search=NIGHT").unwrap()["items"]
            .as_array()
            .unwrap()
            .len(),
        2
    );

    fleet.scratch.run(&format!("grep -q night-shift {backup}/edge.sqlite; ! grep -rq {token} edge"));
    assert!(!fleet.edge.log().contains(&token) && !fleet.cli("token list").stdout.contains(&token));
    for taken in ["night-shift", "Admin"] {
        assert_says!(fleet.refused(&format!("token create {taken} --role viewer")), "already");
    }
    fleet.cli("token revoke night-shift");
    assert_eq!(request(&fleet, "GET", "/api/v1/tasks", Some(&token), b"").0, 401);
}
