//! What differs between two versions of a document.

use super::{FieldPath, Fields, Value};

/// The innermost fields that differ, in order. An array counts as one field.
pub(crate) fn changed_fields(before: &Fields, after: &Fields) -> Vec<FieldPath> {
    let mut changed = Vec::new();
    compare(before, after, &mut Vec::new(), &mut changed);
    changed.sort();
    changed
}

/// Looks inside the maps that took the place of other values. A write to `a.b` does that to `a`.
pub(crate) fn innermost(changed: &[FieldPath], after: &Fields) -> Vec<FieldPath> {
    let inside = |field: &FieldPath| match field.get(after) {
        Some(Value::Map(map)) if !map.is_empty() => {
            changed_fields(&Fields::new(), map).iter().map(|inner| field.join(inner)).collect()
        }
        _ => vec![field.clone()],
    };
    changed.iter().flat_map(inside).collect()
}

fn compare<'a>(a: &'a Fields, b: &'a Fields, at: &mut Vec<&'a str>, changed: &mut Vec<FieldPath>) {
    static EMPTY: Fields = Fields::new();
    for name in a.keys().chain(b.keys().filter(|name| !a.contains_key(*name))) {
        at.push(name);
        match (a.get(name), b.get(name)) {
            (Some(Value::Map(a)), Some(Value::Map(b))) => compare(a, b, at, changed),
            (Some(Value::Map(only)), None) | (None, Some(Value::Map(only))) if !only.is_empty() => {
                compare(only, &EMPTY, at, changed);
            }
            (a, b) if a != b => changed.push(FieldPath::of(at.iter().copied())),
            _ => {}
        }
        at.pop();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::value::fields;

    #[test]
    fn the_innermost_differences_are_named() {
        let before = fields([
            ("nan", f64::NAN.into()),
            ("type", 1.into()),
            ("map", Value::map([("same", 1.into()), ("gone", 1.into())])),
        ]);
        let after = fields([
            ("nan", f64::NAN.into()),
            ("type", 1.0.into()),
            ("map", Value::map([("same", 1.into())])),
            ("new", Value::map([("a.b", 1.into())])),
        ]);
        let changed: Vec<_> =
            changed_fields(&before, &after).iter().map(|f| f.to_string()).collect();
        assert_eq!(changed, ["map.gone", "new.`a.b`", "type"]);
    }
}
