//! A component file: WebAssembly code, packed assets, and a signature.
//!
//! Assets and the signature are custom sections, so the file stays a valid component. Signatures
//! are in wasmsign2's format.
//!
//! The sections are `alpine:asset:1/NAME`, `alpine:signer:1` and `signature`. So packing needs no compiler, and files
//! that differ only in their models share their compiled code.

use std::collections::BTreeMap;

use wasm_encoder::{CustomSection, Encode};
use wasmparser::{BinaryReader, Parser};

use crate::{Error, PublicKey, Result, SecretKey, require};

/// The most bytes in a component file.
pub const MAX_BYTES: usize = 64 << 20;
const MAX_ASSETS: usize = 256;
const MAX_SECTIONS: usize = 100_000;
const MAX_SIGNATURE_BYTES: usize = 1024;

const HEADER_BYTES: usize = 8;
const CUSTOM_SECTION: u8 = 0;
const ASSET_PREFIX: &str = "alpine:asset:1/";
const SIGNATURE: &str = "signature";
/// Names the signing key, which wasmsign2's own section does not. The signature covers it.
const SIGNER: &str = "alpine:signer:1";

/// A parsed component file.
pub struct Parts<'a> {
    /// The header and every section that is not an asset or part of the signature.
    code: Vec<&'a [u8]>,
    /// The packed files, by name.
    pub assets: BTreeMap<&'a str, &'a [u8]>,
    signer: Option<PublicKey>,
    signed: bool,
    whole: &'a [u8],
}

impl<'a> Parts<'a> {
    /// Splits a file into its top-level sections. The code is not validated.
    pub fn parse(bytes: &'a [u8]) -> Result<Self> {
        Self::split(bytes, true)
    }

    /// Like [`Self::parse`], but takes the file for unsigned, whatever state its signature is in.
    pub fn parse_unsigned(bytes: &'a [u8]) -> Result<Self> {
        Self::split(bytes, false)
    }

    fn split(bytes: &'a [u8], with_signature: bool) -> Result<Self> {
        crate::check_size("the component", bytes.len(), MAX_BYTES)?;
        require!(
            !Parser::is_core_wasm(bytes),
            "it is a core WebAssembly module, not a component; wrap it with `alpine-kit build` or `wasm-tools component new`"
        );
        require!(
            Parser::is_component(bytes),
            "it is not a WebAssembly component; build one with `alpine-kit build`"
        );
        let mut parts = Self {
            code: vec![&bytes[..HEADER_BYTES]],
            assets: BTreeMap::new(),
            signer: None,
            signed: false,
            whole: bytes,
        };
        let mut reader = BinaryReader::new(&bytes[HEADER_BYTES..], 0);
        while !reader.eof() {
            let start = HEADER_BYTES + reader.current_position();
            let truncated = |_| {
                Error::Invalid(format!("it is truncated or damaged at byte {start}; copy or build it again"))
            };
            let (name, payload) = read_section(&mut reader).map_err(truncated)?;
            if let Some(asset) = name.strip_prefix(ASSET_PREFIX) {
                require!(parts.assets.insert(asset, payload).is_none(), "it holds the asset {asset:?} twice");
                require!(parts.assets.len() <= MAX_ASSETS, "it holds more than {MAX_ASSETS} assets");
            } else if !with_signature && [SIGNATURE, SIGNER].contains(&name) {
                continue;
            } else if name == SIGNATURE {
                crate::check_size("the signature", payload.len(), MAX_SIGNATURE_BYTES)?;
                let damaged = |_| Error::Invalid("its signature is damaged; sign it again".into());
                skip_signatures(BinaryReader::new(payload, 0)).map_err(damaged)?;
                parts.signed = true;
            } else if name == SIGNER {
                parts.signer = ed25519_compact::PublicKey::from_slice(payload).ok().map(PublicKey);
            } else {
                parts.code.push(&bytes[start..HEADER_BYTES + reader.current_position()]);
                require!(parts.code.len() <= MAX_SECTIONS, "it has more than {MAX_SECTIONS} sections");
            }
        }
        Ok(parts)
    }

    /// The component without assets or signature. Files that differ only in those share compiled code.
    pub fn code(&self) -> Vec<u8> {
        self.code.concat()
    }

    /// The file with its current `assets`, unsigned.
    pub fn assemble(&self) -> Vec<u8> {
        let mut bytes = self.code();
        for (name, data) in &self.assets {
            append_custom(&mut bytes, &format!("{ASSET_PREFIX}{name}"), data);
        }
        bytes
    }

    /// The file with a signature by `key`, in place of any earlier one.
    pub fn sign(&self, key: &SecretKey) -> Result<Vec<u8>> {
        let mut unsigned = self.assemble();
        append_custom(&mut unsigned, SIGNER, &*key.public().0);
        let mut signed = Vec::new();
        wasmsign2::Module::deserialize(&mut unsigned.as_slice())
            .and_then(|module| wasmsign2::SecretKey { sk: key.0.clone() }.sign(module, None))
            .and_then(|module| module.serialize(&mut signed))
            .map_err(|e| Error::Invalid(format!("it cannot be signed: {e}")))?;
        Ok(signed)
    }

    /// The one of `trusted` that signed the file.
    pub fn verify(&self, trusted: &[PublicKey]) -> Result<PublicKey> {
        if !self.signed {
            return Err(Error::Unsigned);
        }
        match (trusted.iter().find(|key| self.is_signed_by(key)), self.signer()) {
            (Some(key), _) => Ok(*key),
            (None, Some(signer)) => Err(Error::Untrusted(signer)),
            (None, None) => Err(Error::BadSignature),
        }
    }

    /// The key that the file names, if that key's signature holds. It says nothing of trust.
    pub fn signer(&self) -> Option<PublicKey> {
        self.signer.filter(|key| self.is_signed_by(key))
    }

    fn is_signed_by(&self, key: &PublicKey) -> bool {
        wasmsign2::PublicKey { pk: key.0, key_id: None }.verify(&mut { self.whole }, None).is_ok()
    }
}

/// `component` with `assets` added or replaced, and without its signature.
pub fn pack<'a>(
    component: &'a [u8],
    assets: impl IntoIterator<Item = (&'a str, &'a [u8])>,
) -> Result<Vec<u8>> {
    let mut parts = Parts::parse_unsigned(component)?;
    parts.assets.extend(assets);
    let packed = parts.assemble();
    Parts::parse(&packed)?;
    Ok(packed)
}

/// Two numbers as an asset: little-endian `f64`s, which a component reads without a parser.
pub fn pair_asset(first: f64, second: f64) -> Vec<u8> {
    [first.to_le_bytes(), second.to_le_bytes()].concat()
}

/// A custom section's name and payload; any other section has the empty name.
fn read_section<'a>(reader: &mut BinaryReader<'a>) -> wasmparser::Result<(&'a str, &'a [u8])> {
    let id = reader.read_u8()?;
    let mut body = reader.read_reader()?;
    let name = if id == CUSTOM_SECTION { body.read_string()? } else { "" };
    Ok((name, body.read_bytes(body.bytes_remaining())?))
}

/// Follows every length in a signature section. wasmsign2 allocates what one declares, up to 4 GiB,
/// before it looks whether that much follows.
fn skip_signatures(mut section: BinaryReader<'_>) -> wasmparser::Result<()> {
    let _version_content_and_hash = section.read_bytes(3)?;
    for _ in 0..section.read_var_u32()? {
        let mut set = section.read_reader()?;
        for _ in 0..set.read_var_u32()? {
            let _hash = set.read_bytes(32)?;
        }
        for _ in 0..set.read_var_u32()? {
            let mut entry = set.read_reader()?;
            let _key = entry.read_reader()?;
            let _algorithm = entry.read_u8()?;
            let _signature = entry.read_reader()?;
        }
    }
    Ok(())
}

fn append_custom(bytes: &mut Vec<u8>, name: &str, data: &[u8]) {
    bytes.push(CUSTOM_SECTION);
    CustomSection { name: name.into(), data: data.into() }.encode(bytes);
}

#[cfg(test)]
mod tests {
    use super::*;

    const EMPTY: &[u8] = b"\0asm\x0d\0\x01\0";

    #[test]
    fn signing_keeps_code_and_assets() {
        let key = SecretKey::generate();
        let packed = pack(EMPTY, [("model", &b"weights"[..])]).unwrap();
        assert_eq!(Parts::parse(&packed).unwrap().verify(&[key.public()]), Err(Error::Unsigned));

        let signed = Parts::parse(&packed).unwrap().sign(&key).unwrap();
        let parts = Parts::parse(&signed).unwrap();
        assert_eq!((parts.code().as_slice(), parts.assets["model"]), (EMPTY, &b"weights"[..]));
        assert_eq!(parts.verify(&[key.public()]), Ok(key.public()));
        assert_eq!(parts.verify(&[SecretKey::generate().public()]), Err(Error::Untrusted(key.public())));
    }

    #[test]
    fn a_signature_that_declares_more_than_it_holds_is_refused_unread() {
        let huge = [0xff, 0xff, 0xff, 0xff, 0x0f];
        for nesting in [&[][..], &[7, 0, 1], &[8, 0, 1, 5], &[10, 0, 1, 7, 0, 1]] {
            let mut bytes = EMPTY.to_vec();
            append_custom(&mut bytes, SIGNATURE, &[&[1, 1, 1, 1], nesting, &huge].concat());
            let refusal = Parts::parse(&bytes).err().unwrap().to_string();
            assert!(refusal.contains("its signature is damaged"), "{refusal}");

            let key = SecretKey::generate();
            let signed = Parts::parse_unsigned(&bytes).unwrap().sign(&key).unwrap();
            assert_eq!(Parts::parse(&signed).unwrap().verify(&[key.public()]), Ok(key.public()));
        }
    }

    #[test]
    fn a_changed_or_added_asset_breaks_the_signature() {
        let key = SecretKey::generate();
        let packed = pack(EMPTY, [("model", &b"weights"[..])]).unwrap();
        let signed = Parts::parse(&packed).unwrap().sign(&key).unwrap();
        let mut changed = signed.clone();
        changed[signed.windows(7).position(|window| window == b"weights").unwrap()] ^= 1;
        let mut extended = signed;
        append_custom(&mut extended, "alpine:asset:1/extra", b"x");
        for bytes in [changed, extended] {
            assert_eq!(Parts::parse(&bytes).unwrap().verify(&[key.public()]), Err(Error::BadSignature));
        }
    }
}
