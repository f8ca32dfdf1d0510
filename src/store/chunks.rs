//! An event's body, stored in pieces since it can be far larger than a document.

use super::{Db, Write, bookkeeping};
use crate::Result;
use crate::event::DocPath;
use crate::value::Value;

const CHUNK_BYTES: usize = 900_000;

pub(crate) fn split(body: &[u8], path: impl Fn(usize) -> DocPath) -> impl Iterator<Item = Write> {
    body.chunks(CHUNK_BYTES).enumerate().map(move |(index, chunk)| {
        Write::set(path(index), bookkeeping::record([("data", Value::Bytes(chunk.to_vec()))]))
    })
}

pub(crate) fn count(body: &[u8]) -> usize {
    body.len().div_ceil(CHUNK_BYTES)
}

/// `None` if a piece is missing.
pub(crate) async fn join(db: &Db, paths: impl Iterator<Item = DocPath>) -> Result<Option<Vec<u8>>> {
    let mut body = Vec::new();
    for path in paths {
        let chunk = db.get(&path).await?;
        match chunk.as_ref().map(bookkeeping::open).transpose()?.and_then(|it| it.get("data")) {
            Some(Value::Bytes(data)) => body.extend(data),
            _ => return Ok(None),
        }
    }
    Ok(Some(body))
}
