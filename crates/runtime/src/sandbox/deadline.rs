//! The clock behind deadlines. It ticks only while components run, so an idle host does not wake.
//!
//! A call overruns only if it has also had that much of the processor. A busy machine is not a component's fault.

use std::{
    cell::Cell,
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst},
    },
    thread,
    thread::Thread,
    time::Duration,
};

use rustix::time::{ClockId, clock_gettime};
use wasmtime::{Engine, UpdateDeadline};

const TICK: Duration = Duration::from_millis(10);

thread_local! {
    /// This thread's processor time, as it was read at a tick of a ticker. Reading it for each call would cost more than most take.
    static READING: Cell<(Option<(*const State, u64)>, Duration)> = const { Cell::new((None, Duration::ZERO)) };
    /// The processor time at which its present call has had its due.
    static DUE: Cell<Duration> = const { Cell::new(Duration::ZERO) };
}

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
        let now = self.state.ticks.load(SeqCst);
        let tick = Some((Arc::as_ptr(&self.state), now));
        if READING.get().0 != tick {
            READING.set((tick, processor_time()));
        }
        DUE.set(READING.get().1 + allowed + TICK);
        Running { state: &self.state, due: now + ticks, ticks }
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
        self.state.ticks.load(SeqCst) >= self.due && processor_time() >= DUE.get()
    }
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.state.calls.fetch_sub(1, SeqCst);
    }
}

/// What becomes of a call whose ticks are up.
pub(super) fn verdict() -> UpdateDeadline {
    if processor_time() >= DUE.get() { UpdateDeadline::Interrupt } else { UpdateDeadline::Continue(1) }
}

fn processor_time() -> Duration {
    let time = clock_gettime(ClockId::ThreadCPUTime);
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_time_on_the_processor_counts() {
        let ticker = Ticker::start(Engine::default()).unwrap();
        let (running, began) = (ticker.run(5 * TICK), processor_time());
        while ticker.state.ticks.load(SeqCst) < 2 * running.due {
            thread::sleep(TICK);
        }
        assert!(!running.overran() && matches!(verdict(), UpdateDeadline::Continue(_)));
        while processor_time() < began + 6 * TICK {}
        assert!(running.overran() && matches!(verdict(), UpdateDeadline::Interrupt));
    }
}
