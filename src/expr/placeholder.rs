//! What the placeholders of targets and of field names share.

use super::{Expr, Types, Vocabulary};

/// Compiles what stands between the braces. A wildcard's bare name is that wildcard.
pub(super) fn compile(text: &str, vocabulary: &Vocabulary, takes: Types) -> Result<Expr, String> {
    let wildcard = vocabulary.wildcards().contains(&text).then(|| format!("params['{text}']"));
    let takes = takes.or(Types::TEXT).or(Types::NUMBER).or(Types::BOOL).or(Types::LIST);
    Expr::parse(wildcard.as_deref().unwrap_or(text), vocabulary)?.giving(takes, "a placeholder")
}

/// The length of the placeholder that starts `text`, which may hold braces and quotes.
pub(super) fn length(text: &str) -> Option<usize> {
    let (mut depth, mut quote, mut chars) = (0, None, text.char_indices());
    while let Some((index, c)) = chars.next() {
        match (quote, c) {
            (Some(_), '\\') => _ = chars.next(),
            (Some(open), _) if c == open => quote = None,
            (None, '\'' | '"') => quote = Some(c),
            (None, '{') => depth += 1,
            (None, '}') if depth == 1 => return Some(index + 1),
            (None, '}') => depth -= 1,
            _ => {}
        }
    }
    None
}
