//! The code in `docs/recipes.md`.

pub(crate) const PAGE: &str = include_str!("../../../docs/recipes.md");

/// The first code block in `language` under `heading`.
pub(crate) fn block(heading: &str, language: &str) -> &'static str {
    let section = PAGE.split("\n## ").find(|section| section.lines().next() == Some(heading));
    let code = section.and_then(|section| section.split_once(&format!("```{language}\n")));
    let code = code.and_then(|(_, rest)| rest.split_once("```"));
    code.unwrap_or_else(|| panic!("no {language} under {heading:?}")).0
}
