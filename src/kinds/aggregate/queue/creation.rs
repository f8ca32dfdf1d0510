//! Whether a new member creates its missing target: only if that was not deleted after it joined.

use crate::Result;
use crate::kinds::aggregate::aggregation::GroupId;
use crate::kinds::aggregate::ledger::Group;
use crate::rule::Board;
use crate::store::{At, Db};

/// `is_missing` is false while the document is only assumed to exist.
pub(super) async fn is_due(
    db: &Db,
    board: &Board,
    id: &GroupId,
    group: &Group,
    is_missing: bool,
) -> Result<bool> {
    if !id.may_create() || !group.has_new_members() {
        return Ok(false);
    } else if !id.rule.target.names_an_entity() {
        return Ok(true);
    }
    let Some(joined) = group.joined.filter(|_| is_missing) else { return Ok(false) };
    let mut existed = group.existed;
    // A shard comes and goes with its target.
    if id.shard.is_some() {
        let paths = [id.target.clone(), id.rule.group(&id.target, None).path];
        let mut found = db.get_all(&paths, &At::Now).await?.items.into_iter();
        if found.next().flatten().is_some() {
            return Ok(true);
        }
        existed = found.next().flatten().as_ref().and_then(Group::existed);
    }
    if existed >= Some(joined) {
        return Ok(false);
    }
    match db.recall(std::slice::from_ref(&id.target), joined).await? {
        Some(then) => Ok(then == [None]),
        // Too long ago to tell, so it is decided as in a scan.
        None => Ok(existed.is_none() && board.only_rules_fill(db, &id.target).await?),
    }
}
