use serde_json::json;

use super::*;
use crate::event::{DocPath, Document};
use crate::route::{Pattern, Selection};
use crate::value::Timestamp;
use crate::value::json::Form;

/// Runs `test` on the document `shops/a/orders/1`.
fn with_order<T>(fields: serde_json::Value, test: impl Fn(&Vocabulary, &Scope) -> T) -> T {
    let source = Selection::only(Pattern::parse("{shop=**}/orders/{order}").unwrap());
    let path = DocPath::parse("shops/a/orders/1").unwrap();
    let params = source.captures(&path).unwrap();
    let fields = Form::Extended.decode(&fields).unwrap().as_map().unwrap().clone();
    let time = Timestamp::default();
    let doc = Document { path, fields, create_time: time, update_time: time };
    test(&Vocabulary { source: &source, database: "d", change: false }, &Scope::of(&doc, &params))
}

fn eval(text: &str, fields: serde_json::Value) -> Result<Value, String> {
    with_order(fields, |vocabulary, scope| Expr::parse(text, vocabulary)?.eval(scope))
}

fn targets(text: &str, x: serde_json::Value) -> Result<Vec<String>, String> {
    let paths =
        with_order(json!({"x": x}), |v, scope| Template::document(text, v)?.documents(scope));
    Ok(paths?.iter().map(ToString::to_string).collect())
}

#[test]
fn expressions_forgive_what_documents_are_like() {
    let doc = json!({"price": 2.5, "qty": 3, "name": "ada", "none": null, "items": [{"n": 1}, {}],
        "owner": {"$reference": "projects/p/databases/d/documents/users/u"}});
    for (text, expected) in [
        ("doc.price * doc.qty", json!(7.5)),
        ("doc.qty + 1", json!(4)),
        ("doc.qty / 2", json!(1)),
        ("doc.qty / 2.0", json!(1.5)),
        ("doc.qty > doc.price && doc.qty == 3.0", json!(true)),
        ("doc.missing.deeper", json!(null)),
        ("doc[doc.name] == null", json!(true)),
        ("[has(doc.none), has(doc.missing), has(doc.missing.deeper)]", json!([true, false, false])),
        ("doc.items.map(i, i.n)", json!([1, null])),
        ("doc.items.filter(i, has(i.n)).size()", json!(1)),
        ("doc.name.upperAscii() + '!'", json!("ADA!")),
        ("doc.name.replace('a', 'o').split('d').join('-')", json!("o-o")),
        ("math.floor(doc.qty) + math.greatest(1, 2)", json!(5.0)),
        ("type(doc.name) == string", json!(true)),
        ("[doc.owner][0] == doc.owner ? doc.owner.id : ''", json!("u")),
        ("{'in': meta.collectionId, 'id': params.order}", json!({"in": "orders", "id": "1"})),
    ] {
        let value = eval(text, doc.clone()).unwrap_or_else(|error| panic!("{text}: {error}"));
        assert_eq!(Form::Plain.encode(&value), expected, "{text}");
    }
}

#[test]
fn a_misspelling_is_found_before_any_document_is() {
    for (text, fix) in [
        ("dco.a", "did you mean `doc`?"),
        ("doc.a.uperAscii()", "did you mean `upperAscii`?"),
        ("params.ordr", "did you mean `order`?"),
        ("order", "did you mean `params.order`?"),
        ("before.a", "use `doc`"),
        ("doc.a = 1", "compare with `==`"),
    ] {
        let error = eval(text, json!({})).unwrap_err();
        assert!(error.contains(fix), "{text}: {error}");
    }
}

#[test]
fn a_failure_does_not_quote_the_document() {
    for text in [
        "doc.s * 2",
        "int(doc.s)",
        "doc.s > 1",
        "timestamp(doc.s)",
        "doc.s + 1",
        "'a'.matches(doc.s)",
    ] {
        let error = eval(text, json!({"s": "secret("})).unwrap_err();
        assert!(!error.contains("secret"), "{text}: {error}");
    }
}

#[test]
fn runaway_work_is_cut_short() {
    let doc = json!({"list": vec![1; 20_000], "text": "a".repeat(100_000)});
    for text in [
        "doc.list.all(a, doc.list.all(b, a == b)) || true",
        "doc.list.map(a, doc.text)",
        "doc.text.replace('a', doc.text)",
        "doc.text.split('').join(doc.text)",
    ] {
        assert!(eval(text, doc.clone()).unwrap_err().contains("costs too much"), "{text}");
    }
    assert_eq!(eval("doc.list.map(a, a * 2).size()", doc), Ok(20_000.into()));
}

#[test]
fn deep_nesting_is_refused() {
    for text in
        ["(".repeat(900) + "1" + &")".repeat(900), "1+".repeat(190) + "1", "1+".repeat(900) + "1"]
    {
        assert!(eval(&text, json!({})).is_err());
    }
}

#[test]
fn data_fills_one_segment_and_no_more() {
    for (text, x, expected) in [
        ("t/{doc.x}", json!("a/b/c"), vec!["t/a%2Fb%2Fc"]),
        ("t/{doc.x}", json!(".."), vec!["t/%2E%2E"]),
        ("t/{doc.x}", json!("__x__"), vec!["t/%5F%5Fx%5F%5F"]),
        ("t/{doc.x}", json!("50% ü "), vec!["t/50% ü "]),
        ("t/{doc.x}", json!(["b", 3, 3.0, "b", null, ""]), vec!["t/3", "t/b"]),
        ("t/{doc.x}", json!(null), vec![]),
        ("t/day-{doc.x}", json!(""), vec![]),
        ("{doc.x}/control", json!("_afterwrite"), vec!["%5Fafterwrite/control"]),
        ("{shop}", json!(null), vec!["shops/a"]),
        ("t/{params.shop}", json!(null), vec!["t/shops%2Fa"]),
        ("t/{doc.x ? '}/' : ''}", json!(true), vec!["t/}%2F"]),
        ("{doc.x}", json!({"$reference": "projects/p/databases/d/documents/u/1"}), vec!["u/1"]),
    ] {
        assert_eq!(targets(text, x.clone()).unwrap(), expected, "{text} with {x}");
    }
    for x in [
        json!("u/1"),
        json!({"$reference": "projects/p/databases/d/documents/_afterwrite/control"}),
    ] {
        assert!(targets("{doc.x}", x).is_err());
    }
}

#[test]
fn a_condition_shows_which_fields_must_change() {
    for (text, expected) in [
        ("before.name != after.name", Some("name")),
        ("before.s != 'x' && after.n > 0 && after.s == 'x'", Some("s")),
        ("before.s == 'x' && after.s == 'y'", Some("s")),
        ("'a.b' in event.changed", Some("a.b")),
        ("before.s == 'x' && after.s == 'x'", None),
        ("before.a != after.a || after.b", None),
    ] {
        let fields = Syntax::parse(text).unwrap().needs_change_in();
        assert_eq!(fields.map(|fields| fields[0].to_string()).as_deref(), expected, "{text}");
    }
}

#[test]
fn a_loop_over_a_map_follows_the_order_of_its_keys() {
    let keys: Vec<_> = ('a'..='l').map(String::from).collect();
    let map: serde_json::Value = keys.iter().map(|key| (key.clone(), 1)).collect();
    assert_eq!(eval("doc.m.map(k, k)", json!({"m": map})), Ok(keys.into()));
}
