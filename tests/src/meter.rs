//! A smart meter at the end of a cable, which is a pseudo-terminal.

use std::{
    fs::{self, File},
    io::{Read, Write},
    os::unix::fs::symlink,
    path::{Path, PathBuf},
};

use rustix::{
    fs::{OFlags, fcntl_setfl},
    pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt},
    termios::{LocalModes, tcgetattr},
};

/// The meter's end. Dropping it pulls the plug.
pub struct Cable {
    end: File,
    name: PathBuf,
}

/// A telegram of DSMR 5 with this power.
pub fn telegram(watts: u32) -> Vec<u8> {
    let text = format!(
        "/ABC5EXAMPLE\r\n\r\n1-3:0.2.8(50)\r\n1-0:1.8.1(004100.000*kWh)\r\n1-0:1.8.2(003000.000*kWh)\r\n1-0:1.7.0({:06.3}*kW)\r\n!",
        f64::from(watts) / 1000.0
    );
    format!("{text}{:04X}\r\n", crc::Crc::<u16>::new(&crc::CRC_16_ARC).checksum(text.as_bytes())).into()
}

impl Cable {
    /// Makes a port appear as `name`, in the state that the kernel gives a new one: with echo, and keys that signal.
    pub fn plug_in(name: &Path) -> Self {
        let end = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
        grantpt(&end).and_then(|()| unlockpt(&end)).unwrap();
        fcntl_setfl(&end, OFlags::NONBLOCK).unwrap();
        symlink(ptsname(&end, Vec::new()).unwrap().to_str().unwrap(), name).unwrap();
        Self { end: end.into(), name: name.into() }
    }

    /// Whether a host has opened the port, and made it raw.
    pub fn is_raw(&self) -> bool {
        !tcgetattr(&self.end).unwrap().local_modes.intersects(LocalModes::ECHO | LocalModes::ISIG)
    }

    /// The port's speed.
    pub fn baud(&self) -> u32 {
        tcgetattr(&self.end).unwrap().output_speed()
    }

    /// Sends bytes. Those that the port has no room for are lost, as on a wire.
    pub fn send(&mut self, bytes: &[u8]) {
        let _ = self.end.write_all(bytes);
    }

    /// Whether anything was sent to the meter.
    pub fn has_heard(&mut self) -> bool {
        self.end.read(&mut [0]).is_ok_and(|count| count > 0)
    }
}

impl Drop for Cable {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.name);
    }
}
