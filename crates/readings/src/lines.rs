//! Lines of text, from bytes as people save them: gzipped or not, in UTF-8, UTF-16 or Windows-1252,
//! with any line ending. A live stream is read past the line that is asked for only to close a quote.

use std::{
    collections::VecDeque,
    fs::File,
    io::{self, BufRead, BufReader, Read},
    path::Path,
};

use alpine_files::{Bytes, to_ascii_compatible};
use anyhow::{Context, Result};
use encoding_rs::WINDOWS_1252;

use crate::cells::{Quotes, quotes};

/// The most bytes in one line. The rest of a longer line is passed over, not held.
pub const MAX_LINE_BYTES: usize = 64 << 10;
/// The most line breaks inside the quotes of one row.
const MAX_BREAKS: usize = 16;

/// A reader of lines. A line break inside a quoted cell reads as a space.
pub struct Lines {
    bytes: BufReader<Bytes>,
    raw: Vec<u8>,
    text: String,
    number: u64,
    /// How many more lines the current one took in.
    joined: usize,
    /// Lines that were read in search of a closing quote, and turned out to stand alone.
    ahead: VecDeque<Vec<u8>>,
    after_carriage_return: bool,
}

impl Lines {
    /// Opens a file, or standard input for `-`.
    pub fn open(path: &Path) -> Result<Self> {
        let open = || {
            Self::new(if path == Path::new("-") {
                Box::new(io::stdin())
            } else {
                Box::new(File::open(path)?)
            })
        };
        open().with_context(|| format!("cannot read {}", path.display()))
    }

    /// Reads from any source.
    pub fn new(bytes: Box<dyn Read + Send>) -> Result<Self> {
        let bytes = BufReader::with_capacity(64 << 10, to_ascii_compatible(bytes)?);
        let (raw, text, ahead) = Default::default();
        Ok(Self { bytes, raw, text, number: 0, joined: 0, ahead, after_carriage_return: false })
    }

    /// Moves to the next line that is not blank; `false` at the end.
    pub fn advance(&mut self) -> io::Result<bool> {
        while self.ahead.pop_front().map(|line| self.raw = line).is_some() || self.read_raw()? {
            self.number += 1 + std::mem::take(&mut self.joined) as u64;
            if self.raw.contains(&b'"') && !self.raw.starts_with(b"{") && quotes(&self.raw) == Quotes::Open {
                self.close_quote()?;
            }
            self.text.clear();
            match str::from_utf8(&self.raw) {
                Ok(text) => self.text.push_str(text.trim_start_matches('\u{feff}')),
                Err(_) => self.text.push_str(&WINDOWS_1252.decode_without_bom_handling(&self.raw).0),
            }
            // Spreadsheets save an empty row as its delimiters, and old tools end a file with Ctrl-Z.
            if !self.text.chars().all(|c| c.is_whitespace() || matches!(c, ',' | ';' | '"' | '\x1a')) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The current line, or `None` if it is over [`MAX_LINE_BYTES`].
    pub fn text(&self) -> Option<&str> {
        (self.raw.len() <= MAX_LINE_BYTES).then_some(&self.text)
    }

    /// The current line's number, from 1.
    pub fn number(&self) -> u64 {
        self.number
    }

    /// Takes in the lines up to the quote that closes the current one's, if there is such a quote.
    fn close_quote(&mut self) -> io::Result<()> {
        let (mut whole, first) = (self.raw.clone(), std::mem::take(&mut self.raw));
        for index in 0..MAX_BREAKS {
            if index == self.ahead.len() && self.read_raw()? {
                self.ahead.push_back(std::mem::take(&mut self.raw));
            }
            let Some(next) = self.ahead.get(index).filter(|next| whole.len() + next.len() < MAX_LINE_BYTES)
            else {
                break;
            };
            whole.push(b' ');
            whole.extend(next);
            match quotes(&whole) {
                Quotes::Open => {}
                Quotes::Stray => break,
                Quotes::Closed => {
                    self.ahead.drain(..=index);
                    (self.raw, self.joined) = (whole, index + 1);
                    return Ok(());
                }
            }
        }
        self.raw = first;
        Ok(())
    }

    fn read_raw(&mut self) -> io::Result<bool> {
        self.raw.clear();
        loop {
            let buffer = match self.bytes.fill_buf() {
                Err(e) if e.kind() == io::ErrorKind::Interrupted => continue,
                other => other?,
            };
            let Some(&first) = buffer.first() else { return Ok(!self.raw.is_empty()) };
            if std::mem::take(&mut self.after_carriage_return) && first == b'\n' {
                self.bytes.consume(1);
                continue;
            }
            let end = buffer.iter().position(|&byte| byte == b'\n' || byte == b'\r');
            let length = end.unwrap_or(buffer.len());
            self.raw.extend(&buffer[..length.min(MAX_LINE_BYTES + 1 - self.raw.len())]);
            self.after_carriage_return = buffer.get(length) == Some(&b'\r');
            self.bytes.consume(length + usize::from(end.is_some()));
            if end.is_some() {
                return Ok(true);
            }
        }
    }
}
