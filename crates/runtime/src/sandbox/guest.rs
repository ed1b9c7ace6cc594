//! The host's side of one running component: its imports and its memory account.

use std::{collections::BTreeMap, sync::Arc};

use alpine_diagnostics::{Throttle, printable};
use wasmtime::{
    ResourceLimiter,
    component::{Resource, ResourceTable},
};

use super::bindings::alpine::plugin::{assets, inference, log, types};
use crate::inference::{Model, Vetted};

const MAX_LOG_LINE_BYTES: usize = 512;
/// A deadline cannot interrupt an import, so the work of one must be bounded.
pub(super) const MAX_CHAIN: usize = 8;
const MAX_MODELS: usize = 256;

/// The files that are packed into a component, by name.
pub(super) type Assets = BTreeMap<String, Box<[u8]>>;

/// All that the empty WASI remembers of a component.
#[derive(Default)]
pub(super) struct WasiState {
    pub handles: usize,
    pub clock_ns: u64,
    /// What it has printed since the last line break.
    pub line: Vec<u8>,
}

/// The models that a component has chosen for WIT 1.3's call, by their keys in its table, and room for their row.
#[derive(Default)]
pub(super) struct Chain {
    pub models: Vec<u32>,
    pub row: Vec<f32>,
}

pub(super) struct Guest {
    /// How messages name the component.
    pub label: String,
    pub log: Log,
    pub memory: Memory,
    pub wasi: WasiState,
    pub models: ResourceTable,
    pub chain: Chain,
    assets: Arc<Assets>,
    loaded: usize,
}

impl Guest {
    pub(super) fn new(label: String, assets: Arc<Assets>, memory_cap: usize, log: Log) -> Self {
        let memory = Memory { cap: memory_cap, linear: 0, models: 0 };
        Self {
            label,
            log,
            memory,
            wasi: WasiState::default(),
            assets,
            models: ResourceTable::new(),
            chain: Chain::default(),
            loaded: 0,
        }
    }

    fn load_model(&mut self, onnx: &[u8]) -> Result<Resource<Model>, String> {
        let refused = |error: anyhow::Error| format!("its model is refused: {error:#}");
        let vetted = Vetted::new(onnx).map_err(refused)?;
        let bytes = vetted.cost().memory;
        if self.loaded == MAX_MODELS {
            return Err(format!("it holds {MAX_MODELS} models already"));
        }
        if !self.memory.fits(bytes) {
            return Err(format!("its models exceed {}", self.memory));
        }
        let handle = self.models.push(vetted.load().map_err(refused)?).map_err(|e| e.to_string())?;
        self.memory.models += bytes;
        self.loaded += 1;
        Ok(handle)
    }
}

/// A component's allowance of log lines. It outlives restarts of the component.
#[derive(Clone)]
pub(super) struct Log {
    throttle: Throttle,
    dropping: bool,
}

impl Default for Log {
    fn default() -> Self {
        Self { throttle: Throttle::new(20.0, 1.0), dropping: false }
    }
}

impl types::Host for Guest {}

impl log::Host for Guest {
    fn write(&mut self, level: log::Level, message: String) {
        let Self { label, log, .. } = self;
        if !log.throttle.admit() {
            if !std::mem::replace(&mut log.dropping, true) {
                tracing::warn!("{label} floods the log; only one line a second is kept");
            }
            return;
        }
        let message = printable(&message, MAX_LOG_LINE_BYTES);
        match level {
            log::Level::Debug => tracing::debug!("{label} says: {message}"),
            log::Level::Info => tracing::info!("{label} says: {message}"),
            log::Level::Warn | log::Level::Error => tracing::warn!("{label} says: {message}"),
        }
    }
}

impl assets::Host for Guest {
    fn read(&mut self, name: String) -> Option<Vec<u8>> {
        self.assets.get(&name).map(|bytes| bytes.to_vec())
    }
}

impl inference::Host for Guest {}

impl inference::HostModel for Guest {
    fn from_asset(&mut self, name: String) -> Result<Resource<Model>, String> {
        let assets = self.assets.clone();
        let missing =
            || format!("it carries no asset `{}`; add one with `alpine-kit pack`", printable(&name, 64));
        self.load_model(assets.get(&name).ok_or_else(missing)?)
    }

    fn from_bytes(&mut self, onnx: Vec<u8>) -> Result<Resource<Model>, String> {
        self.load_model(&onnx)
    }

    fn run(&mut self, model: Resource<Model>, input: Vec<f32>) -> Result<Vec<f32>, String> {
        self.models.get_mut(&model).map_err(|e| e.to_string())?.run(input).map_err(|e| format!("{e:#}"))
    }

    fn chain(&mut self, models: Vec<Resource<Model>>, input: Vec<f32>) -> Result<Vec<f32>, String> {
        if models.len() > MAX_CHAIN {
            return Err(format!("a chain holds at most {MAX_CHAIN} models"));
        }
        models.into_iter().try_fold(input, |row, model| self.run(model, row))
    }

    fn drop(&mut self, model: Resource<Model>) -> wasmtime::Result<()> {
        // Another model may get its key.
        if self.chain.models.contains(&model.rep()) {
            self.chain.models.clear();
        }
        self.memory.models -= self.models.delete(model)?.cost().memory;
        self.loaded -= 1;
        Ok(())
    }
}

/// One cap over all of a component's memories, tables and models.
pub(super) struct Memory {
    cap: usize,
    pub linear: usize,
    pub models: usize,
}

impl Memory {
    fn fits(&self, bytes: usize) -> bool {
        (self.linear + self.models).saturating_add(bytes) <= self.cap
    }

    fn grow(&mut self, bytes: usize) -> wasmtime::Result<bool> {
        wasmtime::ensure!(self.fits(bytes), "it exceeded {self}");
        self.linear += bytes;
        Ok(true)
    }
}

impl std::fmt::Display for Memory {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "its memory cap of {} MiB", self.cap >> 20)
    }
}

impl ResourceLimiter for Memory {
    fn memory_growing(&mut self, current: usize, desired: usize, _: Option<usize>) -> wasmtime::Result<bool> {
        self.grow(desired.saturating_sub(current))
    }

    fn table_growing(&mut self, current: usize, desired: usize, _: Option<usize>) -> wasmtime::Result<bool> {
        self.grow(desired.saturating_sub(current).saturating_mul(size_of::<usize>()))
    }

    fn instances(&self) -> usize {
        256
    }

    fn tables(&self) -> usize {
        64
    }

    fn memories(&self) -> usize {
        8
    }
}
