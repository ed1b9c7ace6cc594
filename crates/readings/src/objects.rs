//! Finds where one JSON object ends and the next begins, however they are laid out.

use std::io::{self, BufRead};

/// Brackets are told apart only this deep. No record is read that is nested deeper.
const TRACKED_DEPTH: usize = 64;

/// The line breaks that were passed.
#[derive(Default)]
pub(crate) struct Breaks {
    pub before: usize,
    pub within: usize,
}

/// Where in an object the scan stands.
#[derive(Default)]
struct Scan {
    depth: usize,
    /// A bit for each open bracket, the innermost lowest: whether it is a list's.
    lists: u64,
    in_text: bool,
    is_escaped: bool,
    /// The last byte outside a text that was no blank.
    last: u8,
}

/// Reads from the next `{` to the `}` that closes it, and keeps one byte more than `limit` at most. An object that is
/// torn off ends where the next begins.
pub(crate) fn read(bytes: &mut impl BufRead, object: &mut Vec<u8>, limit: usize) -> io::Result<Breaks> {
    let (mut scan, mut breaks) = (Scan::default(), Breaks::default());
    let mut previous = 0;
    loop {
        let Some(&byte) = bytes.fill_buf()?.first() else { return Ok(breaks) };
        if byte == b'{' && previous == b'\n' && scan.depth > 0 && !scan.admits_value() {
            return Ok(breaks);
        }
        bytes.consume(1);
        previous = byte;
        if scan.depth == 0 && byte != b'{' {
            breaks.before += usize::from(byte == b'\n');
            continue;
        }
        breaks.within += usize::from(byte == b'\n');
        if object.len() <= limit {
            object.push(byte);
        }
        scan.take(byte);
        if scan.depth == 0 {
            return Ok(breaks);
        }
    }
}

/// Whether a line begins an object and stops where more of it must follow.
pub(crate) fn is_begun_by(line: &str) -> bool {
    let mut scan = Scan::default();
    line.bytes().for_each(|byte| scan.take(byte));
    line.starts_with('{') && scan.depth > 0 && !scan.in_text && matches!(scan.last, b'{' | b'[' | b',')
}

impl Scan {
    fn take(&mut self, byte: u8) {
        match byte {
            _ if std::mem::take(&mut self.is_escaped) => {}
            b'\\' => self.is_escaped = self.in_text,
            b'"' => self.in_text = !self.in_text,
            b'{' | b'[' if !self.in_text => {
                self.depth += 1;
                self.lists = self.lists << 1 | u64::from(byte == b'[');
            }
            b'}' | b']' if !self.in_text => {
                self.depth = self.depth.saturating_sub(1);
                self.lists >>= 1;
            }
            _ => {}
        }
        if !byte.is_ascii_whitespace() {
            self.last = byte;
        }
    }

    fn admits_value(&self) -> bool {
        let is_in_list = self.lists & 1 == 1 || self.depth > TRACKED_DEPTH;
        !self.in_text && (self.last == b':' || (is_in_list && matches!(self.last, b'[' | b',')))
    }
}
