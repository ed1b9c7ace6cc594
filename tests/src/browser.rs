//! Chromium, through ChromeDriver.

use std::{net::TcpStream, os::unix::fs::MetadataExt};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use crate::{
    free_port,
    process::{Process, Scratch},
    tool, until,
};

/// A headless browser with one page.
pub struct Browser {
    session: String,
    _driver: Process,
}

impl Browser {
    /// Starts the browser, if it is installed.
    pub fn start(scratch: &Scratch) -> Option<Self> {
        let binary = tool("chromium")?;
        let port = free_port();
        let driver = scratch.start(&format!("{} --port={port}", tool("chromedriver")?.display()));
        until("ChromeDriver listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
        let mut args = vec![
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--no-first-run",
            "--disable-background-networking",
            "--disable-component-update",
            "--disable-sync",
        ];
        args.extend(["--window-size=1400,1150", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]);
        // Chromium refuses to start as root with its sandbox on.
        args.extend(
            std::fs::metadata("/proc/self").is_ok_and(|process| process.uid() == 0).then_some("--no-sandbox"),
        );
        let preferences = json!({"download.default_directory": scratch.path("downloads")});
        let chromium = json!({"binary": binary, "args": args, "prefs": preferences});
        let wishes = json!({"goog:chromeOptions": chromium, "goog:loggingPrefs": {"browser": "SEVERE"}});
        let capabilities = json!({"capabilities": {"alwaysMatch": wishes}});
        let url = format!("http://127.0.0.1:{port}/session");
        Some(Self {
            session: format!("{url}/{}", post(&url, &capabilities)["sessionId"].as_str().unwrap()),
            _driver: driver,
        })
    }

    /// Loads a page.
    pub fn open(&self, url: &str) {
        self.command("url", &json!({"url": url}));
    }

    /// The value of a JavaScript expression.
    pub fn evaluate(&self, expression: &str) -> Value {
        self.command("execute/sync", &json!({"script": format!("return {expression}"), "args": []}))
    }

    /// The visible text of the first element that matches.
    pub fn text(&self, selector: &str) -> String {
        self.evaluate(&format!("document.querySelector({selector:?})?.innerText ?? ''"))
            .as_str()
            .unwrap()
            .into()
    }

    /// Waits until an element shows `text`.
    #[track_caller]
    pub fn until_shows(&self, selector: &str, text: &str) {
        until(&format!("{selector} shows {text:?}"), || self.text(selector).contains(text));
    }

    /// Clicks an element, once it is there.
    pub fn click(&self, selector: &str) {
        self.act_on(selector, "click", &json!({}));
    }

    /// Types into an element, once it is there.
    pub fn type_into(&self, selector: &str, text: &str) {
        self.act_on(selector, "value", &json!({"text": text}));
    }

    /// Presses keys, wherever the focus is. A tab and a newline stand for their keys.
    pub fn press(&self, keys: &str) {
        let keys = keys.replace('\t', "\u{e004}").replace('\n', "\u{e007}");
        let strokes =
            keys.chars().flat_map(|key| ["keyDown", "keyUp"].map(|kind| json!({"type": kind, "value": key})));
        let keyboard = json!({"type": "key", "id": "keyboard", "actions": strokes.collect::<Vec<_>>()});
        self.command("actions", &json!({"actions": [keyboard]}));
    }

    /// How many elements match.
    pub fn count(&self, selector: &str) -> u64 {
        self.evaluate(&format!("document.querySelectorAll({selector:?}).length")).as_u64().unwrap()
    }

    /// Gives the page this many pixels.
    pub fn resize(&self, width: u64, height: u64) {
        let size = json!({"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false});
        self.command(
            "goog/cdp/execute",
            &json!({"cmd": "Emulation.setDeviceMetricsOverride", "params": size}),
        );
    }

    /// What scripts have thrown, and what the content security policy has blocked, since the last call.
    pub fn errors(&self) -> Vec<String> {
        let log = self.command("se/log", &json!({"type": "browser"}));
        let errors = log.as_array().unwrap().iter().filter(|entry| entry["source"] != "network");
        errors.map(|entry| entry["message"].to_string()).collect()
    }

    /// Answers yes to a dialog.
    pub fn confirm(&self) {
        self.answer(true);
    }

    /// Waits for a question, answers it, and gives its text.
    pub fn answer(&self, accepts: bool) -> String {
        let question = crate::until_some("a question is asked", || {
            let answer: Value = agent()
                .get(format!("{}/alert/text", self.session))
                .call()
                .ok()?
                .body_mut()
                .read_json()
                .ok()?;
            answer["value"].as_str().map(String::from)
        });
        self.command(if accepts { "alert/accept" } else { "alert/dismiss" }, &json!({}));
        question
    }

    /// Does what the browser's button `back` or `refresh` does.
    pub fn navigate(&self, button: &str) {
        self.command(button, &json!({}));
    }

    /// Presses and releases the mouse in an element, at each pair of distances to the right of its middle.
    pub fn drag(&self, selector: &str, strokes: &[(i32, i32)]) {
        let middle = format!(
            "(it => (it.scrollIntoView({{block: 'center'}}), it.getBoundingClientRect()))(document.querySelector({selector:?}))"
        );
        let place = self.evaluate(&middle);
        let at = |low: &str, size: &str| {
            (place[low].as_f64().unwrap() + place[size].as_f64().unwrap() / 2.0) as i32
        };
        let to = |right| json!({"type": "pointerMove", "x": at("x", "width") + right, "y": at("y", "height"), "duration": 0});
        let stroke = |&(from, until)| {
            [
                to(from),
                json!({"type": "pointerDown", "button": 0}),
                to(until),
                json!({"type": "pointerUp", "button": 0}),
            ]
        };
        let mouse = json!({"type": "pointer", "id": "mouse", "actions": strokes.iter().flat_map(stroke).collect::<Vec<_>>()});
        self.command("actions", &json!({"actions": [mouse]}));
    }

    /// The page, as a PNG.
    pub fn screenshot(&self) -> Vec<u8> {
        let answer: Value = agent()
            .get(format!("{}/screenshot", self.session))
            .call()
            .unwrap()
            .body_mut()
            .read_json()
            .unwrap();
        BASE64_STANDARD.decode(answer["value"].as_str().unwrap()).unwrap()
    }

    /// A live page may draw the element anew between finding and using it.
    fn act_on(&self, selector: &str, action: &str, body: &Value) {
        until(&format!("{selector} takes a {action}"), || {
            let found = try_post(
                &format!("{}/element", self.session),
                &json!({"using": "css selector", "value": selector}),
            );
            let element =
                found.ok().and_then(|found| Some(found.as_object()?.values().next()?.as_str()?.to_owned()));
            element.is_some_and(|element| {
                try_post(&format!("{}/element/{element}/{action}", self.session), body).is_ok()
            })
        });
    }

    fn command(&self, path: &str, body: &Value) -> Value {
        post(&format!("{}/{path}", self.session), body)
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = agent().delete(&self.session).call();
    }
}

/// An HTTP client for loopback that takes any status as an answer.
pub fn agent() -> ureq::Agent {
    ureq::Agent::config_builder().http_status_as_error(false).proxy(None).build().into()
}

fn post(url: &str, body: &Value) -> Value {
    try_post(url, body).unwrap()
}

fn try_post(url: &str, body: &Value) -> Result<Value, Value> {
    let mut response = agent().post(url).send_json(body).unwrap();
    let answer = response.body_mut().read_json::<Value>().unwrap()["value"].take();
    if response.status().is_success() { Ok(answer) } else { Err(answer) }
}
