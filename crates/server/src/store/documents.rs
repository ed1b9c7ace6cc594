//! Documents, blobs, and the numbers in the table `meta`.

use std::fmt::Display;

use alpine_protocol::{Digest, internal::Task};
use anyhow::{Context, Result};
use serde::{Serialize, de::DeserializeOwned};

use super::{
    Session,
    rows::{Json, values},
};
use crate::internal::{
    lineage::{Alias, Restored},
    records::{
        Author, Beside, ComponentRecord, Delegation, Departure, Exclusions, Group, Guard, Publication,
        Release, Residue, TokenRecord,
        sums::{CollectionJob, HelperAccess, HelperNews, OfferPlace, PendingJob, SumKeys},
    },
};

/// Something that is stored whole, as JSON.
pub trait Document: Serialize + DeserializeOwned {
    /// Sets its keys apart from those of other documents.
    const KIND: &'static str;
}

macro_rules! kinds {
    ($($type:ty: $kind:literal,)+) => {$(
        impl Document for $type {
            const KIND: &'static str = $kind;
        }
    )+};
}

kinds! {
    Alias: "alias",
    Author: "author",
    Beside: "beside",
    CollectionJob: "collection",
    ComponentRecord: "component",
    Delegation: "delegation",
    Departure: "departure",
    Exclusions: "exclusions",
    Group: "group",
    Guard: "guard",
    HelperAccess: "helper",
    HelperNews: "helper-news",
    OfferPlace: "offer",
    PendingJob: "job",
    Publication: "publication",
    Release: "release",
    Residue: "residue",
    Restored: "restored",
    SumKeys: "sum-keys",
    Task: "task",
    TokenRecord: "token",
}

/// Pads a key so that numbers sort as text.
fn key(key: impl Display) -> String {
    format!("{key:>10}")
}

impl Session {
    /// Rises with every change.
    pub fn generation(&mut self) -> Result<u64> {
        self.meta("generation")
    }

    /// Raises the generation to `generation`.
    pub fn skip_generations(&mut self, generation: u64) -> Result<()> {
        self.raise_meta("generation", generation)?;
        self.reset_roster()
    }

    pub fn get<D: Document>(&mut self, id: impl Display) -> Result<Option<D>> {
        let sql = "SELECT body FROM documents WHERE kind = $1 AND key = $2";
        Ok(self.first(sql, &values![D::KIND, key(id)])?.map(|Json(document)| document))
    }

    /// Every document of a kind, in the order of their keys.
    pub fn all<D: Document>(&mut self) -> Result<Vec<D>> {
        self.list(None, u32::MAX)
    }

    /// Every document of a kind, with its key.
    pub fn keyed<D: Document>(&mut self) -> Result<Vec<(String, D)>> {
        let sql = "SELECT key, body FROM documents WHERE kind = $1";
        self.query_map(sql, &values![D::KIND], |(key, Json(found))| (key, found))
    }

    /// The document with the highest key.
    pub fn last<D: Document>(&mut self) -> Result<Option<D>> {
        Ok(self.list_back(None, 1)?.pop())
    }

    /// Up to `limit` documents of a kind, in the order of their keys, after the key `after`.
    pub fn list<D: Document>(&mut self, after: Option<&str>, limit: u32) -> Result<Vec<D>> {
        let key_column = self.bytewise("key");
        let sql = format!(
            "SELECT body FROM documents WHERE kind = $1 AND {key_column} > $2 ORDER BY {key_column} LIMIT $3"
        );
        self.query_map(&sql, &values![D::KIND, after.map(key).unwrap_or_default(), limit], |Json(found)| {
            found
        })
    }

    /// Up to `limit` documents of a kind, in falling order of their keys, before the key `before`.
    pub fn list_back<D: Document>(&mut self, before: Option<&str>, limit: u32) -> Result<Vec<D>> {
        let key_column = self.bytewise("key");
        let sql = format!(
            "SELECT body FROM documents WHERE kind = $1 AND {key_column} < $2 ORDER BY {key_column} DESC LIMIT $3"
        );
        self.query_map(&sql, &values![D::KIND, before.map_or("~".into(), key), limit], |Json(found)| found)
    }

    pub fn put<D: Document>(&mut self, id: impl Display, document: &D) -> Result<()> {
        let sql = "INSERT INTO documents VALUES ($1, $2, $3) ON CONFLICT (kind, key) DO UPDATE SET body = excluded.body";
        self.execute(sql, &values![D::KIND, key(id), serde_json::to_string(document)?])
    }

    /// Deletes a document. Returns whether there was one.
    pub fn remove<D: Document>(&mut self, id: impl Display) -> Result<bool> {
        let sql = "DELETE FROM documents WHERE kind = $1 AND key = $2 RETURNING key";
        Ok(self.first::<()>(sql, &values![D::KIND, key(id)])?.is_some())
    }

    /// Stores bytes under their digest.
    pub fn put_blob(&mut self, bytes: &[u8]) -> Result<Digest> {
        let digest = Digest::of(bytes);
        let sql = "INSERT INTO blobs VALUES ($1, $2) ON CONFLICT DO NOTHING";
        self.execute(sql, &values![digest.to_string(), bytes]).map(|()| digest)
    }

    /// Deletes the bytes with this digest, if there are any.
    pub fn remove_blob(&mut self, digest: Digest) -> Result<()> {
        self.execute("DELETE FROM blobs WHERE digest = $1", &values![digest.to_string()])
    }

    /// The bytes with this digest.
    pub fn blob(&mut self, digest: Digest) -> Result<Vec<u8>> {
        let bytes = self.first("SELECT bytes FROM blobs WHERE digest = $1", &values![digest.to_string()])?;
        bytes.with_context(|| format!("the store lacks the file {}", digest.short()))
    }

    pub(super) fn meta(&mut self, key: &str) -> Result<u64> {
        let value = self.first("SELECT value FROM meta WHERE key = $1", &values![key])?;
        value.with_context(|| format!("the database has no `{key}`"))
    }

    pub(super) fn raise_meta(&mut self, key: &str, value: u64) -> Result<()> {
        self.execute("UPDATE meta SET value = $1 WHERE key = $2 AND value < $1", &values![value, key])
    }

    /// A column of text, such that it compares the same way in both databases.
    pub(super) fn bytewise(&self, column: &str) -> String {
        if self.is_postgres() { format!("{column} COLLATE \"C\"") } else { column.into() }
    }
}
