//! From text to a syntax tree, with hints for what people write in other languages.

use cel::common::ast::{Expr as Node, IdedExpr, operators as op};

use super::rewrite::tree::{children, function};
use super::{Syntax, Vocabulary, machine};
use crate::base::text::{excerpt, outside_quotes};

/// With the limit on nesting, this bounds the parser's stack.
const MAX_LENGTH: usize = 2000;
const MAX_NESTING: u16 = 16;
const MAX_OPERATORS: usize = 200;

/// The parser drops `!!`, which would leave a missing field null. So it is parsed as a product with
/// this name, which binds as tightly.
const TWICE: &str = "__not_not__";

impl Syntax {
    /// With the rule's `vars` written out.
    pub(crate) fn parse(text: &str, vocabulary: &Vocabulary) -> Result<Self, String> {
        let mut syntax = Self::as_written(text)?;
        vocabulary.vars.expand(&mut syntax.0)?;
        Ok(syntax)
    }

    pub(super) fn as_written(text: &str) -> Result<Self, String> {
        if text.trim().is_empty() {
            return Err("the expression is empty; empty text is \"''\"".into());
        }
        let operators =
            text.matches(['.', '+', '-', '*', '/', '%', '[', '<', '>', '!', '?']).count();
        if text.len() > MAX_LENGTH || operators > MAX_OPERATORS {
            return Err(format!(
                "an expression may have {MAX_LENGTH} bytes and {MAX_OPERATORS} operators; simplify it"
            ));
        }
        let plain = tree(text)?;
        let (marked, marks) = mark_double_negations(text);
        let mut restored = (marks > 0).then(|| tree(&marked).ok()).flatten();
        // Fewer are found if a raw string has made it mark some text.
        restored.take_if(|tree| restore_double_negations(tree) != marks);
        Ok(Self(restored.unwrap_or(plain)))
    }
}

fn tree(text: &str) -> Result<IdedExpr, String> {
    let parse = || machine::ENV.parser().max_recursion_depth(MAX_NESTING).parse(text);
    let error = match on_a_deep_stack(parse) {
        Some(Ok(tree)) => return Ok(tree),
        Some(Err(errors)) => errors.errors.into_iter().next(),
        None => None,
    };
    let cause = error.map(|e| format!("at column {}: {}", e.pos.1, e.msg)).unwrap_or_default();
    if cause.contains("Recursion limit") {
        return Err(format!(
            "brackets and `? :` may lie {MAX_NESTING} deep; use `vars`, or look a value up in a map: {{'a': 1}}[doc.x]"
        ));
    }
    let hints: [(&[&str], &str); 6] = [
        (
            &["“", "”", "‘", "’", "\u{a0}"],
            "; retype its typographic quotes and non-breaking spaces as plain ones",
        ),
        (&[" = ", "==="], "; compare with `==`"),
        (&["??"], "; give a default with `x.orValue(…)`"),
        (&["?."], "; `a.b` is already null where `a` is missing"),
        (&["=>"], "; a loop is written `list.map(x, …)`"),
        (&["\\"], r"; a backslash needs a raw string, as in r'\d+'"),
    ];
    let hint = hints.iter().find(|(signs, _)| signs.iter().any(|sign| text.contains(sign)));
    let hint = hint.map_or("", |(_, hint)| hint);
    Err(format!("`{}` is not valid CEL {}{hint}", excerpt(text), excerpt(&cause)))
}

/// The text with a mark for each even run of `!`, and how many that makes.
fn mark_double_negations(text: &str) -> (String, usize) {
    let (mut marked, mut marks, mut run) = (String::new(), 0, 0);
    for (c, is_outside) in outside_quotes(text) {
        if is_outside && (c == '!' || run > 0 && c.is_whitespace()) {
            run += usize::from(c == '!');
            continue;
        }
        match std::mem::take(&mut run) {
            0 => {}
            run if run % 2 == 1 => marked.push('!'),
            _ => (marked, marks) = (format!("{marked} {TWICE} * "), marks + 1),
        }
        marked.push(c);
    }
    (marked, marks)
}

fn restore_double_negations(tree: &mut IdedExpr) -> usize {
    let inside: usize = children(tree).into_iter().map(restore_double_negations).sum();
    let Node::Call(call) = &mut tree.expr else { return inside };
    if !matches!(&call.args[..], [IdedExpr { expr: Node::Ident(name), .. }, _] if name == TWICE) {
        return inside;
    }
    let once = function(op::LOGICAL_NOT, call.args.split_off(1));
    *tree = function(op::LOGICAL_NOT, vec![once]);
    inside + 1
}

/// The parser's frames are huge in a debug build, and it may panic.
fn on_a_deep_stack<T: Send>(work: impl FnOnce() -> T + Send) -> Option<T> {
    let thread = std::thread::Builder::new().stack_size(16 << 20);
    std::thread::scope(|scope| thread.spawn_scoped(scope, work).ok()?.join().ok())
}
