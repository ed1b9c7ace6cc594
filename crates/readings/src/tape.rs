//! A source of bytes whose start can be heard twice, since its form is told from that start.

use std::{
    io::{self, Read},
    sync::{Arc, Mutex},
};

use alpine_diagnostics::Lock;
use alpine_files::Bytes;

/// How much is recorded. Past that, the form has long been told.
const MAX_RECORDED_BYTES: usize = 1 << 20;

/// A handle on the source. All its clones read on from one position.
#[derive(Clone)]
pub(crate) struct Tape(Arc<Mutex<Reel>>);

struct Reel {
    source: Bytes,
    recorded: Vec<u8>,
    /// How much of the recording has been read.
    position: usize,
    is_recording: bool,
}

/// Whether an error only says that a port was lost for a while, and that bytes are missing here.
pub(crate) fn is_gap(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::ConnectionReset
}

impl Tape {
    pub(crate) fn new(source: Bytes) -> Self {
        Self(Arc::new(Mutex::new(Reel { source, recorded: Vec::new(), position: 0, is_recording: true })))
    }

    /// Whether what has come so far meets a test.
    pub(crate) fn has_heard(&self, test: impl FnOnce(&[u8]) -> bool) -> bool {
        test(&self.0.locked().recorded)
    }

    /// Goes back to the start, and records no more. `false` if the start is gone.
    pub(crate) fn rewind_for_good(&self) -> bool {
        let mut reel = self.0.locked();
        let has_start = std::mem::take(&mut reel.is_recording);
        if has_start {
            reel.position = 0;
        }
        has_start
    }

    /// The byte at an index from the start, waiting for it if need be. The position stays.
    pub(crate) fn peek(&self, index: usize) -> io::Result<Option<u8>> {
        let mut reel = self.0.locked();
        let mut buffer = [0; 1024];
        while reel.is_recording && index >= reel.recorded.len() {
            match reel.source.read(&mut buffer) {
                Ok(0) => break,
                Ok(count) => reel.recorded.extend(&buffer[..count]),
                // A frame's check finds what a gap has taken.
                Err(error) if is_gap(&error) || error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(reel.recorded.get(index).copied().filter(|_| reel.is_recording))
    }
}

impl Read for Tape {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let reel = &mut *self.0.locked();
        if reel.position < reel.recorded.len() {
            let count = (&reel.recorded[reel.position..]).read(buffer)?;
            reel.position += count;
            return Ok(count);
        }
        let count = reel.source.read(buffer)?;
        reel.is_recording &= reel.recorded.len() < MAX_RECORDED_BYTES;
        if reel.is_recording {
            reel.recorded.extend(&buffer[..count]);
        } else {
            reel.recorded = Vec::new();
        }
        reel.position = reel.recorded.len();
        Ok(count)
    }
}
