//! Components in OCI registries, in the CNCF's layout for Wasm artifacts: one layer, which is the
//! component's file as it is. So its signature travels with it.

mod address;
mod connection;

use std::time::SystemTime;

pub use address::Address;
use alpine_diagnostics::printable;
use alpine_protocol::{Digest, component};
use anyhow::{Context, Result, bail, ensure};
use connection::Connection;
use oci_client::{
    RegistryOperation,
    client::{Config, ImageLayer},
    manifest::{OCI_IMAGE_MEDIA_TYPE, OciDescriptor, OciImageManifest},
};
use serde_json::json;

const CONFIG_TYPE: &str = "application/vnd.wasm.config.v0+json";
const LAYER_TYPE: &str = "application/wasm";

/// How a registry is reached.
#[derive(Debug, Clone, Copy, Default, clap::Args)]
pub struct Transport {
    /// Talk to a registry on another machine without TLS
    #[arg(long)]
    pub plain_http: bool,
}

/// A component, with what a registry lists about it.
pub struct Artifact {
    /// Its file.
    pub bytes: Vec<u8>,
    /// The interfaces that it imports.
    pub imports: Vec<String>,
    /// The interfaces that it exports.
    pub exports: Vec<String>,
    /// OCI's annotations, by their names after `org.opencontainers.image.`.
    pub annotations: Vec<(&'static str, String)>,
}

/// Uploads a component. Returns its address, pinned by digest.
pub fn push(address: &Address, artifact: Artifact, transport: Transport) -> Result<Address> {
    ensure!(!address.is_pinned(), "{address} names a digest; push to a tag");
    let Artifact { bytes, imports, exports, annotations } = artifact;
    let layer = ImageLayer::new(bytes, LAYER_TYPE.into(), None);
    let config = json!({
        "created": humantime::format_rfc3339_seconds(SystemTime::now()).to_string(),
        "architecture": "wasm",
        "os": "wasip2",
        "layerDigests": [layer.sha256_digest()],
        "component": {"exports": exports, "imports": imports},
    });
    let config = Config::new(config.to_string(), CONFIG_TYPE.into(), None);
    let annotations =
        annotations.into_iter().map(|(name, text)| (format!("org.opencontainers.image.{name}"), text));
    let mut manifest =
        OciImageManifest::build(std::slice::from_ref(&layer), &config, Some(annotations.collect()));
    manifest.media_type = Some(OCI_IMAGE_MEDIA_TYPE.into());
    let encoded = serde_json::to_vec(&manifest)?;

    let pushed = run(async {
        let connection = Connection::open(address, RegistryOperation::Push, transport).await?;
        connection.put_blob(layer.data, &manifest.layers[0].digest).await?;
        connection.put_blob(config.data, &manifest.config.digest).await?;
        connection.put_manifest(&encoded).await
    });
    pushed.with_context(|| format!("cannot push to {address}"))?;
    Ok(address.pinned(Digest::of(&encoded)))
}

/// Downloads a component. Returns its file, and its address pinned by digest.
pub fn pull(address: &Address, transport: Transport) -> Result<(Vec<u8>, Address)> {
    let pulled = run(async {
        let connection = Connection::open(address, RegistryOperation::Pull, transport).await?;
        let manifest = connection.manifest().await?;
        let pinned = address.pinned(Digest::of(&manifest));
        ensure!(
            !address.is_pinned() || address.digest() == pinned.digest(),
            "the registry sent a manifest with another digest; it has been changed"
        );
        let layer = only_layer(&manifest)?;
        let bytes = connection.blob(&layer).await?;
        component::Parts::parse(&bytes)?;
        Ok((bytes, pinned))
    });
    pulled.with_context(|| format!("cannot pull {address}"))
}

fn only_layer(manifest: &[u8]) -> Result<OciDescriptor> {
    let manifest: OciImageManifest = serde_json::from_slice(manifest)
        .context("it is not a Wasm artifact: its manifest is of another kind")?;
    let kind = printable(&manifest.config.media_type, 100);
    ensure!(kind == CONFIG_TYPE, "it is not a Wasm artifact, but of the type {kind}");
    let Ok([layer]) = <[_; 1]>::try_from(manifest.layers) else { bail!("it must have exactly one layer") };
    ensure!(layer.media_type == LAYER_TYPE, "its layer is not of the type {LAYER_TYPE}");
    ensure!(
        usize::try_from(layer.size).is_ok_and(|size| size <= component::MAX_BYTES),
        "it is {} bytes, over the limit of {}",
        layer.size,
        component::MAX_BYTES
    );
    // A manifest may point at any other server, which the user did not name.
    Ok(OciDescriptor { urls: None, ..layer })
}

fn run<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work)
}
