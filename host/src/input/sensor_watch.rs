//! Which sensors do not answer at all. The edge is told, so only what no value can cause counts here:
//! not a value that is refused or out of range, and not a stream that is quiet.

use std::{
    io,
    sync::atomic::{AtomicU32, Ordering::Relaxed},
};

use alpine_protocol::MAX_FIELDS;

/// Reads in a row that must fail. Some sensors, such as the DHT22, fail every other one.
const FAILURES: u32 = 20;

/// For each of the owner's fields, how many reads in a row its sensor has not answered.
#[derive(Default)]
pub(crate) struct SensorWatch([AtomicU32; MAX_FIELDS]);

impl SensorWatch {
    pub(crate) fn note(&self, field: usize, read: &anyhow::Result<f64>) {
        let is_unanswered = read.as_ref().is_err_and(is_no_answer);
        let before = self.0[field].load(Relaxed);
        self.0[field].store(if is_unanswered { FAILURES.min(before + 1) } else { 0 }, Relaxed);
    }

    /// Bit `i` is set when the sensor of field `i` is dead.
    pub(crate) fn dead(&self) -> u32 {
        self.0
            .iter()
            .rev()
            .fold(0, |mask, failures| mask << 1 | u32::from(failures.load(Relaxed) == FAILURES))
    }
}

/// The errors of a device that is gone, barred or silent. Drivers give others for a value out of range.
fn is_no_answer(error: &anyhow::Error) -> bool {
    use libc::{EACCES, EIO, ENODEV, ENOENT, ENXIO, EREMOTEIO, ETIMEDOUT};
    let code = error.downcast_ref().and_then(io::Error::raw_os_error);
    code.is_some_and(|code| [ENOENT, ENODEV, ENXIO, EACCES, EIO, EREMOTEIO, ETIMEDOUT].contains(&code))
}

#[cfg(test)]
mod tests {
    use anyhow::{Context, anyhow};
    use libc::{ENODEV, ERANGE};

    use super::*;

    #[test]
    fn only_a_sensor_that_never_answers_is_dead() {
        let failed = |code| Err(io::Error::from_raw_os_error(code)).context("cannot read");
        let watch = SensorWatch::default();
        for read in 0..100 {
            watch.note(0, &failed(ERANGE));
            watch.note(1, &failed(ENODEV));
            watch.note(2, &Err(anyhow!("the probe has not converted a temperature")));
            watch.note(3, &if read % 10 == 0 { Ok(1.0) } else { failed(ENODEV) });
        }
        assert_eq!(watch.dead(), 0b10);
    }
}
