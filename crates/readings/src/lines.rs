//! Lines of text, from bytes as people save them: gzipped or not, in UTF-8, UTF-16 or Windows-1252,
//! with any line ending. A live stream is read past the line that is asked for only to close a quote.

use std::{
    collections::VecDeque,
    fs::File,
    io::{self, BufRead, BufReader, Read},
    path::Path,
};

use alpine_files::{Bytes, gunzipped, to_ascii_compatible};
use anyhow::{Context, Result};
use encoding_rs::WINDOWS_1252;

use crate::{
    cells::{DELIMITERS, Quotes, opens_array, quotes},
    objects,
    tape::{Tape, is_gap},
};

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
    /// What ended the last line.
    ending: Ending,
    splitting: Splitting,
    /// The most bytes in a line or an object.
    limit: usize,
    pub(crate) tape: Tape,
    /// Whether the bytes come from a port, which may begin with noise.
    pub(crate) is_port: bool,
    /// Whether a port has just been opened, and whether that was before the current line.
    is_after_gap: bool,
    follows_gap: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Ending {
    Newline,
    CarriageReturn,
    /// A power cut leaves zero bytes where a file's last writes should be, perhaps in mid-number.
    ZeroBytes,
    /// The line is too long, and its rest is yet to be passed over.
    NotYet,
}

#[derive(Clone, Copy, PartialEq)]
enum Splitting {
    /// Into lines, of which those that a quoted cell spans are joined.
    Rows,
    Lines,
    /// Into the JSON objects of an array or a sequence, however they are laid out.
    Objects,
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
        let tape = Tape::new(gunzipped(bytes)?);
        Ok(Self::over(to_ascii_compatible(Box::new(tape.clone()))?, tape, false))
    }

    /// Reads from a serial port or a socket. It fails with [`io::ErrorKind::ConnectionReset`] where bytes are missing,
    /// and can be read on from there.
    #[doc(hidden)]
    pub fn of_port(port: Box<dyn Read + Send>) -> Self {
        let tape = Tape::new(port);
        Self::over(Box::new(tape.clone()), tape, true)
    }

    fn over(bytes: Bytes, tape: Tape, is_port: bool) -> Self {
        Self {
            bytes: BufReader::with_capacity(64 << 10, bytes),
            raw: Vec::new(),
            text: String::new(),
            number: 0,
            joined: 0,
            ahead: VecDeque::new(),
            ending: Ending::Newline,
            splitting: Splitting::Rows,
            limit: MAX_LINE_BYTES,
            tape,
            is_port,
            is_after_gap: is_port,
            follows_gap: false,
        }
    }

    /// Moves to the next line that is not blank; `false` at the end.
    pub fn advance(&mut self) -> io::Result<bool> {
        while self.next_raw()? {
            self.text.clear();
            match str::from_utf8(&self.raw) {
                Ok(text) => self.text.push_str(text.trim_start_matches('\u{feff}')),
                Err(_) => self.text.push_str(&WINDOWS_1252.decode_without_bom_handling(&self.raw).0),
            }
            // Spreadsheets save an empty row as its delimiters, and old tools end a file with Ctrl-Z.
            let is_plainly_filled = self.raw.first().is_some_and(u8::is_ascii_alphanumeric);
            if is_plainly_filled
                || !self.text.chars().all(|c| c.is_whitespace() || matches!(c, ',' | ';' | '"' | '\x1a'))
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The current line, or `None` if it is over [`MAX_LINE_BYTES`] or was cut off by zero bytes.
    pub fn text(&self) -> Option<&str> {
        (self.raw.len() <= self.limit && !self.is_cut()).then_some(&self.text)
    }

    /// The current line's number, from 1.
    pub fn number(&self) -> u64 {
        self.number
    }

    /// Whether the current line begins JSON that is not laid out as one object on each line.
    pub fn starts_json_document(&self) -> bool {
        let line = self.text.trim();
        let is_too_long = line.starts_with('{') && self.raw.len() > self.limit;
        let opens_lists = line.strip_prefix('[').is_some_and(opens_array);
        self.splitting != Splitting::Objects
            && (opens_array(line) || opens_lists || is_too_long || objects::is_begun_by(line))
    }

    /// From the start of the current line on, gives each JSON object as a line.
    pub fn split_objects(&mut self) {
        let mut start = std::mem::take(&mut self.raw);
        start.extend((self.ending != Ending::NotYet).then_some(b'\n'));
        let rest = std::mem::replace(&mut self.bytes, BufReader::new(Box::new(io::empty())));
        self.bytes = BufReader::new(Box::new(io::Cursor::new(start).chain(rest)));
        self.ending = Ending::Newline;
        self.splitting = Splitting::Objects;
    }

    /// From now on, never joins lines for an open quote.
    pub(crate) fn take_singly(&mut self) {
        self.splitting = Splitting::Lines;
    }

    /// From now on, gives objects of up to this many bytes whole.
    pub(crate) fn limit_objects(&mut self, bytes: usize) {
        self.limit = bytes;
    }

    /// As much of the current line as is held, undecoded.
    pub(crate) fn raw(&self) -> &[u8] {
        &self.raw
    }

    /// Whether the current line may have begun before its port was open.
    pub(crate) fn follows_gap(&self) -> bool {
        self.follows_gap
    }

    pub(crate) fn is_cut(&self) -> bool {
        self.raw.last() == Some(&0)
    }

    fn next_raw(&mut self) -> io::Result<bool> {
        if self.splitting == Splitting::Objects {
            return self.read_object();
        }
        let is_same_line = self.is_cut();
        if self.ahead.pop_front().map(|line| self.raw = line).is_none() && !self.read_raw()? {
            return Ok(false);
        }
        self.number += u64::from(!is_same_line) + std::mem::take(&mut self.joined) as u64;
        self.drop_padding()?;
        let may_join = self.splitting == Splitting::Rows
            && memchr::memchr(b'"', &self.raw).is_some()
            && !self.raw.starts_with(b"{");
        if may_join && self.ending != Ending::NotYet && quotes(&self.raw) == Quotes::Open {
            self.close_quote()?;
        }
        Ok(true)
    }

    /// Zero bytes that follow a word and end its cell are padding, not a power cut.
    fn drop_padding(&mut self) -> io::Result<()> {
        while let [.., last, 0] = self.raw[..]
            && self.ahead.is_empty()
            && (last.is_ascii_alphabetic() || !last.is_ascii())
        {
            let mut start = std::mem::take(&mut self.raw);
            let has_rest = self.read_raw()?;
            let rest = std::mem::take(&mut self.raw);
            let ends_cell =
                has_rest && rest.first().is_none_or(|first| *first == b'"' || DELIMITERS.contains(first));
            if ends_cell && start.len() + rest.len() <= MAX_LINE_BYTES {
                start.pop();
                self.raw = [start, rest].concat();
            } else {
                self.ahead.extend(has_rest.then_some(rest));
                self.raw = start;
                break;
            }
        }
        Ok(())
    }

    /// Takes in the lines up to the quote that closes the current one's, if there is such a quote.
    fn close_quote(&mut self) -> io::Result<()> {
        let mut whole = self.raw.clone();
        let first = std::mem::take(&mut self.raw);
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
                    self.raw = whole;
                    self.joined = index + 1;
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
                Err(e) if self.is_port && is_gap(&e) => {
                    self.is_after_gap = true;
                    self.ending = Ending::Newline;
                    if self.raw.is_empty() {
                        continue;
                    }
                    self.raw.push(0);
                    return Ok(true);
                }
                other => other?,
            };
            let Some(&first) = buffer.first() else { return Ok(!self.raw.is_empty()) };
            let end = memchr::memchr3(b'\n', b'\r', 0, buffer);
            let length = end.unwrap_or(buffer.len());
            let ending = match buffer.get(length) {
                Some(b'\r') => Ending::CarriageReturn,
                Some(0) => Ending::ZeroBytes,
                Some(_) => Ending::Newline,
                None => Ending::NotYet,
            };

            let is_leftover = match self.ending {
                Ending::NotYet => true,
                Ending::CarriageReturn if first == b'\n' => true,
                _ => first == 0 && self.raw.is_empty(),
            };
            if is_leftover {
                let zeros = buffer[length..].iter().take_while(|&&byte| byte == 0).count();
                self.bytes.consume(length + zeros.max(end.is_some().into()));
                self.ending = ending;
                continue;
            }

            let room = MAX_LINE_BYTES + 1 - self.raw.len();
            self.raw.extend(&buffer[..length.min(room)]);
            self.bytes.consume(if length >= room { room } else { length + usize::from(end.is_some()) });
            self.ending = if length >= room {
                Ending::NotYet
            } else if end.is_some() {
                ending
            } else {
                Ending::Newline
            };
            if length >= room || end.is_some() {
                self.raw.extend((self.ending == Ending::ZeroBytes).then_some(0));
                self.follows_gap = std::mem::take(&mut self.is_after_gap);
                return Ok(true);
            }
        }
    }

    fn read_object(&mut self) -> io::Result<bool> {
        self.raw.clear();
        match objects::read(&mut self.bytes, &mut self.raw, self.limit) {
            Ok(breaks) => {
                self.number += (std::mem::replace(&mut self.joined, breaks.within) + breaks.before) as u64;
                Ok(!self.raw.is_empty())
            }
            Err(error) if self.is_port && is_gap(&error) => Ok(true),
            Err(error) => Err(error),
        }
    }
}
