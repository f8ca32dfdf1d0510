//! From a rule's table in the configuration to the rule.

mod compiler;
mod problem;
mod shapes;

pub(crate) use compiler::{Compiler, Reading, RuleKind, Spec};
pub(crate) use problem::Problem;
pub(crate) use shapes::{OneOrMany, Settings};

pub(crate) const DEFAULT_DATABASE: &str = "(default)";

/// Names end up in document IDs, metric labels and deployment scripts.
pub(crate) fn check_name(name: &str) -> Result<(), String> {
    let plain = name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_' || c == '-');
    match plain && (1..=64).contains(&name.len()) && !crate::value::is_reserved(name) {
        true => Ok(()),
        false => Err(format!(
            "the name `{name}` must be 1 to 64 letters, digits, `_` or `-`, and not `__x__`"
        )),
    }
}

pub(crate) fn check_database(name: &str) -> Result<String, String> {
    let plain = name.chars().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-');
    match name == DEFAULT_DATABASE
        || plain && !name.starts_with('-') && (1..=63).contains(&name.len())
    {
        true => Ok(name.to_owned()),
        false => {
            Err("`database` must be \"(default)\", or an ID of lowercase letters, digits and `-`"
                .into())
        }
    }
}
