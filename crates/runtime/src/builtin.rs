//! The components that are compiled into the programs. `cargo xtask components` builds them.

use std::path::Path;

use anyhow::Result;

use crate::sandbox::{Component, Sandbox};

/// A component file inside the program.
#[derive(Debug, Clone, Copy)]
pub struct Builtin {
    /// Its file's name, without `.wasm`.
    pub name: &'static str,
    /// Its file.
    pub bytes: &'static [u8],
}

impl Builtin {
    /// Compiles it.
    pub fn load(self, sandbox: &Sandbox) -> Result<Component> {
        sandbox.load(&format!("built-in {}", self.name), self.bytes)
    }
}

macro_rules! embed {
    ($folder:literal: $($name:literal),+) => {
        [$(Builtin { name: $name, bytes: include_bytes!(concat!("../../../", $folder, "/", $name, ".wasm")) }),+]
    };
}

/// The default scorers, each named after its dimension.
pub static SCORERS: [Builtin; 4] =
    embed!("components/built": "channel", "sensitivity", "context", "resource");

/// The default fusion.
pub static FUSION: Builtin = embed!("components/built": "fusion")[0];

/// The default policy, then the others that feedback can switch to.
pub static POLICIES: [Builtin; 7] =
    embed!("policies": "policy", "a5-b40", "a5-b10", "a10-b10", "a10-b5", "a20-b5", "a40-b5");

/// A policy that spends next to nothing while the channel is under attack. Feedback never switches to it.
pub static WARY: Builtin = embed!("components/built": "wary")[0];

/// A policy that also plans, and so keeps its budget for the slots in which the channel is calm.
#[doc(hidden)]
pub static ADAPTIVE: Builtin = embed!("policies": "adaptive")[0];

/// The default mechanism, then the others that `builtin:NAME` selects.
pub static MECHANISMS: [Builtin; 6] = embed!("components/built": "bounded-laplace", "square-wave", "piecewise", "duchi", "randomised-response", "best-mechanism");

/// The policy that an ONNX actor is packed into.
pub static ACTOR_SHELL: Builtin = embed!("components/built": "actor")[0];

/// The scorer that an ONNX model is packed into.
pub static SCORER_SHELL: Builtin = embed!("components/built": "onnx-scorer")[0];

/// The scorer that a LightAE family is packed into.
pub static DETECTOR_SHELL: Builtin = embed!("components/built": "lightae")[0];

/// A LightAE detector for RSSI, link quality and round-trip time.
pub static DETECTOR: Builtin = embed!("detectors": "wifi-detector")[0];

/// The same detector, built for the import of WIT 1.3. It is quicker, but an earlier host would refuse it.
static DIRECT_DETECTOR: Builtin =
    Builtin { name: "wifi-detector", ..embed!("components/built": "direct-detector")[0] };

/// The bytes that `builtin:NAME` stands for, or else the file at `path`.
pub fn read(path: &Path) -> Result<Vec<u8>> {
    read_with(&DETECTOR, path)
}

/// Like [`read`], for a component that runs in this program and is sent to no other.
#[doc(hidden)]
pub fn read_to_run(path: &Path) -> Result<Vec<u8>> {
    read_with(&DIRECT_DETECTOR, path)
}

fn read_with(detector: &'static Builtin, path: &Path) -> Result<Vec<u8>> {
    let Some(name) = path.to_str().and_then(|path| path.strip_prefix("builtin:")) else {
        return alpine_files::read_component(path);
    };
    let all =
        || SCORERS.iter().chain([detector, &FUSION, &WARY, &ADAPTIVE]).chain(&POLICIES).chain(&MECHANISMS);
    let known = || all().map(|builtin| builtin.name).collect::<Vec<_>>().join(", ");
    let found = all().find(|builtin| builtin.name == name).map(|builtin| builtin.bytes.into());
    found.ok_or_else(|| anyhow::anyhow!("there is no built-in component `{name}`; there are: {}", known()))
}
