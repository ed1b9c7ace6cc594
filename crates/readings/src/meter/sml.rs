//! The Smart Message Language of BSI TR-03109-1. `sml-rs` frames it, checks it and parses it.

use std::ops::RangeInclusive;

use sml_rs::{
    parser::{
        common::{ListEntry, Value},
        complete::{self, MessageBody},
    },
    transport::{self, DecodeErr},
};

use super::{BAD_CHECKSUM, CUT_SHORT, Decoder, Ended, MAX_FRAME_BYTES, coded};
use crate::Record;

const START: [u8; 8] = [0x1b, 0x1b, 0x1b, 0x1b, 1, 1, 1, 1];
/// The numbers of units, from IEC 62056-62.
const UNITS: [(u8, &str); 12] = [
    (8, "°"),
    (9, "°C"),
    (13, "m³"),
    (14, "m³"),
    (27, "W"),
    (28, "VA"),
    (29, "var"),
    (30, "Wh"),
    (32, "varh"),
    (33, "A"),
    (35, "V"),
    (44, "Hz"),
];
/// DZG's DVS74 meters with these serial numbers mark a short power as signed when it is not, so that 400 W reads as
/// −255 W.
const MISSIGNING_SERIALS: [RangeInclusive<u64>; 2] = [42_000_000..=48_999_999, 55_000_000..=58_999_999];
const POWER: &str = "1-0:16.7.0";

#[derive(Default)]
pub(super) struct Files {
    decoder: transport::Decoder<Vec<u8>>,
    /// The bytes since the decoder last had news. It sets them no limit of its own.
    pending: usize,
}

pub(super) fn has_start(bytes: &[u8]) -> bool {
    memchr::memmem::find(bytes, &START).is_some()
}

impl Decoder for Files {
    fn push(&mut self, byte: u8, ended: &mut Ended) {
        self.pending += 1;
        let frame = match self.decoder.push_byte(byte) {
            Ok(None) if self.pending > MAX_FRAME_BYTES => return self.interrupt(ended),
            Ok(None) => return,
            Ok(Some(file)) => parse(file),
            Err(DecodeErr::InvalidMessage { .. }) => Err(BAD_CHECKSUM),
            Err(_) => Err(CUT_SHORT),
        };
        self.pending = 0;
        ended.push_back(frame);
    }

    fn interrupt(&mut self, ended: &mut Ended) {
        self.pending = 0;
        ended.extend(self.decoder.finalize().map(|_| Err(CUT_SHORT)));
    }
}

fn parse(file: &[u8]) -> Result<Record, &'static str> {
    let file = complete::parse(file).map_err(|_| "it is not SML that can be read")?;
    let mut record = coded();
    for message in &file.messages {
        if let MessageBody::GetListResponse(list) = &message.message_body {
            let is_missigning = is_missigning(list.server_id);
            list.val_list.iter().for_each(|entry| add(&mut record, entry, is_missigning));
        }
    }
    Ok(record)
}

fn add(record: &mut Record, entry: &ListEntry<'_>, is_missigning: bool) {
    let &[medium, channel, quantity, processing, tariff, period] = entry.obj_name else { return };
    let mut code = format!("{medium}-{channel}:{quantity}.{processing}.{tariff}");
    code.extend((period != 255).then(|| format!("*{period}")));
    let digits: i128 = match entry.value {
        Value::I8(value) if is_missigning && code == POWER => value.cast_unsigned().into(),
        Value::I16(value) if is_missigning && code == POWER => value.cast_unsigned().into(),
        Value::I8(value) => value.into(),
        Value::I16(value) => value.into(),
        Value::I32(value) => value.into(),
        Value::I64(value) => value.into(),
        Value::U8(value) => value.into(),
        Value::U16(value) => value.into(),
        Value::U32(value) => value.into(),
        Value::U64(value) => value.into(),
        Value::Bool(holds) => return record.push_text(&code, &holds.to_string()),
        Value::Bytes(_) | Value::List(_) => return,
    };
    let unit = UNITS.iter().find(|&&(number, _)| Some(number) == entry.unit).map_or("", |&(_, unit)| unit);
    // As text, a power of ten rounds only once.
    if let Ok(value) = format!("{digits}e{}", entry.scaler.unwrap_or(0)).parse() {
        record.push_measure(&code, value, unit);
    }
}

fn is_missigning(server: &[u8]) -> bool {
    let Some(serial) = server.strip_prefix(b"\x0a\x01DZG").filter(|serial| serial.len() == 5) else {
        return false;
    };
    let serial = serial.iter().fold(0, |number, &byte| number << 8 | u64::from(byte));
    MISSIGNING_SERIALS.iter().any(|range| range.contains(&serial))
}
