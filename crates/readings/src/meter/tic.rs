//! The frames of the télé-information client, by Enedis-NOI-CPT_54E, in its standard mode and its historic one.
//!
//! A frame runs from STX to ETX. Each line of it is a group: a label, perhaps a time, a value and a checksum.

use super::{
    BAD_CHECKSUM, CUT_SHORT, Decoder, Ended, MAX_FRAME_BYTES, coded, is_parity_sound, text_of, without_parity,
};
use crate::Record;

const START: u8 = 0x02;
const END: u8 = 0x03;
/// The starts of the labels of quantities, with their units.
const UNITS: [(&[&str], &str); 7] = [
    (&["EAS", "EAIT", "BASE", "HCHC", "HCHP", "EJPH", "BBRH"], "Wh"),
    (&["ERQ"], "varh"),
    (&["IRMS", "IINST", "IMAX", "ISOUSC", "ADPS", "ADIR"], "A"),
    (&["URMS", "UMOY"], "V"),
    (&["SINST", "SMAX", "PAPP"], "VA"),
    (&["CCA", "PMAX"], "W"),
    (&["PREF", "PCOUP"], "kVA"),
];
/// The labels of the meter's address, with which every frame begins.
const ADDRESSES: [&str; 2] = ["ADSC", "ADCO"];

#[derive(Default)]
pub(super) struct Groups {
    /// All since the last STX or ETX.
    bytes: Vec<u8>,
    has_start: bool,
}

struct Group<'a> {
    label: &'a str,
    time: Option<&'a str>,
    value: &'a str,
}

/// Whether a line is a sound group with a label of the standard's.
pub(super) fn is_known_group(line: &str) -> bool {
    let line = line.split('\r').next().unwrap_or_default();
    Group::parse(line)
        .is_some_and(|Group { label, .. }| ADDRESSES.contains(&label) || unit_of(label).is_some())
}

impl Decoder for Groups {
    fn push(&mut self, byte: u8, ended: &mut Ended) {
        match without_parity(byte) {
            START => {
                self.interrupt(ended);
                self.has_start = true;
            }
            END if self.has_start => ended.push_back(parse(&std::mem::take(self).bytes).ok_or(BAD_CHECKSUM)),
            _ if self.bytes.len() == MAX_FRAME_BYTES => self.interrupt(ended),
            _ => self.bytes.push(byte),
        }
    }

    fn interrupt(&mut self, ended: &mut Ended) {
        ended.extend((!std::mem::take(self).bytes.trim_ascii().is_empty()).then_some(Err(CUT_SHORT)));
    }
}

/// A group's checksum has only six bits, so one that fails puts all of its frame in doubt. A label that comes twice
/// shows two frames that have run together.
fn parse(frame: &[u8]) -> Option<Record> {
    let mut record = coded();
    let text = is_parity_sound(frame).then(|| text_of(frame))?;
    for line in text.split(['\r', '\n']).filter(|line| !line.is_empty()) {
        let Group { label, time, value } =
            Group::parse(line).filter(|group| record.get(group.label).is_none())?;
        match (unit_of(label), time) {
            (_, Some(time)) if label == "DATE" => record.push_time(label, time),
            (Some(unit), _) if value.bytes().all(|byte| byte.is_ascii_digit()) => {
                record.push_measure(label, value.parse().ok()?, unit);
            }
            // The checksum does not see a character's seventh bit, which turns a digit into a letter.
            (Some(_), _) => return None,
            (None, _) => record.push_text(label, value),
        }
    }
    (record.cells.len() > 0).then_some(record)
}

impl<'a> Group<'a> {
    /// The standard mode separates by tabs, and sums the last of them too. The historic mode has spaces, and does not.
    fn parse(line: &'a str) -> Option<Self> {
        let [data @ .., separator @ (b'\t' | b' '), checksum] = line.as_bytes() else { return None };
        let last = if *separator == b'\t' { *separator } else { 0 };
        let sum = data.iter().fold(last, |sum, &byte| sum.wrapping_add(byte));
        let data = str::from_utf8(data).ok().filter(|_| (sum & 0x3f) + 0x20 == *checksum)?;
        let (label, rest) = data.split_once(char::from(*separator))?;
        let (time, value) = rest.split_once('\t').map_or((None, rest), |(time, value)| (Some(time), value));
        Some(Self { label, time, value })
    }
}

fn unit_of(label: &str) -> Option<&'static str> {
    UNITS
        .iter()
        .find(|(starts, _)| starts.iter().any(|start| label.starts_with(start)))
        .map(|&(_, unit)| unit)
}
