//! How a serial port is set.

use std::{fmt, str::FromStr};

use serde::Deserialize;
use serial2::{CharSize, Parity, StopBits};

const PARITIES: [(char, Parity); 3] = [('N', Parity::None), ('E', Parity::Even), ('O', Parity::Odd)];

/// A port's speed and framing, as in `9600,7E1`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Framing {
    pub(crate) baud: u32,
    pub(crate) bits: CharSize,
    pub(crate) parity: Parity,
    pub(crate) stops: StopBits,
}

impl Framing {
    /// Those of meters: DSMR 4 and 5; DSMR 2 and 3, and a Linky's standard mode; SML; a Linky's historic mode.
    pub(crate) const OF_METERS: [Self; 4] =
        [Self::plain(115_200), Self::even(9600), Self::plain(9600), Self::even(1200)];

    const fn plain(baud: u32) -> Self {
        Self { baud, bits: CharSize::Bits8, parity: Parity::None, stops: StopBits::One }
    }

    const fn even(baud: u32) -> Self {
        Self { bits: CharSize::Bits7, parity: Parity::Even, ..Self::plain(baud) }
    }
}

impl FromStr for Framing {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = || {
            let (baud, frame) = text.split_once([',', ' ', ':']).unwrap_or((text, "8N1"));
            let &[bits @ (b'7' | b'8'), parity, stops @ (b'1' | b'2')] = frame.trim().as_bytes() else {
                return None;
            };
            Some(Self {
                baud: baud.parse().ok().filter(|baud| (50..=4_000_000).contains(baud))?,
                bits: (bits - b'0').try_into().ok()?,
                parity: PARITIES.iter().find(|(letter, _)| letter.eq_ignore_ascii_case(&parity.into()))?.1,
                stops: (stops - b'0').try_into().ok()?,
            })
        };
        parse().ok_or(
            "a port's settings are its speed, then its bits, parity and stop bits: 115200,8N1 or 9600,7E1",
        )
    }
}

impl TryFrom<String> for Framing {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl fmt::Display for Framing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let letter =
            PARITIES.iter().find(|(_, parity)| *parity == self.parity).map_or('N', |(letter, _)| *letter);
        write!(f, "{},{}{letter}{}", self.baud, self.bits.as_u8(), self.stops.as_u8())
    }
}
