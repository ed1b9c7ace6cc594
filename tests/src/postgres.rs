//! The PostgreSQL server that `ALPINE_TEST_POSTGRES` names.

use crate::{needs, process::Scratch};

/// The URL of a new database called `name`.
pub fn empty_database(name: &str) -> Option<String> {
    let server = needs("PostgreSQL, at ALPINE_TEST_POSTGRES", std::env::var("ALPINE_TEST_POSTGRES").ok())?;
    Scratch::default().run(&format!(
        "psql {server}/postgres -c 'DROP DATABASE IF EXISTS {name} WITH (FORCE)' -c 'CREATE DATABASE {name}'"
    ));
    Some(format!("{server}/{name}"))
}

/// The port in a database's URL.
pub fn port_of(url: &str) -> u16 {
    let port = url.rsplit_once(':').and_then(|(_, rest)| rest.split('/').next()?.parse().ok());
    port.expect("the URL in ALPINE_TEST_POSTGRES names its port")
}
