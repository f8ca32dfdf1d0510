//! The record of which change a write rule's target shows, so that a late one cannot undo it.

use crate::engine::Cx;
use crate::event::{DocPath, Document, Version};
use crate::store::{Guard, Write};
use crate::value::Value;
use crate::{Result, bookkeeping, hash};

pub(super) fn path(cx: &Cx, target: &DocPath) -> DocPath {
    bookkeeping::mark_path(&cx.site.route.name, &format!("latest-{}", hash::id([target.as_str()])))
}

/// Replaces the mark that was read with one for this change.
pub(super) fn write(cx: &Cx, target: &DocPath, read: Option<&Document>) -> Write {
    let Version { time, rank } = cx.change.version();
    let fields = bookkeeping::record([
        ("document", cx.change.path().as_str().into()),
        ("time", time.into()),
        ("rank", rank.into()),
        ("changedAt", cx.change.time().into()),
    ]);
    Write::set(path(cx, target), bookkeeping::expiring(fields, cx.db().now()))
        .only_if(Guard::unchanged(read))
}

/// Changes to one source are ordered by version, and those to different ones by time.
pub(super) fn is_newer(mark: Option<&Document>, cx: &Cx) -> Result<bool> {
    let Some(fields) = mark.map(bookkeeping::open).transpose()? else { return Ok(false) };
    let time = |key| fields.get(key).and_then(Value::as_timestamp);
    let (source, version) = (cx.change.path().as_str(), cx.change.version());
    Ok(match fields.get("document").and_then(Value::as_str) {
        Some(same) if same == source => {
            time("time").zip(fields.get("rank").and_then(Value::as_integer))
                > Some((version.time, version.rank))
        }
        other => time("changedAt").zip(other) > Some((cx.change.time(), source)),
    })
}
