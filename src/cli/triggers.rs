//! `triggers`

use serde_json::json;

use super::output::{self, Format, line};
use super::{Context, Ended};
use crate::config::{self, Trigger, triggers};
use crate::event::BOOKKEEPING;
use crate::rule::Role;
use crate::store::bookkeeping::EXPIRE_AT;

pub(super) fn run(context: Context, format: Format) -> Ended {
    let rules = context.rules()?;
    let triggers = triggers(&rules);
    let warning = |Trigger { document, .. }: &Trigger| {
        format!(
            "`{document}` also fires on `{BOOKKEEPING}`; those events do nothing, but each is a billed \
             invocation, so name the top-level collections if you can"
        )
    };
    let warnings: Vec<_> =
        triggers.iter().filter(|trigger| trigger.reaches_bookkeeping).map(warning).collect();
    if format.json {
        let field = |(collection, field)| json!({"collectionGroup": collection, "field": field});
        return output::json(&json!({
            "triggers": triggers,
            "databases": rules.databases(),
            "ttl": Vec::from_iter(config::expiring().into_iter().map(|collection| field((collection, EXPIRE_AT)))),
            "indexExemptions": Vec::from_iter(config::unindexed().into_iter().map(field)),
            "sweep": rules.routes.iter().any(|route| route.requires.sweep),
            "claims": rules.needs(Role::UpdateUsers),
            "warnings": warnings,
        }));
    }
    for Trigger { database, event_type, document, rules, .. } in &triggers {
        line(format!("{database}  {event_type}  {document}  for {}", rules.join(", ")));
    }
    warnings.iter().for_each(output::warning);
    Ok(())
}
