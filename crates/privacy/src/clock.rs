//! The ledger's clock. It counts only time that has provably passed and never reads the calendar,
//! so setting the date refills no window. Time with the power off does not count.

use std::{
    fs,
    time::{Instant, SystemTime, UNIX_EPOCH},
};

use serde::{Deserialize, Serialize};

/// Seconds since 1970 by the calendar clock, which may be wrong. No budget depends on it.
pub fn unix_time() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |elapsed| elapsed.as_secs())
}

/// A moment on the running clock, tied to the kernel's uptime so that the next run can resume it.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Stamp {
    ms: u64,
    boot: Option<Boot>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
struct Boot {
    id: String,
    uptime_ms: u64,
}

pub(crate) struct Clock {
    origin: Stamp,
    started: Instant,
}

impl Clock {
    pub fn resume(last: &Stamp) -> Self {
        let boot = Boot::current();
        Self {
            origin: Stamp { ms: last.ms + elapsed(last.boot.as_ref(), boot.as_ref()), boot },
            started: Instant::now(),
        }
    }

    pub fn now(&self) -> u64 {
        self.origin.ms + self.started.elapsed().as_millis() as u64
    }

    pub fn stamp(&self) -> Stamp {
        let ms = self.now();
        let advance = |boot: Boot| Boot { uptime_ms: boot.uptime_ms + (ms - self.origin.ms), ..boot };
        Stamp { ms, boot: self.origin.boot.clone().map(advance) }
    }
}

impl Boot {
    fn current() -> Option<Self> {
        let id = fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?.trim().into();
        let seconds: f64 = fs::read_to_string("/proc/uptime").ok()?.split(' ').next()?.parse().ok()?;
        Some(Self { id, uptime_ms: (seconds * 1000.0) as u64 })
    }
}

/// A lower bound on the time between two runs.
fn elapsed(then: Option<&Boot>, now: Option<&Boot>) -> u64 {
    const UPTIME_RESOLUTION_MS: u64 = 20;
    match (then, now) {
        (Some(then), Some(now)) if then.id == now.id => {
            now.uptime_ms.saturating_sub(then.uptime_ms + UPTIME_RESOLUTION_MS)
        }
        (Some(_), Some(now)) => now.uptime_ms,
        _ => 0,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_provable_time_counts() {
        let boot = |id: &str, uptime_ms| Boot { id: id.into(), uptime_ms };
        assert_eq!(elapsed(Some(&boot("a", 1000)), Some(&boot("a", 5020))), 4000);
        assert_eq!(elapsed(Some(&boot("a", 9000)), Some(&boot("b", 300))), 300);
        assert_eq!(elapsed(None, Some(&boot("b", 300))), 0);
    }
}
