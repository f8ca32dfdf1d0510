//! `[copy.NAME]`: on create, a copy of a collection of any size.

use schemars::JsonSchema;
use serde::Deserialize;

use crate::event::DocPath;
use crate::expr::Template;
use crate::route::Selection;
use crate::rule::once::{Act, Change, Inputs, Occasion, On};
use crate::rule::{Compiler, Creates, Cx, Effect, Outcome, Plan, Report, Rule, Spec, duplicate};
use crate::store::bookkeeping::{self, POSITION};
use crate::store::{At, Conflicts, Guard, Op, Query, Scan, StoreError, Write};
use crate::value::Value;
use crate::{Error, Result};

const PAGE_DOCUMENTS: u32 = 400;

/// Copies a collection when a document is created.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(extend("required" = ["from", "to"]))]
pub(super) struct CopySpec {
    /// The collection to copy, such as "templates".
    from: String,
    /// The collection to copy into, such as "users/{uid}/items".
    to: String,
    /// A condition on the new document.
    when: Option<String>,
}

impl Spec for CopySpec {
    const KIND: &str = "copy";
    const SEES_CHANGE: bool = true;

    fn compile(self, compiler: &mut Compiler) -> Option<Box<dyn Rule>> {
        let occasion =
            Occasion::compile(compiler, Some(On::One(Change::Created)), self.when.as_deref());
        let from = compiler.parse("from", |names| Template::collection(&self.from, names));
        let to = compiler.parse("to", |names| Template::collection(&self.to, names));
        Some(occasion.then(Copy { from: from?, to: to? }))
    }
}

struct Copy {
    from: Template,
    to: Template,
}

/// Each page commits with the dedup document, which holds the position. So a copy resumes
/// where it stopped, and no page is copied twice, even if the user has deleted from it.
async fn copy(cx: &Cx<'_>, from: String, to: String) -> Result<Report> {
    let db = cx.db();
    let paths = [cx.dedup_path(), cx.change.path().clone()];
    let (mut applied, mut page_size, mut conflicts) = (false, PAGE_DOCUMENTS, Conflicts::default());
    loop {
        let mut found = db.get_all(&paths, &At::Now).await?.items.into_iter();
        let (progress, source) = (found.next().flatten(), found.next().flatten());
        let after = match progress.as_ref().map(bookkeeping::open).transpose()? {
            None => None,
            Some(fields) => match fields.get(POSITION).and_then(Value::as_str) {
                Some(path) => DocPath::parse(path).ok(),
                None if applied => return Ok(Outcome::Applied.because(to)),
                None => return Ok(duplicate()),
            },
        };
        let is_gone = match source {
            None => cx.replay || !cx.is_sample(),
            Some(now) => !cx.is_sample() && now.create_time != cx.change.document().create_time,
        };
        if is_gone {
            return Ok(Outcome::Stale.because("the document has been deleted since"));
        }
        let mut scan = Scan::new(Query::collection(&from)).page_size(page_size).after(after);
        let originals = scan.next(db, &At::Now).await?.map(|page| page.items).unwrap_or_default();

        let mut mark = cx.dedup().only_if(Guard::unchanged(progress.as_ref()));
        if let (Op::Set(fields), Some(last), false) =
            (&mut mark.op, originals.last(), scan.is_done())
        {
            fields.insert(POSITION.into(), last.path.as_str().into());
        }
        let paths = originals
            .iter()
            .map(|original| DocPath::parse(&format!("{to}/{}", original.path.id())));
        let paths = paths.collect::<Result<Vec<_>, _>>().map_err(Error::park)?;
        let existing = db.get_all(&paths, &At::Now).await?.items;
        let absent = paths
            .into_iter()
            .zip(originals)
            .zip(existing)
            .filter(|(_, existing)| existing.is_none());
        let copies = absent
            .map(|((path, original), _)| Write::set(path, original.fields).only_if(Guard::Missing));
        let writes = cx.chained([mark].into_iter().chain(copies).collect()).await?;
        match db.commit(writes).await {
            Ok(()) if scan.is_done() => return Ok(Outcome::Applied.because(to)),
            Ok(()) => applied = true,
            Err(error) if error.is_conflict() => conflicts.wait().await?,
            // Index entries count towards the size of a commit, and only Firestore knows them.
            Err(StoreError::Invalid(_)) if page_size > 1 => page_size /= 2,
            Err(error) => return Err(error.into()),
        }
    }
}

impl Act for Copy {
    fn effect(&self, _: &Selection) -> Option<Effect> {
        let place = Selection::only(self.to.pattern().with_any_id());
        Some(Effect { place: Some(place), creates: Creates::Always, ..Effect::default() })
    }

    fn inputs(&self) -> Inputs<'_> {
        Inputs { exprs: self.from.exprs().chain(self.to.exprs()).collect(), ..Inputs::default() }
    }

    fn plan<'a>(&'a self, cx: &'a Cx<'a>) -> Plan<'a> {
        let path = |key, template: &Template| {
            cx.warnings.check(key, template.one_collection(&cx.scope())).flatten()
        };
        match path("from", &self.from).zip(path("to", &self.to)) {
            Some((from, to)) => Plan::run(copy(cx, from, to)),
            None => Plan::Done(
                Outcome::Skipped.because("`from` or `to` names nothing for this document"),
            ),
        }
    }
}
