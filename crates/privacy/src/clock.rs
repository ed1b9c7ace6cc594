//! The ledger's *running clock*. It counts only time that has provably passed and never reads the
//! calendar, so setting the date refills no window. Time with the power off does not count.
//!
//! It follows `CLOCK_BOOTTIME` alone, which goes on during a suspend and cannot be set.

use std::{
    fs,
    time::{SystemTime, UNIX_EPOCH},
};

use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

/// Seconds since 1970 by the calendar, which may be wrong.
pub fn unix_time() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |elapsed| elapsed.as_secs())
}

/// A moment on the running clock, tied to the kernel's so that the next run can resume it.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Stamp {
    ms: u64,
    kernel: Option<KernelTime>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
struct KernelTime {
    boot_id: String,
    /// Milliseconds since that boot, outside any time namespace.
    ms: u64,
}

pub(crate) struct Clock {
    origin: Stamp,
    /// This process's boot-time clock at the origin.
    started: u64,
}

impl Clock {
    pub(crate) fn resume(last: &Stamp) -> Self {
        let started = boot_time_ms();
        let kernel = KernelTime::at(started);
        Self {
            origin: Stamp { ms: last.ms + elapsed(last.kernel.as_ref(), kernel.as_ref()), kernel },
            started,
        }
    }

    pub(crate) fn now(&self) -> u64 {
        self.origin.ms + (boot_time_ms() - self.started)
    }

    pub(crate) fn stamp(&self) -> Stamp {
        let ms = self.now();
        let advance = |kernel: KernelTime| KernelTime { ms: kernel.ms + (ms - self.origin.ms), ..kernel };
        Stamp { ms, kernel: self.origin.kernel.clone().map(advance) }
    }

    /// Lets time pass.
    #[cfg(test)]
    pub(crate) fn skip(&mut self, ms: u64) {
        self.origin.ms += ms;
    }
}

impl KernelTime {
    fn at(boot_time_ms: u64) -> Option<Self> {
        let boot_id = fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?.trim().into();
        // A kernel without time namespaces has no such file.
        let offsets = fs::read_to_string("/proc/self/timens_offsets").unwrap_or_default();
        Some(Self { boot_id, ms: boot_time_ms.checked_add_signed(-namespace_offset_ms(&offsets))? })
    }
}

fn boot_time_ms() -> u64 {
    let time = clock_gettime(ClockId::Boottime);
    time.tv_sec as u64 * 1000 + time.tv_nsec as u64 / 1_000_000
}

/// What a container's time namespace adds to the boot-time clock; see time_namespaces(7).
fn namespace_offset_ms(offsets: &str) -> i64 {
    let parse = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        ["boottime" | "7", seconds, nanoseconds] => {
            Some(seconds.parse::<i64>().ok()? * 1000 + nanoseconds.parse::<i64>().ok()? / 1_000_000)
        }
        _ => None,
    };
    offsets.lines().find_map(parse).unwrap_or(0)
}

/// A lower bound on the time between two runs. A new boot id proves none: a container can have one
/// of its own on a machine that has been up for a year.
fn elapsed(then: Option<&KernelTime>, now: Option<&KernelTime>) -> u64 {
    const ROUNDING_MS: u64 = 2;
    match then.zip(now) {
        Some((then, now)) if then.boot_id == now.boot_id => now.ms.saturating_sub(then.ms + ROUNDING_MS),
        _ => 0,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_provable_time_counts() {
        let at = |boot_id: &str, ms| KernelTime { boot_id: boot_id.into(), ms };
        assert_eq!(elapsed(Some(&at("a", 1000)), Some(&at("a", 5002))), 4000);
        assert_eq!(elapsed(Some(&at("a", 1000)), Some(&at("b", 9_000_000))), 0);
        assert_eq!(elapsed(None, Some(&at("b", 300))), 0);
    }

    #[test]
    fn a_namespaces_offset_is_read_as_the_kernel_writes_it() {
        assert_eq!(namespace_offset_ms("monotonic       5         0\nboottime      -10 500000000\n"), -9500);
        assert_eq!(namespace_offset_ms(""), 0);
    }
}
