//! Finding the next `min` or `max` when its holder has left.

use futures::TryStreamExt;

use super::fold::Fold;
use crate::Result;
use crate::kinds::aggregate::aggregation::{GroupId, MEMBERS};
use crate::kinds::aggregate::ledger::Member;
use crate::store::{At, Db, Direction, Query};
use crate::value::{FieldPath, Value};

/// An index holds the first 1,500 bytes of a value, its own framing included.
const SURELY_INDEXED: usize = 1400;

/// The group's guard keeps the answer true until the commit.
pub(super) async fn recover(
    db: &Db,
    id: &GroupId,
    fold: &mut Fold<'_>,
    index: usize,
    direction: Direction,
) -> Result {
    // Enough to get past every member that this batch rewrites.
    let mut limit = u32::try_from(fold.changed.len() + 1).unwrap_or(u32::MAX);
    let untouched = loop {
        // No cursor, since one would be cut short as the values are.
        let query = Query {
            order: vec![(FieldPath::of([Member::value_field(index)]), direction)],
            limit: Some(limit),
            ..Query::collection(&format!("{}/{MEMBERS}", id.path))
        };
        let mut rows = db.rows(&query, &At::Now).await?.documents;
        let (mut best, mut read, mut settled) = (None::<Value>, 0, false);
        while let Some(document) = rows.try_next().await? {
            read += 1;
            let member = Member::read(&id.rule, Some(&document))?;
            let member = member.filter(|member| !fold.changed.contains_key(&member.source));
            let Some(value) = member.and_then(|member| member.values?.get(index).cloned()) else {
                continue;
            };
            let leader = best.get_or_insert_with(|| value.clone());
            settled |= !may_tie(leader, &value);
            if direction.apply(value.order(leader)).is_lt() {
                *leader = value;
            }
        }
        if settled || read < limit {
            break best;
        }
        limit = limit.saturating_mul(8);
    };
    let changed = fold.changed.values().filter_map(|member| member.values.as_ref()?.get(index));
    fold.group.totals.recover(index, changed.chain(&untouched));
    Ok(())
}

/// Whether an index may be unable to tell the two apart, and so list them in any order.
fn may_tie(a: &Value, b: &Value) -> bool {
    let same_start = |a: &[u8], b: &[u8]| a.iter().zip(b).take(SURELY_INDEXED).all(|(a, b)| a == b);
    a.size().min(b.size()) > SURELY_INDEXED
        && match (a, b) {
            (Value::String(a), Value::String(b)) => same_start(a.as_bytes(), b.as_bytes()),
            (Value::Bytes(a), Value::Bytes(b)) => same_start(a, b),
            _ => a.type_rank() == b.type_rank(),
        }
}
