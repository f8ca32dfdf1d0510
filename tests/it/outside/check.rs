//! What `check` says of calls outside Firestore.

use super::*;
use crate::relations::check::check;

const URL: &str = "url = 'https://a.test/b'";
const INDEX: &str = "engine = 'meilisearch'; url = '{env.U}'; index = 'i'";

#[tokio::test]
async fn each_mistake_is_refused_with_its_cause_and_nothing_else() {
    let cases = [
        ("send", "", "`url` is missing"),
        ("send", "url = 'a.test/b'", "is no URL"),
        ("send", "url = 'ftp://a.test/b'", "is no URL"),
        ("send", "url = 'env.HOOK'", "goes in braces"),
        ("send", "url = '${env.HOOK}'", "a `$` before"),
        ("send", "url = '{doc.url}'", "data cannot pick"),
        ("send", "url = 'https://{doc.host}.a.test/'", "data cannot pick"),
        ("send", "url = 'https://a.test:{doc.port}/'", "data cannot pick"),
        ("send", "url = 'https://a.test{uid}'", "data cannot pick"),
        ("send", "url = '{env.BASE}{doc.path}'", "data cannot pick"),
        ("send", "url = '{env.BASE + doc.path}/a'", "data cannot pick"),
        ("send", "url = 'https://a.test/#{uid}'", "would not be sent"),
        ("send", "url = 'https://a.test/{[doc.a]}'", "a placeholder"),
        ("send", "URL; method = 'PSOT'", "did you mean `POST`"),
        ("send", "URL; method = 'get'; body = 'doc'", "a GET has no body"),
        ("send", "URL; body = 'doc'; form = 'doc'", "keep one"),
        ("send", "URL; headers.'{doc.name}' = '1'", "takes no placeholder"),
        ("send", "URL; headers.Host = 'doc.host'", "`host` header already"),
        ("send", "URL; headers.a = '1'; headers.A = '2'", "header already"),
        ("send", "URL; headers.authorization = 'Bearer abc'", "abc"),
        ("send", "URL; auth = 'google'", "for Google's APIs alone"),
        ("send", "url = 'https://googleapis.com.a.test/'; auth = 'google'", "Google's APIs alone"),
        ("send", "URL; auth = 'basic'", "`google` or `google-id`"),
        ("send", "URL; accept = [44]", "HTTP statuses"),
        ("send", "URL; timeout = 46", "from 1 to 45"),
        ("send", "URL; body = 'env'", "is `env.NAME`"),
        ("send", "URL; body = 'env[doc.name]'", "is `env.NAME`"),
        ("send", "URL; body = 'reply.body'", "`reply` exists only"),
        ("send", "URL; on = 'created'; set.a = 'reply.link'", "`reply.body.link`"),
        ("send", "URL; set.a = 'reply.body.link'", "cannot settle"),
        ("send", "URL; when = 'env.ON != null'", "only in what is sent"),
        ("send", "URL; vars.k = 'env.K'; on = 'created'; set.a = 'vars.k'", "only in what is sent"),
        ("send", "URL; read.a = 'a/{env.K}'; body = 'read.a.id'", "only in what is sent"),
        ("write", "target = 'a/b'; set.a = 'env.K'", "only in what is sent"),
        ("push", "title = 'doc.name'", "`tokens` or to a `topic`"),
        ("push", "topic = 'params.uid'; prune = true", "no tokens to prune"),
        ("push", "topic = 'params.uid'; data.from = 'doc.a'", "keeps the key `from`"),
        ("push", "topic = 'params.uid'; options.token = 'doc.a'", "`options` takes"),
        ("search", "engine = 'elastic'; url = '{env.U}'; index = 'i'", "`meilisearch`"),
        ("search", "engine = 'typesense'; url = '{env.U}'; index = 'i'", "`key` is missing"),
        ("search", "engine = 'algolia'; key = 'env.K'; index = 'i'", "or `app`"),
        (
            "search",
            "engine = 'meilisearch'; url = '{env.U}/{uid}'; index = 'i'",
            "the same for all",
        ),
        ("search", "engine = 'meilisearch'; url = '{env.U}'; index = 'a b'", "names an index with"),
        ("search", "INDEX; key = 'doc.key'", "the same for all"),
        ("search", "INDEX; set.a = 'env.K'", "only in what is sent"),
        ("search", "INDEX; read.a = 'a/{uid}'; id = 'read.a.data.b'", "takes no read"),
        ("search", "INDEX; read.a.user = 'params.uid'; set.a = 'read.a.id'", "fire no event"),
        ("send", "URL; read.a = { user = 'doc.a', limit = 1 }; body = 'read.a.id'", "no other key"),
        ("send", "URL; read.a.email = 'doc.a'; body = 'read.a.email'", "`read.a.data.email`"),
        ("send", "URL; each.user = 'doc.a'", "a user is read"),
        ("claims", "set.sub = 'doc.a'", "reserved claim"),
    ];
    for (kind, keys, cause) in cases {
        let (code, text) =
            check(&[(kind, &keys.replace("URL", URL).replace("INDEX", INDEX))]).await;
        assert!(
            code == Some(2) && text.contains(cause) && text.ends_with("1 error.\n"),
            "{keys}: {text}"
        );
    }
}

#[tokio::test]
async fn what_is_likely_a_mistake_draws_a_warning() {
    for (keys, cause) in [
        ("url = 'http://a.test/'", "use https://"),
        ("url = 'https://a.test/'; sign = \"'whsec_AAAA'\"", "in the file"),
        ("url = 'https://a.test/'; on = 'deleted'; data = 'doc'", "what is sent is `body`"),
    ] {
        let (code, text) = check(&[("send", keys)]).await;
        assert!(code == Some(0) && text.contains(cause), "{keys}: {text}");
    }
}

#[tokio::test]
async fn rules_that_would_undo_or_repeat_each_other_draw_a_warning() {
    let other = format!("source = 'posts/*'; {INDEX}");
    for (rules, cause) in [
        (vec![("search", INDEX), ("search", &other)], "share an index"),
        (vec![("claims", ""), ("claims", "source = 'a/*'; merge = true")], "undo each other's"),
        (vec![("push", "tokens = 'doc.to'; prune = true")], "pushed again"),
    ] {
        let (code, text) = check(&rules).await;
        assert!(code == Some(0) && text.contains(cause), "{rules:?}: {text}");
    }
    let merged = ["set.a = 'doc.a'; merge = true", "set.b = 'doc.b'; merge = true"];
    let (code, text) = check(&merged.map(|keys| ("claims", keys))).await;
    assert!(code == Some(0) && !text.contains("warning"), "{text}");
}

#[tokio::test]
async fn triggers_lists_the_secrets_and_only_the_permissions_that_are_used() {
    let rules = on_orders(
        "url = 'https://pubsub.googleapis.com/v1/projects/{env.GOOGLE_CLOUD_PROJECT}/topics/a:publish'
         auth = 'google'
         read.buyer.user = 'doc.uid'
         body.key = 'env.KEY + read.buyer.data.email'
         [send.sheet]
         source = 'rows/*'
         url = 'https://sheets.googleapis.com/v4/spreadsheets/{env.SHEET}'
         auth = 'google'",
    );
    let needs = App::offline(&rules).run(&["triggers", "--json"]).await.exits(0).json();
    let names: Vec<_> =
        needs["permissions"].as_array().unwrap().iter().map(|it| &it["name"]).collect();
    assert_eq!(names, ["firebaseauth.users.get", "pubsub.topics.publish"]);
    assert_eq!([&needs["secrets"], &needs["claims"]], [&json!(["KEY", "SHEET"]), &json!(false)]);
    assert_has(&needs["warnings"].to_string(), "`sheet` calls an API for which no role is known");
    assert_eq!(needs["bookkeepingTriggers"].as_array().unwrap().len(), 3);
}
