//! What the programs speak HTTP with: a port, TLS, and a token. Nothing here is offered.
#![doc(hidden)]

mod acceptor;
mod certificates;
mod client;
mod port;
mod token;

pub use certificates::{
    AUTHORITY, Authority, parse_certificates, provider, read_certificates, read_identity,
};
pub use client::{trusting, without_authorities};
pub use port::{Port, Serving, Tls};
pub use token::read_or_make_token;
