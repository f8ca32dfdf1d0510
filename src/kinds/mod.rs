//! The kinds of rule. Each has its keys, its checks and its work in one file or folder.

pub(crate) mod aggregate;
mod audit;
mod claims;
mod copy;
mod delete;
mod derive;
mod expire;
mod log;
mod mirror;
mod push;
mod search;
mod send;
mod timestamps;
mod write;

use crate::rule::RuleKind;

pub(crate) static KINDS: &[RuleKind] = &[
    RuleKind::of::<timestamps::TimestampsSpec>(),
    RuleKind::of::<aggregate::CounterSpec>(),
    RuleKind::of::<aggregate::AggregateSpec>(),
    RuleKind::of::<derive::DeriveSpec>(),
    RuleKind::of::<mirror::MirrorSpec>(),
    RuleKind::of::<write::WriteSpec>(),
    RuleKind::of::<delete::DeleteSpec>(),
    RuleKind::of::<audit::AuditSpec>(),
    RuleKind::of::<copy::CopySpec>(),
    RuleKind::of::<send::SendSpec>(),
    RuleKind::of::<push::PushSpec>(),
    RuleKind::of::<search::SearchSpec>(),
    RuleKind::of::<claims::ClaimsSpec>(),
    RuleKind::of::<expire::ExpireSpec>(),
    RuleKind::of::<log::LogSpec>(),
];
