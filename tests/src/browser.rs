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
        let capabilities = json!({"capabilities": {"alwaysMatch": {"goog:chromeOptions": {"binary": binary, "args": args}}}});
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

    /// Clicks an element.
    pub fn click(&self, selector: &str) {
        self.command(&format!("element/{}/click", self.find(selector)), &json!({}));
    }

    /// Types into an element.
    pub fn type_into(&self, selector: &str, text: &str) {
        self.command(&format!("element/{}/value", self.find(selector)), &json!({"text": text}));
    }

    /// Answers yes to a dialog.
    pub fn confirm(&self) {
        self.command("alert/accept", &json!({}));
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

    fn find(&self, selector: &str) -> String {
        let found = self.command("element", &json!({"using": "css selector", "value": selector}));
        found.as_object().and_then(|reference| reference.values().next()?.as_str()).unwrap().into()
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
    let mut response = agent().post(url).send_json(body).unwrap();
    let mut answer: Value = response.body_mut().read_json().unwrap();
    assert!(response.status().is_success(), "{answer}");
    answer["value"].take()
}
