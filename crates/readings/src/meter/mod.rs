//! Smart meters, which send all their values in frames with a checksum. A frame is a record, or is skipped whole.

mod p1;
mod quantity;
mod sml;
mod tic;

use std::{
    collections::VecDeque,
    io::{self, BufReader, Read},
};

pub use self::quantity::Quantity;
use crate::{
    Lines, Record,
    record::Records,
    tape::{Tape, is_gap},
};

/// The most bytes in a frame, and before the first good one has ended.
const MAX_FRAME_BYTES: usize = 16 << 10;

/// What a meter speaks.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Meter {
    /// The Netherlands, Belgium, Luxembourg, Sweden and others.
    P1,
    /// France.
    Tic,
    /// Germany.
    Sml,
}

/// Frames that have ended: each a record, or why it is none.
type Ended = VecDeque<Result<Record, &'static str>>;

/// Finds frames in bytes, which may begin and end anywhere.
trait Decoder: Send {
    fn push(&mut self, byte: u8, ended: &mut Ended);
    /// Gives up the frame in progress, since the input ends or has a gap.
    fn interrupt(&mut self, ended: &mut Ended);
}

const CUT_SHORT: &str = "it is cut short, or is noise";
const BAD_CHECKSUM: &str = "its checksum fails";

pub(crate) struct Frames {
    meter: Meter,
    decoder: Box<dyn Decoder>,
    bytes: io::Bytes<BufReader<Tape>>,
    ended: Ended,
    number: u64,
}

/// Whether bytes hold more than text does.
pub(crate) fn is_binary(bytes: &[u8]) -> bool {
    bytes.iter().any(|&byte| byte.is_ascii_control() && !byte.is_ascii_whitespace())
}

impl Meter {
    /// The meter that the current line seems to be of.
    pub(crate) fn hinted_by(lines: &Lines) -> Option<Self> {
        let line = text_of(&lines.raw()[..lines.raw().len().min(256)]);
        let hints = [
            (Self::P1, p1::is_data_line(&line)),
            (Self::Tic, tic::is_known_group(&line)),
            (Self::Sml, lines.tape.has_heard(sml::has_start)),
        ];
        hints.into_iter().find_map(|(meter, holds)| holds.then_some(meter))
    }

    /// The meter that sends the first good frame, if one comes soon enough.
    pub(crate) fn find(tape: &Tape) -> io::Result<Option<Self>> {
        let mut decoders = [Self::P1, Self::Tic, Self::Sml].map(|meter| (meter, meter.decoder()));
        let mut ended = Ended::new();
        for index in 0..MAX_FRAME_BYTES {
            let byte = tape.peek(index)?;
            for (meter, decoder) in &mut decoders {
                match byte {
                    Some(byte) => decoder.push(byte, &mut ended),
                    None => decoder.interrupt(&mut ended),
                }
                if ended.drain(..).any(|frame| frame.is_ok()) {
                    return Ok(Some(*meter));
                }
            }
            if byte.is_none() {
                break;
            }
        }
        Ok(None)
    }

    pub(crate) fn describe_failure(self) -> String {
        format!(
            "it looks like {}, but none in its first {MAX_FRAME_BYTES} bytes is whole and has the right checksum",
            self.form()
        )
    }

    fn form(self) -> &'static str {
        match self {
            Self::P1 => "a meter's P1 telegrams",
            Self::Tic => "a meter's TIC frames",
            Self::Sml => "a meter's SML messages",
        }
    }

    fn decoder(self) -> Box<dyn Decoder> {
        match self {
            Self::P1 => Box::<p1::Telegrams>::default(),
            Self::Tic => Box::<tic::Groups>::default(),
            Self::Sml => Box::<sml::Files>::default(),
        }
    }
}

impl Frames {
    /// Reads from the start of the tape on which the meter was found.
    pub(crate) fn new(meter: Meter, tape: &Tape) -> Self {
        tape.rewind_for_good();
        let bytes = BufReader::new(tape.clone()).bytes();
        Self { meter, decoder: meter.decoder(), bytes, ended: Ended::new(), number: 0 }
    }
}

impl Records for Frames {
    fn next(&mut self) -> io::Result<Option<Result<Record, String>>> {
        while self.ended.is_empty() {
            match self.bytes.next() {
                Some(Ok(byte)) => self.decoder.push(byte, &mut self.ended),
                Some(Err(error)) if is_gap(&error) => self.decoder.interrupt(&mut self.ended),
                Some(Err(error)) => return Err(error),
                None => {
                    self.decoder.interrupt(&mut self.ended);
                    break;
                }
            }
        }
        self.number += 1;
        Ok(self.ended.pop_front().map(|frame| frame.map_err(Into::into)))
    }

    fn position(&self) -> (&'static str, u64) {
        ("frame", self.number)
    }

    fn form(&self) -> &'static str {
        self.meter.form()
    }
}

/// A record whose names are a meter's codes.
fn coded() -> Record {
    let mut record = Record::keyed();
    record.shape.is_coded = true;
    record
}

/// Seven bits and a parity bit, read as eight, are the same character but for the top bit.
fn without_parity(byte: u8) -> u8 {
    byte & 0x7f
}

/// Whether bytes are of seven bits each, or all have an even parity in the eighth.
fn is_parity_sound(bytes: &[u8]) -> bool {
    bytes.is_ascii() || bytes.iter().all(|byte| byte.count_ones() % 2 == 0)
}

fn text_of(bytes: &[u8]) -> String {
    bytes.iter().map(|&byte| char::from(without_parity(byte))).collect()
}
