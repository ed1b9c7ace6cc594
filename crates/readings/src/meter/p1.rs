//! The telegrams of the P1 port, by the DSMR P1 Companion Standard, and those of IEC 62056-21 that they derive from.
//!
//! A telegram runs from `/` to `!`. From DSMR 4 on, a CRC of all that follows in hexadecimal.

use crc::{CRC_16_ARC, Crc};

use super::{
    BAD_CHECKSUM, CUT_SHORT, Decoder, Ended, MAX_FRAME_BYTES, coded, is_parity_sound, text_of, without_parity,
};
use crate::Record;

const CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_ARC);
const CLOCK: &str = "0-0:1.0.0";
/// A telegram that names its version is of one that has a CRC.
const VERSIONS: [&str; 2] = ["1-3:0.2.8", "0-0:96.1.4"];
/// Noise can hold a `/`, and so can a unit. This many are tried for the start.
const MAX_STARTS: usize = 8;

#[derive(Default)]
pub(super) struct Telegrams {
    /// All since the last telegram, with each line ended as the standard has it.
    bytes: Vec<u8>,
    /// Where the current line begins in that.
    line: usize,
    previous: u8,
    /// Whether the meter has shown that it sends a CRC.
    has_crc: bool,
}

/// Whether a line is an OBIS code with its value, and nothing else.
pub(super) fn is_data_line(line: &str) -> bool {
    split_data(line.trim()).is_some_and(|(code, _)| code.contains(':') && code.matches('.').count() == 2)
}

impl Decoder for Telegrams {
    fn push(&mut self, byte: u8, ended: &mut Ended) {
        let character = without_parity(byte);
        match (std::mem::replace(&mut self.previous, character), character) {
            (b'\r', b'\n') => {}
            (_, b'\r' | b'\n') => self.end_line(ended),
            _ => self.bytes.push(byte),
        }
        if self.bytes.len() > 2 * MAX_FRAME_BYTES {
            // The start of a good telegram may be among the later bytes.
            self.bytes.drain(..MAX_FRAME_BYTES);
            self.line = self.line.saturating_sub(MAX_FRAME_BYTES);
            ended.push_back(Err(CUT_SHORT));
        }
    }

    fn interrupt(&mut self, ended: &mut Ended) {
        self.end_line(ended);
        ended.extend(is_more_than_blanks(&self.bytes).then_some(Err(CUT_SHORT)));
        *self = Self { has_crc: self.has_crc, ..Self::default() };
    }
}

impl Telegrams {
    fn end_line(&mut self, ended: &mut Ended) {
        if self.bytes.get(self.line).copied().map(without_parity) == Some(b'!') {
            let bytes = std::mem::take(&mut self.bytes);
            let (telegram, crc) = bytes.split_at(self.line + 1);
            let starts = (0..telegram.len()).rev().filter(|&at| without_parity(telegram[at]) == b'/');
            let read = |start| Some((start, self.read(&telegram[start..], text_of(crc).trim())?));
            match starts.clone().take(MAX_STARTS).find_map(read) {
                Some((start, record)) => {
                    ended.extend(is_more_than_blanks(&telegram[..start]).then_some(Err(CUT_SHORT)));
                    ended.push_back(Ok(record));
                }
                None if starts.count() == 0 => ended.push_back(Err(CUT_SHORT)),
                None => ended.push_back(Err(BAD_CHECKSUM)),
            }
        } else {
            self.bytes.extend(b"\r\n");
        }
        self.line = self.bytes.len();
    }

    fn read(&mut self, telegram: &[u8], crc: &str) -> Option<Record> {
        let text = text_of(telegram);
        if crc.is_empty() {
            // Only the parity and the grammar protect these.
            let sent: Vec<u8> = telegram.iter().copied().filter(|byte| !b"\r\n".contains(byte)).collect();
            let record = parse(&text, true).filter(|_| !self.has_crc && is_parity_sound(&sent))?;
            return VERSIONS.iter().all(|code| record.get(code).is_none()).then_some(record);
        }
        let crc = u16::from_str_radix(crc, 16).ok()?;
        let is_sound = CRC.checksum(telegram) == crc || CRC.checksum(text.as_bytes()) == crc;
        self.has_crc |= is_sound;
        parse(&text, false).filter(|_| is_sound)
    }
}

/// If it `is_strict`, a line that breaks the grammar or repeats a code spoils the telegram.
fn parse(telegram: &str, is_strict: bool) -> Option<Record> {
    // DSMR 3 puts a gas meter's value on a line of its own.
    let joined = telegram.replace("\r\n(", "(");
    let mut record = coded();
    for line in joined.lines().skip(1).filter(|line| !matches!(*line, "" | "!")) {
        let data = split_data(line).filter(|(code, _)| record.get(code).is_none());
        if data.and_then(|(code, groups)| add(&mut record, code, &groups)).is_none() && is_strict {
            return None;
        }
    }
    (record.cells.len() > 0).then_some(record)
}

/// A line's value is in its last group. The others give its time, or its history.
fn add(record: &mut Record, code: &str, groups: &[&str]) -> Option<()> {
    let number = |text: &str| {
        let is_plain =
            text.trim_start_matches(['-', '+']).bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
        text.parse().ok().filter(|_| is_plain)
    };
    match (*groups.last()?, groups) {
        (time, _) if code == CLOCK => record.push_time(code, time),
        (value, [_, _, _, _, _, unit, _]) if code.ends_with(":24.3.0") => {
            record.push_measure(code, number(value)?, unit)
        }
        (value, _) => match value.split_once('*') {
            Some((value, unit)) => record.push_measure(code, number(value)?, unit),
            None => record.push_text(code, value),
        },
    }
    Some(())
}

/// A line's code, and the texts in its brackets.
fn split_data(line: &str) -> Option<(&str, Vec<&str>)> {
    let (code, groups) = line.strip_suffix(')')?.split_once('(')?;
    let groups: Vec<&str> = groups.split(")(").collect();
    let is_code =
        code.contains('.') && code.bytes().all(|byte| byte.is_ascii_digit() || b"-:.*CFLP".contains(&byte));
    let are_closed = groups.iter().all(|group| !group.contains(['(', ')']));
    (is_code && are_closed).then(|| (code.trim_end_matches("*255"), groups))
}

/// Some meters send a zero byte between telegrams.
fn is_more_than_blanks(bytes: &[u8]) -> bool {
    bytes.iter().any(|byte| !byte.is_ascii_whitespace() && *byte != 0)
}
