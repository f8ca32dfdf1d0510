use super::*;

fn captures(pattern: &str, path: &str) -> Option<String> {
    let captures = Pattern::parse(pattern).unwrap().captures(&DocPath::parse(path).unwrap())?;
    Some(captures.iter().map(|(name, value)| format!("{name}={value};")).collect())
}

#[test]
fn the_whole_grammar_matches_and_captures() {
    for (pattern, path, expected) in [
        ("cities/{city}", "cities/Zürich", Some("city=Zürich;")),
        ("cities/*", "cities/a/streets/b", None),
        ("users/{uid}/{rest=**}", "users/a", Some("uid=a;rest=;")),
        ("users/{uid}/{rest=**}", "users/a/b/c", Some("uid=a;rest=b/c;")),
        ("{up=**}/notes/{n}", "a/b/notes/1", Some("up=a/b;n=1;")),
        ("**/notes/*", "notes/1", Some("")),
        ("files/{f=file-*.txt}", "files/file-1.txt", Some("f=file-1.txt;")),
        ("files/ab*ba", "files/aba", None),
        ("{path=**}", "_afterwrite/control", None),
        ("*/*", "_afterwrite/control", None),
    ] {
        assert_eq!(captures(pattern, path).as_deref(), expected, "{pattern} on {path}");
    }
}

#[test]
fn a_bad_pattern_says_how_to_fix_it() {
    for (pattern, fix) in [
        ("users", "did you mean `users/{id}`?"),
        ("/users/{id}", "did you mean `users/{id}`?"),
        ("**/a/**", "more than one `**`"),
        ("a/{x}/b/{x}", "two wildcards named `x`"),
        ("a/x{y}", "whole segment"),
        ("a/{y-z}", "letters, digits"),
        ("a/*x*", "one `*`"),
        ("a//b/c", "empty segment"),
        ("_afterwrite/{id}", "own collection"),
    ] {
        let error = Pattern::parse(pattern).unwrap_err();
        assert!(error.contains(fix), "{pattern}: {error}");
    }
}

#[test]
fn the_algebra_agrees_with_matching() {
    let patterns =
        ["a/b", "a/*", "*/b", "**", "a/**", "**/a/*", "a/*/b/*", "a/**/b", "a*/*b", "*/*/**/b/a"];
    let patterns = patterns.map(|text| Pattern::parse(text).unwrap());
    let mut level = vec![String::new()];
    let mut paths = Vec::new();
    for _ in 0..6 {
        level = level
            .iter()
            .flat_map(|p| ["a", "b", "ab", "c"].map(|id| format!("{p}/{id}")))
            .collect();
        paths.extend(level.iter().filter_map(|path| DocPath::parse(&path[1..]).ok()));
    }
    let matching = |p: &Pattern| paths.iter().map(|path| p.matches(path)).collect::<Vec<_>>();
    for (a, in_a) in patterns.iter().map(|p| (p, matching(p))) {
        for (b, in_b) in patterns.iter().map(|p| (p, matching(p))) {
            let pairs = || in_a.iter().zip(&in_b);
            assert_eq!(a.overlaps(b), pairs().any(|(a, b)| *a && *b), "{a} overlaps {b}");
            assert_eq!(a.covers(b), pairs().all(|(a, b)| *a || !b), "{a} covers {b}");
            assert!(a.union(b).covers(a) && a.union(b).covers(b), "{a} with {b}");
        }
    }
}
