//! A secret goes to its receiver, and nowhere else.

use base64::prelude::{BASE64_STANDARD, Engine};

use super::*;
use crate::support::free_address;

const KEY: &str = "sk_Zq7+Lm4/Xv9Wb2Rt";
const PATH: &str = "T0Hk3Jd8/Bn5Yc1Pw6";
const HOST: &str = "localhost";

fn assert_free_of_secrets(what: &str, text: &str) {
    let basic = BASE64_STANDARD.encode(format!("api:{KEY}"));
    for secret in [KEY, PATH, HOST, &basic] {
        for piece in secret.as_bytes().windows(7).map(String::from_utf8_lossy) {
            let line = text.lines().find(|line| line.contains(&*piece));
            assert!(line.is_none(), "{piece} is in {what}: {line:.600?}");
        }
    }
}

#[tokio::test]
async fn no_secret_is_in_a_log_a_reply_a_metric_a_parked_event_or_a_job() {
    let rules = r#"
        [send.echoed]
        source = "orders/{order}"
        url = "{env.URL}/{order}?key={env.KEY}"
        headers.authorization = "'Basic ' + base64.encode(bytes('api:' + env.KEY))"
        body.key = "env.KEY"
        [send.unreachable]
        source = "orders/400"
        url = "{env.CLOSED}"
        [send.untrusted]
        source = "orders/400"
        url = "https://{env.TLS}"
        [send.malformed]
        source = "orders/400"
        url = "{env.KEY}"
        [send.miscomputed]
        source = "orders/400"
        url = "{env.URL}"
        body = "int(env.KEY)"
        [send.missigned]
        source = "orders/400"
        url = "{env.URL}"
        sign = "env.CLOSED"
        [search.index]
        source = "orders/400"
        engine = "typesense"
        url = "{env.URL}"
        key = "env.KEY"
        index = "orders"
    "#;
    let receiver = Receiver::start().await;
    receiver.answer(|request| {
        let status = if request.target.contains("/503") { 503 } else { 400 };
        let echo = format!("Cannot POST {} {:?} {}", request.target, request.body, request.header("authorization"));
        Answer::new(status, json!({"message": format!("bad key {}; {echo}", request.header("x-typesense-api-key"))}))
    });
    let place = |port: u16| format!("{HOST}:{port}/{PATH}");
    let [url, closed] =
        [receiver.address, free_address()].map(|it| format!("http://{}", place(it.port())));
    let tls = place(receiver.address.port());
    let env = [
        ("URL", url.as_str()),
        ("CLOSED", &closed),
        ("TLS", &tls),
        ("KEY", KEY),
        ("RUST_LOG", "trace"),
    ];
    let mut scene = wired_to(&url, rules, &env).await;

    scene
        .batch(["400", "503"].map(|id| set(format!("orders/{id}"), json!({"card": "4242424242"}))))
        .await;
    let mut said = String::new();
    for _ in 0..3 {
        for event in scene.triggers.take().await {
            said += &scene.service.post(&event).await.text;
        }
    }
    for command in [
        "failed list",
        "jobs --json",
        "failed replay",
        "sweep --all",
        "backfill",
        "verify",
        "triggers --json",
        "check",
    ] {
        said += &scene.app.run(&Vec::from_iter(command.split(' '))).await.text();
    }
    for cause in [
        "Cannot POST",
        "connection refused",
        "no http:// or https:// URL",
        "`int` refused",
        "`whsec_`",
        "bad key",
    ] {
        assert_has(&said, cause);
    }
    assert_free_of_secrets("a reply or a report", &said);
    assert_free_of_secrets("the log", &scene.service.logs());
    assert_free_of_secrets("the metrics", &scene.service.metrics().await.text);
    assert_free_of_secrets("Firestore", &format!("{:?}", scene.everything().await));
    assert!(!scene.service.logs().contains("4242424242"));

    let sent = receiver.take().into_iter().find(|request| request.json()["key"] == KEY).unwrap();
    assert!(
        sent.target.starts_with(&format!("/{PATH}/"))
            && sent.target.ends_with("=sk_Zq7%2BLm4%2FXv9Wb2Rt")
    );
}

#[tokio::test]
async fn a_missing_variable_stops_serve_and_no_command_that_sends_nothing() {
    let project = Project::new().await;
    let app =
        project.app(&on_orders("url = '{env.HOOK}'\nheaders.key = 'env.KEY'")).env("KEY", " ");
    assert_has(&app.run(&["serve", "--port", "0"]).await.exits(2).stderr, "lacks HOOK, KEY");
    for command in ["check", "backfill", "jobs", "sweep"] {
        app.run(&[command]).await.exits(0);
    }
}
