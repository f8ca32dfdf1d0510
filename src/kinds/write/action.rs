//! What a write rule does to one field.

use crate::expr::{Expr, Scope, Syntax, Vocabulary};
use crate::rule::How;
use crate::store::Edit;
use crate::value::Value;

pub(super) enum Action {
    Set(Expr),
    Delete,
    ServerTimestamp,
    Increment(Expr),
    ArrayUnion(Vec<Expr>),
    ArrayRemove(Vec<Expr>),
}

impl Action {
    pub(super) fn parse(text: &str, vocabulary: &Vocabulary) -> Result<Self, String> {
        let syntax = Syntax::parse(text)?;
        let (name, args) = syntax.call().unwrap_or_default();
        let each = || args.iter().map(|arg| arg.compile(vocabulary)).collect::<Result<_, _>>();
        match (name, &args[..]) {
            ("deleteField", []) => Ok(Self::Delete),
            ("serverTimestamp", []) => Ok(Self::ServerTimestamp),
            ("increment", [by]) => by.compile(vocabulary).map(Self::Increment),
            ("arrayUnion", [_, ..]) => each().map(Self::ArrayUnion),
            ("arrayRemove", [_, ..]) => each().map(Self::ArrayRemove),
            ("deleteField" | "serverTimestamp", _) => Err(format!("`{name}()` takes no argument")),
            ("increment", _) => Err("`increment` takes one number, as in `increment(1)`".into()),
            ("arrayUnion" | "arrayRemove", _) => Err(format!("`{name}` takes one or more items")),
            _ => syntax.compile(vocabulary).map(Self::Set),
        }
    }

    pub(super) fn edit(&self, scope: &Scope) -> Result<Edit, String> {
        let each = || self.exprs().iter().map(|expr| expr.eval(scope)).collect::<Result<_, _>>();
        match self {
            Self::Set(expr) => expr.eval(scope).map(Edit::Set),
            Self::Delete => Ok(Edit::Delete),
            Self::ServerTimestamp => Ok(Edit::ServerTimestamp),
            Self::Increment(by) => match by.eval(scope)? {
                by @ (Value::Integer(_) | Value::Double(_)) => Ok(Edit::Increment(by)),
                other => Err(format!("`increment` takes a number, not {}", other.type_name())),
            },
            Self::ArrayUnion(_) => each().map(Edit::ArrayUnion),
            Self::ArrayRemove(_) => each().map(Edit::ArrayRemove),
        }
    }

    pub(super) fn exprs(&self) -> &[Expr] {
        match self {
            Self::Set(expr) | Self::Increment(expr) => std::slice::from_ref(expr),
            Self::ArrayUnion(exprs) | Self::ArrayRemove(exprs) => exprs,
            Self::Delete | Self::ServerTimestamp => &[],
        }
    }

    /// Whether a late change could overwrite what a newer one wrote.
    pub(super) fn varies(&self) -> bool {
        matches!(self, Self::Set(expr) if expr.varies())
    }

    pub(super) fn how(&self) -> How {
        match self {
            Self::Set(_) | Self::Delete | Self::ServerTimestamp => How::Set,
            Self::Increment(_) => How::Increment,
            Self::ArrayUnion(_) => How::Union,
            Self::ArrayRemove(_) => How::Remove,
        }
    }

    /// Whether it changes the field every time, even when the document has not changed.
    pub(super) fn is_restless(&self) -> bool {
        matches!(self, Self::ServerTimestamp | Self::Increment(_))
            || self.exprs().iter().any(|expr| expr.reads_event(&["id", "key", "time"]))
    }

    pub(super) fn constant(&self) -> Option<Value> {
        match self {
            Self::Set(expr) => expr.constant(),
            _ => None,
        }
    }
}
