//! A privatised report on the wire.
//!
//! | part | form |
//! | --- | --- |
//! | format | a byte from 1 to 5, as the constants below have it; plus 0x80 with a mask, and 0x40 with a seal |
//! | sequence number | varint |
//! | time | 32 bits, little-endian |
//! | task, release | two varints |
//! | ε | a byte, in steps of 0.05 |
//! | timing | from format 2 on, a varint: twice the slot's seconds, plus 1 for a recorded time |
//! | chance | in format 5, a varint n for the chance 2^(−n/64) |
//! | mask | varint, a bit for each of the task's fields |
//! | outputs | a byte for each field that is present: the column of its table |
//! | no value | in formats 3 and 5, a bit for each output, lowest first, in whole bytes |
//! | shares | in format 4, in place of the last three: the offer's index, the cost as a varint of 1/1,512,000,000ths of ε, the ledger's steps, and a DAP report |
//! | seal | a 2-byte mark, then the first 6 bytes of the tag `report` of the mark and the report without its seal |
//!
//! Format 2 is sent only for a task that says `reads_timing`, and formats 3 and 5 for one that says `reads_no_value`,
//! so that an older edge never gets one.

use serde::{Deserialize, Serialize};

use crate::{
    Epsilon, Error, Length, MAX_FIELDS, Result, Seal, Share, Split, chance::Chance, cost::Cost, require,
};

const PLAIN: u8 = 1;
/// The format of a report that is of a slot, or has a recorded time.
const TIMED: u8 = 2;
/// The format of a report whose tables have "no value". A bit for each output follows the outputs.
const WITH_NO_VALUE: u8 = 3;
/// The format of a report for a secure sum. A DAP report follows the header.
const SHARDED: u8 = 4;
/// Like [`WITH_NO_VALUE`], for a slot that a policy had a say in picking. Its chance follows the timing.
const WITH_CHANCE: u8 = 5;
/// Set in the first byte when a mask says which fields are present. Without it, the outputs belong
/// to the task's first fields.
const HAS_MASK: u8 = 0x80;

/// The outputs drawn for one reading, and what the edge needs to interpret them.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Report {
    /// Rises with every report of a terminal, and is never reused. Below 2^63.
    pub seq: u64,
    /// Seconds since 1970: when it was read, or when its slot began.
    pub time: u32,
    /// The length of the slot that it summarises; none for a single reading.
    pub slot: Option<Length>,
    /// Whether the time came with the readings, and not from the terminal's clock.
    pub recorded: bool,
    /// The task that defines the fields.
    pub task: u32,
    /// The release whose mechanism gave the tables; 0 for the built-in components.
    pub release: u32,
    /// What the report cost.
    pub epsilon: Epsilon,
    /// Bit `i` is set when the task's field `i` is present.
    pub mask: u32,
    /// The output's index in its table, for each field that is present.
    pub outputs: Vec<u8>,
    /// If the tables had "no value" too: bit `i` is set when that was drawn for the task's field `i`. Its
    /// output is then only a filler.
    pub no_value: Option<u32>,
    /// The overall chance that its slot had, unless all slots had the same. Only a report with `no_value` has one.
    pub chance: Option<Chance>,
    /// For a secure sum, what it has in place of outputs. Its ε is then rounded up.
    pub sharded: Option<Sharded>,
}

/// A value in two shares, which are encrypted to the edge and to the helper.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Sharded {
    /// The index of its offer in the task.
    pub offer: u8,
    /// What the offer makes it cost.
    pub cost: Cost,
    /// The whole steps that the ledger took for it. Change from earlier reports paid the rest.
    pub steps: u8,
    /// The DAP report, which begins with its id.
    pub dap: Vec<u8>,
}

impl Sharded {
    /// The most bytes that its report can take, without a seal.
    pub const MAX_BYTES: usize = 40 << 10;
    const ID_BYTES: usize = 16;
}

#[derive(Serialize, Deserialize)]
struct Header {
    seq: u64,
    time: [u8; 4],
    task: u32,
    release: u32,
    step: u8,
}

impl Report {
    /// The most bytes that a report can take, without its seal.
    pub const MAX_BYTES: usize = 40 + MAX_FIELDS;

    /// A single reading's report of the first field of `task`, at the time 0, by the built-in components.
    pub fn of(seq: u64, task: u32, epsilon: Epsilon, output: u8) -> Self {
        let (outputs, no_value) = (vec![output], None);
        Self {
            seq,
            time: 0,
            slot: None,
            recorded: false,
            task,
            release: 0,
            epsilon,
            mask: 1,
            outputs,
            no_value,
            chance: None,
            sharded: None,
        }
    }

    /// A report for a secure sum of `task`, at the time 0.
    pub fn of_shares(seq: u64, task: u32, sharded: Sharded) -> Self {
        let plain = Self::of(seq, task, sharded.cost.rounded_up(), 0);
        Self { mask: 0, outputs: Vec::new(), sharded: Some(sharded), ..plain }
    }

    /// The steps of ε that the ledger took for it.
    pub fn steps(&self) -> u8 {
        self.sharded.as_ref().map_or(self.epsilon.step(), |sharded| sharded.steps)
    }

    /// What it cost, exactly.
    pub fn cost(&self) -> Cost {
        self.sharded.as_ref().map_or(self.epsilon.into(), |sharded| sharded.cost)
    }

    /// The form that the edge keeps: the wire form, with nothing of a DAP report but its id.
    pub fn encode_without_shares(&self) -> Vec<u8> {
        self.encode_up_to(Sharded::ID_BYTES)
    }

    /// The wire form. With one field it is at most 16 bytes, while `seq` is below 2^35 and the task and the
    /// release are below 2^14. A slot or a recorded time takes up to three more, "no value" one, and a chance two.
    pub fn encode(&self) -> Vec<u8> {
        self.encode_up_to(usize::MAX)
    }

    fn encode_up_to(&self, dap_bytes: usize) -> Vec<u8> {
        let Self {
            seq,
            time,
            slot,
            recorded,
            task,
            release,
            epsilon,
            mask,
            outputs,
            no_value,
            chance,
            sharded,
        } = self;
        let header = Header {
            seq: *seq,
            time: time.to_le_bytes(),
            task: *task,
            release: *release,
            step: epsilon.step(),
        };
        let timing = slot.map_or(0, Length::seconds) << 1 | u32::from(*recorded);
        let mut buffer = [0; Self::MAX_BYTES];
        if let Some(Sharded { offer, cost, steps, dap }) = sharded {
            let written = postcard::to_slice(&(SHARDED, header, timing, offer, cost, steps), &mut buffer);
            return [written.expect("the buffer holds any header"), &dap[..dap.len().min(dap_bytes)]]
                .concat();
        }
        let format = match (no_value, chance, timing) {
            (Some(_), Some(_), _) => WITH_CHANCE,
            (Some(_), None, _) => WITH_NO_VALUE,
            (None, _, 0) => PLAIN,
            (None, _, _) => TIMED,
        };
        let has_mask = *mask != leading_mask(outputs.len());
        let first = format | if has_mask { HAS_MASK } else { 0 };
        let mut length =
            postcard::to_slice(&(first, header), &mut buffer).expect("the buffer holds any header").len();
        let step = chance.filter(|_| format == WITH_CHANCE).map(|chance| chance.step().into());
        for number in
            [(format != PLAIN).then_some(timing), step, has_mask.then_some(*mask)].into_iter().flatten()
        {
            length += postcard::to_slice(&number, &mut buffer[length..])
                .expect("the buffer holds any header")
                .len();
        }
        let places = self.fields().enumerate().filter(|&(_, (field, _))| self.has_no_value(field));
        let bits = places.map(|(place, _)| 1 << place).sum::<u32>().to_le_bytes();
        let bits = &bits[..no_value.map_or(0, |_| outputs.len().min(MAX_FIELDS).div_ceil(8))];
        [&buffer[..length], outputs.as_slice(), bits].concat()
    }

    /// Parses the wire form. A seal is passed over; see [`Seal::of`].
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let seal = Seal::of(bytes);
        let bytes = &bytes[..bytes.len() - seal.map_or(0, |_| Seal::BYTES)];
        let (first, rest) = take::<u8>(bytes)?;
        let format = first & !HAS_MASK & !seal.map_or(0, |_| Seal::FLAG);
        let limit = if format == SHARDED { Sharded::MAX_BYTES } else { Self::MAX_BYTES };
        crate::check_size("the report", bytes.len(), limit)?;
        if !(TIMED..=WITH_CHANCE).contains(&format) {
            crate::check_format("the report", format.into())?;
        }
        let (Header { seq, time, task, release, step }, rest) = take(rest)?;
        let (timing, rest): (u32, _) = if format == PLAIN { (0, rest) } else { take(rest)? };
        let slot = Length::from_seconds(timing >> 1);
        require!(slot.is_some() || timing >> 1 == 0, "the report's slot does not divide a week");
        require!(i64::try_from(seq).is_ok(), "the report's sequence number is too large");
        let epsilon = Epsilon::from_step(step)
            .ok_or_else(|| Error::Invalid("the report's ε is not on the ladder".into()))?;
        let (time, recorded) = (u32::from_le_bytes(time), timing & 1 == 1);
        let report = Self { time, slot, recorded, release, ..Self::of(seq, task, epsilon, 0) };
        if format == WITH_CHANCE {
            let (step, rest) = take(rest)?;
            let chance = Chance::from_step(step);
            require!(chance.is_some(), "the report's chance is not on the ladder");
            return Self { chance, ..report }.with_outputs(WITH_NO_VALUE, first & HAS_MASK != 0, rest);
        } else if format != SHARDED {
            return report.with_outputs(format, first & HAS_MASK != 0, rest);
        }
        let ((offer, cost, steps), dap) = take(rest)?;
        let sharded = Sharded { offer, cost, steps, dap: dap.into() };
        require!(
            first & HAS_MASK == 0 && sharded.cost.rounded_up() == epsilon && sharded.steps <= step,
            "the report's shares do not match its header"
        );
        Ok(Self { mask: 0, outputs: Vec::new(), sharded: Some(sharded), ..report })
    }

    fn with_outputs(self, format: u8, has_mask: bool, bytes: &[u8]) -> Result<Self> {
        let (mask, rest) =
            if has_mask { take(bytes).map(|(mask, rest)| (Some(mask), rest))? } else { (None, bytes) };
        // Eight outputs take nine bytes with their bits.
        let bit_bytes = if format == WITH_NO_VALUE { rest.len().div_ceil(9) } else { 0 };
        let (outputs, bits) = rest.split_at(rest.len() - bit_bytes);
        let mask = mask.unwrap_or(leading_mask(outputs.len()));
        require!(
            mask != 0 && mask.count_ones() as usize == outputs.len(),
            "the report's outputs do not match its fields"
        );
        let no_value = (format == WITH_NO_VALUE).then(|| spread_over(mask, bits)).transpose()?;
        Ok(Self { mask, outputs: outputs.into(), no_value, ..self })
    }

    /// Whether "no value" was drawn for the task's field with this index.
    pub fn has_no_value(&self, field: usize) -> bool {
        self.no_value.is_some_and(|fields| fields >> field & 1 == 1)
    }

    /// Each present field's index in the task, with its output.
    pub fn fields(&self) -> impl Iterator<Item = (usize, u8)> + Clone {
        let mask = self.mask;
        (0..MAX_FIELDS).filter(move |i| mask >> i & 1 == 1).zip(self.outputs.iter().copied())
    }

    /// Each present field as its index, its share of ε under `split`, and its output.
    pub fn shares(&self, split: &Split) -> impl Iterator<Item = (usize, Share, u8)> {
        let total = self.fields().map(|(index, _)| split.weight(index)).sum();
        self.fields()
            .map(move |(index, output)| (index, self.epsilon.share(split.weight(index), total), output))
    }
}

fn take<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<(T, &'a [u8])> {
    postcard::take_from_bytes(bytes).map_err(|_| Error::Invalid("the report is cut off or malformed".into()))
}

fn leading_mask(fields: usize) -> u32 {
    ((1_u64 << fields.min(MAX_FIELDS)) - 1) as u32
}

/// Turns a bit for each output into a bit for each field of the task.
fn spread_over(mask: u32, bits: &[u8]) -> Result<u32> {
    let outputs = mask.count_ones() as usize;
    let by_place = bits.iter().rev().fold(0, |all, &byte| all << 8 | u64::from(byte));
    require!(
        bits.len() == outputs.div_ceil(8) && by_place >> outputs == 0,
        "the report's outputs do not match its fields"
    );
    let fields = (0..MAX_FIELDS).filter(|field| mask >> field & 1 == 1);
    Ok(fields.enumerate().filter(|(place, _)| by_place >> place & 1 == 1).map(|(_, field)| 1 << field).sum())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn report(mask: u32) -> Report {
        let outputs = vec![255; mask.count_ones() as usize];
        let first = Report::of((1 << 35) - 1, 16_383, Epsilon::MAX, 0);
        Report { time: u32::MAX, release: 16_383, mask, outputs, ..first }
    }

    #[test]
    fn one_field_fits_sixteen_bytes() {
        assert_eq!(report(1).encode().len(), 16);
    }

    #[test]
    fn round_trips_with_and_without_gaps() {
        for mask in [1, 0b11, 0b1010, 1 << 31, u32::MAX] {
            assert_eq!(Report::decode(&report(mask).encode()), Ok(report(mask)));
        }
    }

    #[test]
    fn the_largest_timed_report_fits_and_round_trips() {
        let largest =
            Report { seq: i64::MAX as u64, task: u32::MAX, release: u32::MAX, ..report(u32::MAX - 1) };
        for (slot, recorded) in [(Some(Length::WEEK), true), (Some(Length::HOUR), false), (None, true)] {
            let report = Report { slot, recorded, ..largest.clone() };
            assert_eq!(Report::decode(&report.encode()), Ok(report));
        }
    }

    #[test]
    fn no_value_round_trips_and_takes_no_more_room_than_a_value() {
        for mask in [1, 0b1010, 0xff, 0x1ff, 1 << 31, u32::MAX - 1, u32::MAX] {
            let largest = Report { seq: i64::MAX as u64, task: u32::MAX, release: u32::MAX, ..report(mask) };
            let sizes = [0, mask, mask & 0xaaaa_aaaa].map(|fields| {
                let report = Report { slot: Some(Length::WEEK), no_value: Some(fields), ..largest.clone() };
                assert_eq!(Report::decode(&report.encode()).as_ref(), Ok(&report));
                report.encode().len()
            });
            assert_eq!(sizes, [sizes[0]; 3]);
        }
    }

    #[test]
    fn format_four_stays_readable_and_is_kept_without_its_shares() {
        let header = [4, 7, 0x10, 0x0e, 0, 0, 2, 0, 4, 0xa1, 0x38, 1, 0x80, 0x84, 0x99, 0x90, 0x01, 3];
        let bytes = [&header[..], &[9; 20]].concat();
        let report = Report::decode(&bytes).unwrap();
        assert_eq!((report.cost().get(), report.steps(), report.encode()), (0.2, 3, bytes));
        assert_eq!(report.encode_without_shares(), [&header[..], &[9; 16]].concat());
    }

    #[test]
    fn format_three_stays_readable() {
        let report =
            Report::decode(&[0x83, 7, 0x10, 0x0e, 0, 0, 2, 3, 80, 0xa1, 0x38, 0b101, 9, 8, 0b10]).unwrap();
        assert_eq!((report.outputs, report.no_value), (vec![9, 8], Some(0b100)));
    }

    #[test]
    fn format_two_stays_readable() {
        let report = Report::decode(&[2, 7, 0x10, 0x0e, 0, 0, 2, 3, 80, 0xa1, 0x38, 9]).unwrap();
        assert_eq!((report.seq, report.time, report.outputs), (7, 3600, vec![9]));
        assert_eq!((report.slot, report.recorded), (Some(Length::HOUR), true));
    }

    #[test]
    fn format_one_stays_readable() {
        let report = Report::decode(&[0x81, 0xac, 0x02, 1, 0, 0, 0, 2, 3, 60, 0b100, 9]).unwrap();
        assert_eq!(
            (report.seq, report.time, report.task, report.release, report.epsilon.get()),
            (300, 1, 2, 3, 3.0)
        );
        assert_eq!(report.fields().collect::<Vec<_>>(), [(2, 9)]);
    }
}
