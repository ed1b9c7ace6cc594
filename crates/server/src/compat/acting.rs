//! Release 0.2 kept the acting token in the thread, and read the clock itself.
#![deprecated(note = "it is kept for programs that were written against release 0.1 or 0.2")]

use std::cell::RefCell;

use alpine_privacy::unix_time;
use alpine_protocol::Name;

use crate::internal::records::Act;

thread_local! {
    /// Whose request this thread works on, and whether that has led to an event yet.
    static ACTOR: RefCell<Option<(Name, bool)>> = const { RefCell::new(None) };
}

/// Does `work`, whose events all carry the name `actor`. Also returns whether there was any.
pub fn acting_as<T>(actor: Name, work: impl FnOnce() -> T) -> (T, bool) {
    struct Reset;

    impl Drop for Reset {
        fn drop(&mut self) {
            ACTOR.set(None);
        }
    }

    ACTOR.set(Some((actor, false)));
    let _reset = Reset;
    let value = work();
    (value, ACTOR.with_borrow(|actor| matches!(actor, Some((_, true)))))
}

/// Does `work` at the present time, for this thread's actor.
pub(super) fn act<T>(work: impl FnOnce(&Act) -> T) -> T {
    act_at(unix_time(), work)
}

pub(super) fn act_at<T>(now: u64, work: impl FnOnce(&Act) -> T) -> T {
    let act = Act::new(now, ACTOR.with_borrow(|actor| actor.as_ref().map(|(name, _)| name.clone())));
    let value = work(&act);
    ACTOR.with_borrow_mut(|actor| {
        actor.iter_mut().for_each(|(_, has_logged)| *has_logged |= act.has_logged.get())
    });
    value
}
