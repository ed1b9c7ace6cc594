//! A port's certificate, which is read again when its files change.

use std::{path::PathBuf, sync::Arc};

use alpine_diagnostics::certificates;
use anyhow::{Context, Result};
use rustls::ServerConfig;
use tokio_rustls::TlsAcceptor;

use crate::{provider, read_identity};

pub(crate) struct Acceptor {
    /// The chain's and the key's.
    files: [PathBuf; 2],
    /// What they held when they were last tried.
    seen: [Option<String>; 2],
    current: TlsAcceptor,
}

impl Acceptor {
    pub(crate) fn new(files: [PathBuf; 2]) -> Result<Self> {
        Ok(Self { seen: contents(&files), current: load(&files)?, files })
    }

    /// With the last certificate that could be used. Halfway through a renewal, that is the old one.
    pub(crate) fn current(&mut self) -> TlsAcceptor {
        let present = contents(&self.files);
        if present != self.seen {
            self.seen = present;
            match load(&self.files) {
                Ok(renewed) => self.current = renewed,
                Err(error) => tracing::warn!("the old certificate stays in use: {error:#}"),
            }
        }
        self.current.clone()
    }
}

fn contents(files: &[PathBuf; 2]) -> [Option<String>; 2] {
    files.each_ref().map(|file| alpine_files::read_text(file).ok())
}

fn load([chain, key]: &[PathBuf; 2]) -> Result<TlsAcceptor> {
    let (chain, key) = read_identity(chain, key)?;
    let config = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(chain, key)
        .map_err(|error| certificates::explained(error.into()))
        .context("the certificate for --https cannot be used")?;
    Ok(Arc::new(config).into())
}
