//! A release's manifest, and the transfer of its components.
//!
//! A chunk is the byte 1, a SHA-256, a 64-bit offset, and data. A request is a chunk with no data.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{Digest, Document, Error, Name, Result, component, require};

/// Each component's settings, by the name that it describes itself with.
pub type ComponentSettings = BTreeMap<String, serde_json::Map<String, serde_json::Value>>;

/// A whole component set and its settings. Slots that it leaves empty use the built-in components.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Manifest {
    /// The release's number. A terminal accepts only a higher one than it has seen.
    pub counter: u32,
    /// The group that it is for.
    pub group: Name,
    /// While a release is on trial, the one canary that this copy is for.
    pub canary: Option<Name>,
    /// Seconds since 1970 after which it is not installed. It never stops a running release.
    pub expires: u64,
    /// The components, in order. The first policy is the one that runs until feedback arrives.
    pub components: Vec<Artifact>,
    /// Their settings.
    pub settings: ComponentSettings,
}

impl Manifest {
    /// The most components in a set.
    pub const MAX_COMPONENTS: usize = 32;
    /// The most bytes of components in a set.
    pub const MAX_TOTAL_BYTES: usize = 128 << 20;
}

impl Document for Manifest {
    const KIND: &'static str = "release";

    fn validate(&self) -> Result<()> {
        require!(self.counter > 0, "release 0 is reserved for the built-in components");
        require!(
            self.components.len() <= Self::MAX_COMPONENTS,
            "a release holds at most {} components",
            Self::MAX_COMPONENTS
        );
        let mut total = 0;
        for artifact in &self.components {
            let size = usize::try_from(artifact.size).unwrap_or(usize::MAX);
            require!(size > 0, "a component is empty");
            crate::check_size("a component", size, component::MAX_BYTES)?;
            total += size;
        }
        crate::check_size("the release", total, Self::MAX_TOTAL_BYTES)
    }
}

/// A component, as a manifest names it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Artifact {
    /// The digest of the whole `.wasm` file.
    pub digest: Digest,
    /// Its length in bytes.
    pub size: u64,
}

impl Artifact {
    /// Describes these bytes.
    pub fn of(bytes: &[u8]) -> Self {
        Self { digest: Digest::of(bytes), size: bytes.len() as u64 }
    }
}

/// A terminal's request for the next chunk of a component.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChunkRequest {
    /// The component.
    pub digest: Digest,
    /// How much of it the terminal has.
    pub offset: u64,
}

impl ChunkRequest {
    /// The wire form: an empty [`Chunk`].
    pub fn encode(&self) -> Vec<u8> {
        Chunk { digest: self.digest, offset: self.offset, bytes: &[] }.encode()
    }

    /// Parses the wire form.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let Chunk { digest, offset, bytes } = Chunk::decode(bytes)?;
        require!(bytes.is_empty(), "the request has trailing bytes");
        Ok(Self { digest, offset })
    }
}

/// Part of a component. It needs no signature: the manifest's digest covers the whole.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Chunk<'a> {
    /// The component.
    pub digest: Digest,
    /// Where `bytes` begin in it.
    pub offset: u64,
    /// At most [`Chunk::MAX_BYTES`].
    pub bytes: &'a [u8],
}

impl<'a> Chunk<'a> {
    /// The most bytes of a component in one chunk.
    pub const MAX_BYTES: usize = 128 << 10;

    /// The wire form.
    pub fn encode(&self) -> Vec<u8> {
        [&[1][..], &self.digest.0, &self.offset.to_le_bytes(), self.bytes].concat()
    }

    /// Parses the wire form.
    pub fn decode(bytes: &'a [u8]) -> Result<Self> {
        let parsed = postcard::take_from_bytes::<(u8, [u8; 32], [u8; 8])>(bytes);
        let ((format, digest, offset), bytes) =
            parsed.map_err(|_| Error::Invalid("the chunk is cut off".into()))?;
        crate::check_format("the chunk", format.into())?;
        crate::check_size("the chunk", bytes.len(), Self::MAX_BYTES)?;
        Ok(Self { digest: Digest(digest), offset: u64::from_le_bytes(offset), bytes })
    }
}
