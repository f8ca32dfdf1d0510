//! Regular expressions, with the names and meanings of CEL's `regex` extension.

use regex::{Captures, Regex, RegexBuilder};

use super::{Args, Function, NUMBER, Param, TEXT, either, global};
use crate::expr::{Types, machine};
use crate::value::Value;

/// The sizes that a pattern is tried at. The last is the crate's own limit.
const SIZES: [usize; 6] = [4 << 10, 16 << 10, 64 << 10, 256 << 10, 1 << 20, 10 << 20];
/// What one match counts as.
const MATCH: usize = 16;
const SEARCH: &[Param] = &[TEXT, Param::Pattern];

pub(super) const ALL: &[Function] = &[
    either("matches", SEARCH, Types::BOOL).by(|a| with(&a, |it| Ok(it.is_match(a.text(0)).into()))),
    global("regex.extract", SEARCH, Types::TEXT.or(Types::NULL)).by(|a| extract(&a, 1).map(first)),
    global("regex.extractAll", SEARCH, Types::LIST).by(|a| extract(&a, usize::MAX)),
    global("regex.replace", &[TEXT, Param::Pattern, TEXT, NUMBER], Types::TEXT)
        .optional(1)
        .by(|a| with(&a, |pattern| replace(pattern, &a))),
];

/// The pattern, and what compiling it costs.
pub(in crate::expr) fn compile(pattern: &str) -> Result<(Regex, usize), String> {
    for size in SIZES {
        match RegexBuilder::new(pattern).size_limit(size).build() {
            Ok(compiled) => return Ok((compiled, size / 4)),
            Err(regex::Error::CompiledTooBig(_)) => {}
            Err(_) => {
                return Err(r"the regular expression is not valid; it may have no lookaround or backreference, and `\d` needs a raw string: r'\d'".into());
            }
        }
    }
    Err("the regular expression is too large".into())
}

/// A constant was compiled with its expression. One from a document is paid for in each evaluation.
fn with(args: &Args, work: impl Fn(&Regex) -> Result<Value, String>) -> Result<Value, String> {
    let text = args.text(1);
    let known = machine::recall_pattern(text).unwrap_or_default();
    if let Some(pattern) = known.iter().find(|pattern| pattern.as_str() == text) {
        return work(pattern);
    }
    // Ahead, since parsing takes far more memory than the text.
    machine::spend(text.len().saturating_mul(256))?;
    let compiled = compile(text);
    machine::spend(compiled.as_ref().map_or(1 << 20, |(_, cost)| *cost))?;
    let pattern = compiled?.0;
    work(&pattern).inspect(|_| machine::keep_pattern(pattern.clone()))
}

/// Finding a match may have meant looking at all the rest of the text.
fn charge(text: &str, found: &Captures) -> Result<(), String> {
    machine::spend(MATCH + (text.len() - found.get_match().start()) / machine::STEPS_PER_BYTE)
}

fn first(found: Value) -> Value {
    found.into_items().into_iter().next().unwrap_or_default()
}

/// Each match, or its group where the pattern has one.
fn extract(args: &Args, most: usize) -> Result<Value, String> {
    with(args, |pattern| {
        let group = pattern.captures_len() - 1;
        if group > 1 {
            return Err("the pattern may have one group; write the others as `(?:…)`".into());
        }
        let mut found = Vec::new();
        for captures in pattern.captures_iter(args.text(0)).take(most) {
            charge(args.text(0), &captures)?;
            found.extend(captures.get(group).map(|part| Value::from(part.as_str())));
        }
        Ok(Value::Array(found))
    })
}

fn replace(pattern: &Regex, args: &Args) -> Result<Value, String> {
    let most = args.get(3).as_double().filter(|n| *n >= 0.0).map_or(usize::MAX, |n| n as usize);
    let (text, mut result, mut done) = (args.text(0), String::new(), 0);
    for captures in pattern.captures_iter(text).take(most) {
        let found = captures.get_match();
        charge(text, &captures)?;
        machine::spend(args.text(2).len())?;
        result += &text[done..found.start()];
        expand(args.text(2), &captures, &mut result)?;
        done = found.end();
    }
    Ok((result + &text[done..]).into())
}

/// In a replacement, `\1` is a group and `\\` a backslash.
fn expand(replacement: &str, captures: &Captures, result: &mut String) -> Result<(), String> {
    let mut chars = replacement.chars();
    while let Some(c) = chars.next() {
        let escaped = if c == '\\' { chars.next() } else { Some(c) };
        if escaped == Some(c) {
            result.push(c);
            continue;
        }
        let group = escaped.and_then(|digit| digit.to_digit(10)).map(|group| group as usize);
        let group = group.filter(|group| *group < captures.len());
        let group = group.ok_or("a backslash in the replacement names no group of the pattern")?;
        let text = captures.get(group).map_or("", |part| part.as_str());
        machine::spend(text.len())?;
        *result += text;
    }
    Ok(())
}
