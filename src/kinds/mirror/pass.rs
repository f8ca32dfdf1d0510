//! One look at a source and all its targets as they are, and the commit that puts them right.

use std::collections::{BTreeMap, BTreeSet};

use super::Mirror;
use super::projection::View;
use super::register::{Register, SourceEntry, TargetEntry};
use super::target::Target;
use crate::event::{DocPath, Document};
use crate::rule::follow::Survey;
use crate::rule::{Claim, Warnings};
use crate::store::{Guard, MAX_COMMIT_BYTES, Op, Write};
use crate::value::Timestamp;
use crate::{Error, Result};

const MAX_TARGETS: usize = 1000;
/// How many sources can wait for one target.
const MAX_RIVALS: usize = 100;
/// Each may take 1 MiB.
const TARGETS_PER_READ: usize = 50;

/// A source as it is now.
struct Source {
    updated: Option<Timestamp>,
    view: View,
    entry: Option<Document>,
}

pub(super) struct Pass<'a> {
    rule: &'a Mirror,
    survey: &'a Survey<'a>,
    register: Register,
    subject: &'a DocPath,
    warnings: &'a Warnings,
    /// The subject, and each rival that was looked at.
    sources: BTreeMap<DocPath, Source>,
    plan: Plan,
}

#[derive(Default)]
pub(super) struct Plan {
    /// Each write to a target, with that as it was read.
    pub targets: Vec<(Write, Option<Document>)>,
    pub entries: Vec<Write>,
    /// The subject's update time.
    pub updated: Option<Timestamp>,
    /// Whether targets are left for another commit.
    pub is_partial: bool,
}

impl<'a> Pass<'a> {
    pub(super) async fn plan(
        rule: &'a Mirror,
        survey: &'a Survey<'a>,
        subject: &'a DocPath,
        warnings: &'a Warnings,
    ) -> Result<Plan> {
        let register = Register::of(survey.site.route.filing.name());
        let (sources, plan) = Default::default();
        let mut pass = Self { rule, survey, register, subject, warnings, sources, plan };
        let checked_at = pass.load(subject).await?;
        let own = &pass.sources[subject];
        if own.view.targets.len() > MAX_TARGETS {
            return Err(Error::park(format!("`{subject}` names more than 1,000 targets")));
        }
        let known: BTreeSet<_> = SourceEntry::read(own.entry.as_ref())?.targets().collect();
        let all: BTreeSet<_> = known.iter().chain(&own.view.targets).cloned().collect();
        let mut listed = known.clone();
        'commit: for some in Vec::from_iter(all).chunks(TARGETS_PER_READ) {
            let paths = some.iter().flat_map(|it| [it.clone(), pass.register.target(it)]);
            let found = survey.site.db().get_all(&Vec::from_iter(paths), &survey.at()).await?.items;
            for (path, [now, entry]) in some.iter().zip(found.as_chunks().0) {
                // `verify` commits nothing, and has to see all.
                if survey.may_write && pass.plan.size() > MAX_COMMIT_BYTES / 2 {
                    pass.plan.is_partial = true;
                    break 'commit;
                }
                match pass.decide(path, now.as_ref(), entry.as_ref(), checked_at).await? {
                    true => listed.insert(path.clone()),
                    false => listed.remove(path),
                };
            }
        }
        pass.finish(listed != known, listed, checked_at)
    }

    /// Reads the entry with the source, and so before any read of the rule's.
    async fn load(&mut self, path: &DocPath) -> Result<Timestamp> {
        let Survey { site, .. } = *self.survey;
        let paths = [path.clone(), self.register.source(path)];
        let mut found = site.db().get_all(&paths, &self.survey.at()).await?;
        let (entry, document) = (found.items.pop().flatten(), found.items.pop().flatten());
        let mut view = View::default();
        if let Some((document, params)) = document.as_ref().zip(site.route.source.captures(path)) {
            // What fails on a rival is for its own event to report.
            let unheard = &Warnings::default();
            let warnings = if path == self.subject { self.warnings } else { unheard };
            let (scope, Mirror { reads, projection, .. }) =
                (site.scope(document, &params, warnings), self.rule);
            view = reads.resolve(site, scope, self.survey.as_of, |it| projection.view(it)).await?;
        }
        let updated = document.map(|document| document.update_time);
        self.sources.insert(path.clone(), Source { updated, view, entry });
        Ok(found.time)
    }

    /// The first of `sources` that names the target.
    async fn owner(&mut self, sources: &[String], target: &DocPath) -> Result<Option<DocPath>> {
        for path in sources.iter().filter_map(|path| DocPath::parse(path).ok()) {
            if !self.sources.contains_key(&path) {
                self.load(&path).await?;
            }
            if self.sources[&path].view.targets.contains(target) {
                return Ok(Some(path));
            }
        }
        Ok(None)
    }

    /// Plans the writes for one target, and says whether its entry then lists the subject.
    async fn decide(
        &mut self,
        path: &DocPath,
        now: Option<&Document>,
        stored: Option<&Document>,
        checked_at: Timestamp,
    ) -> Result<bool> {
        let (old, subject) = (TargetEntry::read(stored)?, self.subject.to_string());
        let is_named = self.sources[self.subject].view.targets.contains(path);
        let mut new = old.clone();
        new.sources.retain(|source| is_named || *source != subject);
        if is_named && !new.sources.contains(&subject) {
            new.sources.push(subject.clone());
        }
        let owner = self.owner(&new.sources, path).await?;
        let shown = old.shown.as_ref().filter(|it| it.created == now.map(|now| now.create_time));
        let target = Target { path, now, shown, kept: self.kept(path) };
        let write = match &owner {
            None => {
                new.shown = None;
                target.withdraw().inspect(|write| self.tell_of_rest(write))
            }
            Some(owner) => {
                let is_heir = old.sources.first().is_none_or(|first| first != owner.as_str());
                new.sources.sort_by_key(|source| source != owner.as_str());
                if is_named && owner != self.subject {
                    self.warnings.add(format!("`{path}` is taken by `{owner}`, which came first"));
                }
                if now.is_none() && !is_heir && self.is_deleted_since(path, &old).await? {
                    None
                } else {
                    let (write, shown) = target.show(&self.sources[owner].view, is_heir);
                    if now.is_some() && target.shown.is_none() && write.is_some() {
                        self.warnings.add(format!(
                            "`{path}` was there already, and now has the rule's fields"
                        ));
                    }
                    new.shown = Some(shown);
                    write
                }
            }
        };
        new.sources.truncate(MAX_RIVALS);
        let is_listed = new.sources.contains(&subject);
        if is_named && !is_listed {
            self.warnings
                .add(format!("too many wait for `{path}`; only `backfill` lets this one have it"));
        }
        if new != old {
            let entry = TargetEntry { checked_at, ..new }.write(self.register.target(path), stored);
            self.plan.entries.push(entry?);
        }
        self.plan.targets.extend(write.map(|write| (write, now.cloned())));
        Ok(is_listed)
    }

    fn tell_of_rest(&self, write: &Write) {
        if write.op != Op::Delete {
            self.warnings.add(format!(
                "`{}` was there before the rule wrote to it, so only the rule's fields are removed",
                write.path
            ));
        }
    }

    /// What the other rules of any revision or service keep there.
    fn kept(&self, target: &DocPath) -> Vec<&'a Claim> {
        let Survey { site, board, .. } = self.survey;
        let beside =
            site.rules.routes.iter().filter(|other| {
                other.database == site.route.database && other.name != site.route.name
            });
        let all = beside.flat_map(|other| &other.outline.claims);
        let all = all.chain(board.kept_by_others(site.route.id(), target));
        all.filter(|claim| claim.how.is_kept() && claim.place.contains(target)).collect()
    }

    /// Whether someone has deleted the target after the change at hand, which must not undo that.
    async fn is_deleted_since(&self, target: &DocPath, entry: &TargetEntry) -> Result<bool> {
        let cause = self.survey.cause.filter(|cx| !cx.is_sample()).map(|cx| cx.change.time());
        let Some((time, shown)) = cause.zip(entry.shown.as_ref()) else { return Ok(false) };
        let recall = self.survey.site.db().recall(std::slice::from_ref(target), time);
        let is_deleted = shown.created >= Some(time)
            || recall.await?.is_none_or(|then| then.iter().any(Option::is_some));
        if is_deleted {
            self.warnings
                .add(format!("`{target}` has been deleted since this change, and is left so"));
        }
        Ok(is_deleted)
    }

    fn finish(
        mut self,
        has_moved: bool,
        listed: BTreeSet<DocPath>,
        checked_at: Timestamp,
    ) -> Result<Plan> {
        let is_idle = self.plan.targets.is_empty() && self.plan.entries.is_empty() && !has_moved;
        for (path, Source { updated, entry, .. }) in self.sources {
            let at = self.register.source(&path);
            let write = match entry {
                _ if path == *self.subject => {
                    self.plan.updated = updated;
                    let targets = listed.iter().map(ToString::to_string).collect();
                    let own = SourceEntry { source: path.to_string(), targets, checked_at };
                    // A scan has no newer state to announce than events have.
                    (!is_idle || self.survey.cause.is_some()).then(|| own.write(at, entry.as_ref()))
                }
                _ if is_idle => None,
                // A rival's stays as it is, and fails the commit if that has moved on.
                Some(entry) => {
                    let guard = Guard::UpdatedAt(entry.update_time);
                    Some(Ok(Write::set(at, entry.fields).only_if(guard)))
                }
                None => Some(Ok(Write::delete(at).only_if(Guard::Missing))),
            };
            self.plan.entries.extend(write.transpose()?);
        }
        Ok(self.plan)
    }
}

impl Plan {
    fn size(&self) -> usize {
        self.targets.iter().map(|(write, _)| write).chain(&self.entries).map(Write::size).sum()
    }
}
