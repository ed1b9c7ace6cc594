//! Keeps an answer that is costly to work out, so that no number of readers can keep the edge busy.

use std::{
    sync::{Arc, Mutex},
    thread,
    time::{Duration, Instant},
};

use alpine_diagnostics::Lock;
use anyhow::Result;

/// An answer that takes less than this is always worked out anew.
const QUICK: Duration = Duration::from_millis(250);
/// Any other is good for this many times as long as it took.
const REST: u32 = 20;
/// For this much longer it is still given, while the next is worked out. That spans a scrape's interval.
const GRACE: Duration = Duration::from_secs(70);

/// The last answer to one question.
pub(super) struct Memo<T> {
    known: Mutex<Option<Known<T>>>,
    /// Held while an answer is worked out.
    working: Mutex<()>,
}

struct Known<T> {
    answer: Arc<T>,
    asked: Instant,
    took: Duration,
}

impl<T: Send + Sync + 'static> Memo<T> {
    pub(super) fn new() -> Arc<Self> {
        Arc::new(Self { known: Mutex::new(None), working: Mutex::new(()) })
    }

    /// A recent answer, from `work` if there is none.
    pub(super) fn get(self: &Arc<Self>, work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<Arc<T>> {
        let now = Instant::now();
        if let Some(Known { answer, asked, took }) =
            self.known.locked().as_ref().filter(|known| known.took > QUICK)
        {
            let overdue = asked.elapsed().saturating_sub(*took * REST);
            if overdue < GRACE {
                if !overdue.is_zero() && self.working.try_lock().is_ok() {
                    let memo = self.clone();
                    // If it fails, a reader gets the error once the grace is over.
                    thread::Builder::new().name("memo".into()).spawn(move || drop(memo.renew(now, work)))?;
                }
                return Ok(answer.clone());
            }
        }
        self.renew(now, work)
    }

    /// An answer whose work began at `since` or later.
    fn renew(&self, since: Instant, work: impl FnOnce() -> Result<T>) -> Result<Arc<T>> {
        let _working = self.working.lock().unwrap_or_else(std::sync::PoisonError::into_inner);
        if let Some(known) = self.known.locked().as_ref().filter(|known| known.asked >= since) {
            return Ok(known.answer.clone());
        }
        let asked = Instant::now();
        let answer = Arc::new(work()?);
        *self.known.locked() = Some(Known { answer: answer.clone(), asked, took: asked.elapsed() });
        Ok(answer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_costly_answer_is_given_again_and_not_for_long() {
        let after = |took: u64, age: u64| {
            let memo = Memo::new();
            let asked = Instant::now().checked_sub(Duration::from_secs(age))?;
            *memo.known.locked() =
                Some(Known { answer: "old".into(), asked, took: Duration::from_millis(took) });
            memo.get(|| Ok("new")).ok().map(|answer| *answer)
        };
        assert_eq!([after(10, 1), after(1000, 1)], [Some("new"), Some("old")]);
        // A machine that has just started has no instant so long ago.
        assert_ne!(after(1000, 100), Some("old"));
    }
}
