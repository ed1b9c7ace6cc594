//! Text as people save it: gzipped or not, in UTF-8, UTF-16 or Windows-1252.

use std::io::{self, Cursor, Read};

use anyhow::{Result, bail, ensure};
use encoding_rs::{UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

/// A source of bytes.
pub type Bytes = Box<dyn Read + Send>;

/// A whole text, of at most `limit` bytes.
pub fn decode_text(bytes: Vec<u8>, limit: usize) -> Result<String> {
    let mut decoded = Vec::new();
    to_ascii_compatible(Box::new(Cursor::new(bytes)))?.take(limit as u64 + 1).read_to_end(&mut decoded)?;
    ensure!(decoded.len() <= limit, "it holds more than {limit} bytes of text");
    let text = String::from_utf8(decoded)
        .unwrap_or_else(|e| WINDOWS_1252.decode_without_bom_handling(e.as_bytes()).0.into());
    Ok(text.trim_start_matches('\u{feff}').trim_end_matches('\x1a').replace("\r\n", "\n").replace('\r', "\n"))
}

/// Undoes gzip, if it was used.
#[doc(hidden)]
pub fn gunzipped(bytes: Bytes) -> io::Result<Bytes> {
    let (start, bytes) = peek(bytes)?;
    Ok(if start.starts_with(&[0x1f, 0x8b]) { Box::new(MultiGzDecoder::new(bytes)) } else { bytes })
}

/// Undoes gzip and UTF-16.
pub fn to_ascii_compatible(bytes: Bytes) -> Result<Bytes> {
    let (start, bytes) = peek(gunzipped(bytes)?)?;
    let encoding = match start[..] {
        [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
            bail!("it is a workbook or an archive; save it as CSV")
        }
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => bail!("it is UTF-32; save it as UTF-8"),
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => UTF_16LE,
        [0xfe, 0xff, ..] | [0, 1..=255] | [0, 1..=255, 0, ..] => UTF_16BE,
        _ => return Ok(bytes),
    };
    Ok(Box::new(DecodeReaderBytesBuilder::new().encoding(Some(encoding)).build(bytes)))
}

/// At least the first two bytes, and a reader that gives them again.
fn peek(mut bytes: Bytes) -> io::Result<(Vec<u8>, Bytes)> {
    let mut start = Vec::new();
    let mut buffer = [0; 4];
    while start.len() < 2 {
        match bytes.read(&mut buffer)? {
            0 => break,
            count => start.extend(&buffer[..count]),
        }
    }
    Ok((start.clone(), Box::new(Cursor::new(start).chain(bytes))))
}
