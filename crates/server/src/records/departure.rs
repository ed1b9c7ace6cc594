//! What stays of a terminal that has left.

use alpine_protocol::{DeviceId, Digest};
use serde::{Deserialize, Serialize};

/// That a device has left. It holds no name. It lets the edge confirm that again, and keeps a device that goes on
/// speaking out of the events.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Departure {
    pub erased: bool,
    /// Seconds since 1970.
    pub time: u64,
}

/// That the database's files may still hold what was erased in this generation.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Residue {
    pub generation: u64,
}

impl Departure {
    pub fn key(device: DeviceId) -> Digest {
        Digest::of(&device.0)
    }
}
