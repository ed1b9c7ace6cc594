//! A privatised report on the wire.

use serde::{Deserialize, Serialize};

use crate::{Epsilon, Error, MAX_FIELDS, Result, require};

const FORMAT: u8 = 1;
/// Set in the first byte when a mask says which fields are present. Without it, the outputs belong
/// to the task's first fields.
const HAS_MASK: u8 = 0x80;

/// The outputs drawn for one reading, and what the edge needs to interpret them.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Report {
    /// Rises with every report of a terminal, and is never reused. Below 2^63.
    pub seq: u64,
    /// Seconds since 1970, by the terminal's clock.
    pub time: u32,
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
    /// The most bytes that a report can take.
    pub const MAX_BYTES: usize = 31 + MAX_FIELDS;

    /// The wire form. With one field it is at most 16 bytes, while `seq` is below 2^35 and the task
    /// and the release are below 2^14.
    pub fn encode(&self) -> Vec<u8> {
        let Self { seq, time, task, release, epsilon, mask, outputs } = self;
        let header = Header {
            seq: *seq,
            time: time.to_le_bytes(),
            task: *task,
            release: *release,
            step: epsilon.step(),
        };
        let mut buffer = [0; Self::MAX_BYTES];
        let written = if *mask == leading_mask(outputs.len()) {
            postcard::to_slice(&(FORMAT, header), &mut buffer)
        } else {
            postcard::to_slice(&(FORMAT | HAS_MASK, header, mask), &mut buffer)
        };
        [written.expect("the buffer holds any header"), outputs.as_slice()].concat()
    }

    /// Parses the wire form.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        crate::check_size("the report", bytes.len(), Self::MAX_BYTES)?;
        let cut = |_| Error::Invalid("the report is cut off or malformed".into());
        let (first, rest) = postcard::take_from_bytes::<u8>(bytes).map_err(cut)?;
        crate::check_format("the report", (first & !HAS_MASK).into())?;
        let (Header { seq, time, task, release, step }, rest) =
            postcard::take_from_bytes(rest).map_err(cut)?;
        let (mask, outputs) = match first & HAS_MASK {
            0 => (leading_mask(rest.len()), rest),
            _ => postcard::take_from_bytes(rest).map_err(cut)?,
        };
        require!(
            mask != 0 && mask.count_ones() as usize == outputs.len(),
            "the report's outputs do not match its fields"
        );
        require!(i64::try_from(seq).is_ok(), "the report's sequence number is too large");
        let epsilon = Epsilon::from_step(step)
            .ok_or_else(|| Error::Invalid("the report's ε is not on the ladder".into()))?;
        Ok(Self {
            seq,
            time: u32::from_le_bytes(time),
            task,
            release,
            epsilon,
            mask,
            outputs: outputs.into(),
        })
    }

    /// Each present field's index in the task, with its output.
    pub fn fields(&self) -> impl Iterator<Item = (usize, u8)> + Clone {
        let mask = self.mask;
        (0..MAX_FIELDS).filter(move |i| mask >> i & 1 == 1).zip(self.outputs.iter().copied())
    }
}

fn leading_mask(fields: usize) -> u32 {
    ((1_u64 << fields.min(MAX_FIELDS)) - 1) as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    fn report(mask: u32) -> Report {
        let outputs = vec![255; mask.count_ones() as usize];
        Report {
            seq: (1 << 35) - 1,
            time: u32::MAX,
            task: 16_383,
            release: 16_383,
            epsilon: Epsilon::MAX,
            mask,
            outputs,
        }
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
    fn format_one_stays_readable() {
        let report = Report::decode(&[0x81, 0xac, 0x02, 1, 0, 0, 0, 2, 3, 60, 0b100, 9]).unwrap();
        assert_eq!(
            (report.seq, report.time, report.task, report.release, report.epsilon.get()),
            (300, 1, 2, 3, 3.0)
        );
        assert_eq!(report.fields().collect::<Vec<_>>(), [(2, 9)]);
    }
}
