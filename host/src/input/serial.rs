//! A serial port, opened to listen only: no byte is echoed, taken for a signal, or changed.

use std::{
    fs::{File, OpenOptions},
    io::{self, IsTerminal, Read},
    os::{
        fd::OwnedFd,
        unix::fs::{FileTypeExt, OpenOptionsExt},
    },
    path::Path,
    time::Duration,
};

use serial2::{CharSize, SerialPort};

use crate::internal::config::Framing;

pub(super) struct Serial {
    port: SerialPort,
    /// Clears the parity bit, for an adapter that passes it on.
    mask: u8,
}

impl Serial {
    /// Whether a path is a terminal device other than the process's own. One that cannot be opened may be.
    pub(super) fn is_at(path: &Path) -> bool {
        let is_own = ["/dev/stdin", "/dev/fd", "/dev/tty", "/proc"].iter().any(|own| path.starts_with(own));
        let is_device = path.metadata().is_ok_and(|file| file.file_type().is_char_device());
        !is_own && is_device && open(path).map_or(true, |file| file.is_terminal())
    }

    /// With no `framing`, the port keeps the one that it has. A read fails after a silence of `patience`.
    pub(super) fn open(path: &Path, framing: Option<Framing>, patience: Duration) -> io::Result<Self> {
        let mut port = SerialPort::from(OwnedFd::from(open(path)?));
        let mut settings = port.get_configuration()?;
        let (bits, parity, stops) = match framing {
            Some(Framing { baud, bits, parity, stops }) => {
                settings.set_baud_rate(baud).map(|()| (bits, parity, stops))?
            }
            None => (settings.get_char_size()?, settings.get_parity()?, settings.get_stop_bits()?),
        };
        settings.set_raw();
        let termios = settings.as_termios_mut();
        termios.c_cflag |= libc::CLOCAL | libc::CREAD;
        // A damaged byte then reads as zero, which spoils its line. Left out, it would turn 1234 into 124.
        termios.c_iflag = termios.c_iflag & !libc::IGNPAR | libc::INPCK;
        let eight_bits = settings.clone();
        settings.set_char_size(bits);
        settings.set_parity(parity);
        settings.set_stop_bits(stops);
        let has_seven_bits = bits == CharSize::Bits7;
        match port.set_configuration(&settings) {
            // Seven bits and their parity are as long as eight.
            Err(_) if has_seven_bits => port.set_configuration(&eight_bits)?,
            set => set?,
        }
        port.set_read_timeout(patience)?;
        Ok(Self { port, mask: if has_seven_bits { 0x7f } else { 0xff } })
    }
}

fn open(path: &Path) -> io::Result<File> {
    OpenOptions::new().read(true).custom_flags(libc::O_NOCTTY | libc::O_NONBLOCK).open(path)
}

impl Read for Serial {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        let count = self.port.read(bytes)?;
        bytes[..count].iter_mut().for_each(|byte| *byte &= self.mask);
        Ok(count)
    }
}
