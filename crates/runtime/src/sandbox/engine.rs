//! What all components share.

use std::{path::PathBuf, sync::Arc, time::Duration};

use anyhow::Result;
use wasmtime::{
    Config, Engine,
    component::{HasSelf, Linker},
};

use super::{bindings, cache, deadline, direct_inference, error::flatten, guest};

/// What one component may use.
#[derive(Debug, Clone, Copy)]
pub struct Limits {
    /// Bytes of linear memory, tables and loaded models together.
    pub memory: usize,
    /// The time for one call in a round, imports included.
    pub deadline: Duration,
}

impl Limits {
    /// The time for starting and configuring a component.
    pub fn setup_deadline(&self) -> Duration {
        (self.deadline * 25).max(Duration::from_secs(5))
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self { memory: 64 << 20, deadline: Duration::from_millis(250) }
    }
}

/// The compiler, the imports and the clock that all components share. Cheap to clone.
#[derive(Clone)]
pub struct Sandbox(pub(super) Arc<Shared>);

pub(super) struct Shared {
    pub linker: Linker<guest::Guest>,
    pub cache: cache::Cache,
    pub ticker: deadline::Ticker,
    limits: Limits,
}

impl Sandbox {
    /// A sandbox that keeps compiled code in `cache`, which only this user may be able to write. The variable
    /// `ALPINE_CACHE` names a folder in its place, which several programs can share.
    pub fn new(limits: Limits, cache: Option<PathBuf>) -> Result<Self> {
        let mut config = Config::new();
        config
            .epoch_interruption(true)
            .max_wasm_stack(512 << 10)
            .wasm_backtrace_max_frames(None)
            .generate_address_map(false)
            .native_unwind_info(false)
            // A terminal and the edge must get the same table from the same mechanism.
            .relaxed_simd_deterministic(true)
            // The default of 4 GiB per memory exhausts the address space of 39-bit kernels, or a limit on it.
            .memory_reservation(8 << 20)
            // Outgrowing a reservation copies the memory, in the component's time. Under the default cap it does so once.
            .memory_reservation_for_growth(Limits::default().memory as u64)
            .memory_guard_size(64 << 10);
        let engine = Engine::new(&config).map_err(flatten)?;
        let mut linker = Linker::new(&engine);
        bindings::Roles::add_to_linker::<_, HasSelf<_>>(&mut linker, |guest| guest).map_err(flatten)?;
        direct_inference::add_to_linker::<_, HasSelf<_>>(&mut linker, |guest| guest).map_err(flatten)?;
        let shared = std::env::var_os("ALPINE_CACHE").filter(|folder| !folder.is_empty());
        let cache = cache::Cache::new(&engine, cache.map(|own| shared.map_or(own, PathBuf::from)));
        Ok(Self(Arc::new(Shared { linker, cache, ticker: deadline::Ticker::start(engine)?, limits })))
    }

    /// A sandbox for tools, with the default limits and the user's cache folder.
    pub fn for_user() -> Result<Self> {
        Self::new(Limits::default(), alpine_files::user_dir("XDG_CACHE_HOME", ".cache"))
    }

    /// What each component may use.
    pub fn limits(&self) -> Limits {
        self.0.limits
    }
}
