//! Processor and memory load.

use std::time::Instant;

use sysinfo::{MINIMUM_CPU_UPDATE_INTERVAL, MemoryRefreshKind, System};

pub(super) struct Load {
    system: System,
    cpu_refreshed: Instant,
}

impl Load {
    pub(super) fn new() -> anyhow::Result<Self> {
        let mut system = System::new().map_err(|e| anyhow::anyhow!("cannot measure the load: {e}"))?;
        system.refresh_cpu_usage();
        Ok(Self { system, cpu_refreshed: Instant::now() })
    }

    /// The share of processor time in use since the last call; `None` if that was too recent to tell.
    pub(super) fn cpu(&mut self) -> Option<f64> {
        (self.cpu_refreshed.elapsed() >= MINIMUM_CPU_UPDATE_INTERVAL).then(|| {
            self.system.refresh_cpu_usage();
            self.cpu_refreshed = Instant::now();
            f64::from(self.system.global_cpu_usage()) / 100.0
        })
    }

    /// The share of memory in use: of the machine's or of the container's, whichever is fuller.
    pub(super) fn memory(&mut self) -> Option<f64> {
        self.system.refresh_memory_specifics(MemoryRefreshKind::nothing().with_ram());
        let total = Some(self.system.total_memory()).filter(|&total| total > 0)?;
        let machine = 1.0 - self.system.available_memory() as f64 / total as f64;
        let container =
            self.system.cgroup_limits().map(|limits| limits.rss as f64 / limits.total_memory as f64);
        Some(container.map_or(machine, |container| container.max(machine)).clamp(0.0, 1.0))
    }
}
