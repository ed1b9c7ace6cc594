//! The clock behind deadlines. It ticks only while components run, so an idle host does not wake.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst},
    },
    thread,
    thread::Thread,
    time::Duration,
};

use wasmtime::Engine;

const TICK: Duration = Duration::from_millis(10);

pub(super) struct Ticker {
    state: Arc<State>,
    thread: Thread,
}

#[derive(Default)]
struct State {
    ticks: AtomicU64,
    calls: AtomicUsize,
    parked: AtomicBool,
    stopped: AtomicBool,
}

/// Keeps the clock running for one call.
pub(super) struct Running<'a> {
    state: &'a State,
    due: u64,
    /// The call's allowance, for wasmtime's epoch deadline.
    pub ticks: u64,
}

impl Ticker {
    pub(super) fn start(engine: Engine) -> io::Result<Self> {
        let state = Arc::new(State::default());
        let shared = state.clone();
        let thread = thread::Builder::new().name("deadlines".into()).spawn(move || {
            while !shared.stopped.load(SeqCst) {
                // Counting sleeps rather than reading a clock keeps a paused process from overrunning.
                thread::sleep(TICK);
                shared.ticks.fetch_add(1, SeqCst);
                engine.increment_epoch();
                // `run` raises `calls` and then reads `parked`, so one side always sees the other.
                shared.parked.store(true, SeqCst);
                if shared.calls.load(SeqCst) == 0 {
                    thread::park();
                }
                shared.parked.store(false, SeqCst);
            }
        })?;
        Ok(Self { state, thread: thread.thread().clone() })
    }

    pub(super) fn run(&self, allowed: Duration) -> Running<'_> {
        self.state.calls.fetch_add(1, SeqCst);
        if self.state.parked.load(SeqCst) {
            self.thread.unpark();
        }
        // One more, because the first tick may come at once.
        let ticks = (allowed.as_millis() as u64).div_ceil(TICK.as_millis() as u64) + 1;
        Running { state: &self.state, due: self.state.ticks.load(SeqCst) + ticks, ticks }
    }
}

impl Drop for Ticker {
    fn drop(&mut self) {
        self.state.stopped.store(true, SeqCst);
        self.thread.unpark();
    }
}

impl Running<'_> {
    /// Catches a call that spent its time in an import, where wasmtime does not look.
    pub(super) fn overran(&self) -> bool {
        self.state.ticks.load(SeqCst) >= self.due
    }
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.state.calls.fetch_sub(1, SeqCst);
    }
}
