//! Documents and blobs.

use alpine_protocol::Digest;
use anyhow::{Context, Result};
use serde::{Serialize, de::DeserializeOwned};

use super::sql::{Connection, values};

/// Something that is stored whole, as JSON.
pub trait Document: Serialize + DeserializeOwned {
    /// Sets its keys apart from those of other documents.
    const KIND: &'static str;
}

/// Access to a store's documents and roster. See [`Store::view`](super::Store::view).
pub struct Session<'a>(pub(super) &'a mut Connection);

/// Pads a key so that numbers sort as text.
fn key(key: impl std::fmt::Display) -> String {
    format!("{key:>10}")
}

impl Session<'_> {
    /// Rises with every change.
    pub fn generation(&mut self) -> Result<i64> {
        self.0
            .first("SELECT value FROM meta WHERE key = 'generation'", &[], |row| row.integer(0))?
            .context("the database has no generation")
    }

    /// Raises the generation to `generation`.
    pub fn skip_generations(&mut self, generation: i64) -> Result<()> {
        self.0.execute(
            "UPDATE meta SET value = $1 WHERE key = 'generation' AND value < $1",
            &values![generation],
        )
    }

    /// One document.
    pub fn get<D: Document>(&mut self, id: impl std::fmt::Display) -> Result<Option<D>> {
        self.0.first(
            "SELECT body FROM documents WHERE kind = $1 AND key = $2",
            &values![D::KIND, key(id)],
            |row| row.json(0),
        )
    }

    /// Up to `limit` documents of a kind, in the order of their keys, after the key `after`.
    pub fn list<D: Document>(&mut self, after: Option<&str>, limit: u32) -> Result<Vec<D>> {
        let sql = format!(
            "SELECT body FROM documents WHERE kind = $1 AND key {0} > $2 ORDER BY key {0} LIMIT $3",
            self.bytewise()
        );
        self.0.query(&sql, &values![D::KIND, after.map(key).unwrap_or_default(), limit], |row| row.json(0))
    }

    /// Up to `limit` documents of a kind, in falling order of their keys, before the key `before`.
    pub fn list_back<D: Document>(&mut self, before: Option<&str>, limit: u32) -> Result<Vec<D>> {
        let sql = format!(
            "SELECT body FROM documents WHERE kind = $1 AND key {0} < $2 ORDER BY key {0} DESC LIMIT $3",
            self.bytewise()
        );
        self.0.query(&sql, &values![D::KIND, before.map_or("~".into(), key), limit], |row| row.json(0))
    }

    /// Adds or replaces a document.
    pub fn put<D: Document>(&mut self, id: impl std::fmt::Display, document: &D) -> Result<()> {
        let sql = "INSERT INTO documents VALUES ($1, $2, $3) ON CONFLICT (kind, key) DO UPDATE SET body = excluded.body";
        self.0.execute(sql, &values![D::KIND, key(id), serde_json::to_string(document)?])
    }

    /// Deletes a document. Returns whether there was one.
    pub fn remove<D: Document>(&mut self, id: impl std::fmt::Display) -> Result<bool> {
        let sql = "DELETE FROM documents WHERE kind = $1 AND key = $2 RETURNING key";
        Ok(self.0.first(sql, &values![D::KIND, key(id)], |_| Ok(()))?.is_some())
    }

    /// Stores bytes under their digest.
    pub fn put_blob(&mut self, bytes: &[u8]) -> Result<Digest> {
        let digest = Digest::of(bytes);
        self.0
            .execute(
                "INSERT INTO blobs VALUES ($1, $2) ON CONFLICT DO NOTHING",
                &values![digest.to_string(), bytes],
            )
            .map(|()| digest)
    }

    /// Deletes the bytes with this digest, if there are any.
    pub fn remove_blob(&mut self, digest: Digest) -> Result<()> {
        self.0.execute("DELETE FROM blobs WHERE digest = $1", &values![digest.to_string()])
    }

    /// The bytes with this digest.
    pub fn blob(&mut self, digest: Digest) -> Result<Vec<u8>> {
        let bytes = self.0.first(
            "SELECT bytes FROM blobs WHERE digest = $1",
            &values![digest.to_string()],
            |row| Ok(row.bytes(0)?.into()),
        )?;
        bytes.with_context(|| format!("the store lacks the file {}", digest.short()))
    }

    /// Makes text compare the same way in both databases.
    pub(super) fn bytewise(&self) -> &'static str {
        if self.0.is_postgres() { "COLLATE \"C\"" } else { "" }
    }
}
