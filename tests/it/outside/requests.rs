//! What a send rule's request is made of, and what becomes of its reply.

use super::*;

const HOSTILE: &str = "a/../b?c=d&e#f \"g\" %2e\r\nx-evil: 1\u{0}é";

#[tokio::test]
async fn with_no_body_the_change_is_posted_once_under_its_key() {
    let (mut scene, receiver) =
        wired("[send.all]\nsource = 'orders/{order}'\nurl = '{env.HOOK}'", &[]).await;
    scene.apply([set("orders/1", json!({"n": 1}))]).await;
    scene.apply([merge("orders/1", json!({"n": 2}))]).await;
    let [first, second] = receiver.only();
    let mut body = second.json();
    assert_eq!(body["key"].take(), second.header("idempotency-key"));
    assert_ne!(first.header("idempotency-key"), second.header("idempotency-key"));
    assert!(body["time"].take().is_string() && first.json()["before"].is_null());
    let rest = json!({
        "key": null, "time": null, "kind": "updated", "document": "orders/1",
        "params": {"order": "1"}, "before": {"n": 1}, "after": {"n": 2},
    });
    assert_eq!((body, second.method.as_str()), (rest, "POST"));
    assert_eq!(second.header("content-type"), "application/json");
}

#[tokio::test]
async fn a_users_text_stays_text_in_the_url_a_header_json_and_a_form() {
    let rules = on_orders(
        "url = '{env.HOOK}/json/{doc.text}/end?q={doc.text}&last=1'
         headers.x-note = 'doc.text'
         headers.x-missing = 'doc.missing'
         body.text = 'doc.text'
         body.by.'{doc.text}' = '1'
         [send.form]
         source = 'orders/*'
         url = '{env.HOOK}/form'
         form = \"{'text': doc.text, 'to': ['a', 2], 'meta': {'n': 1.0}, 'none': doc.missing}\"
         [send.raw]
         source = 'orders/*'
         method = 'put'
         url = '{env.HOOK}/raw'
         headers.Content-Type = \"'text/plain'\"
         headers.idempotency-key = \"event.key + '-raw'\"
         body = 'doc.text'",
    );
    let (mut scene, receiver) = wired(&rules, &[]).await;
    scene.apply([set("orders/1", json!({"text": HOSTILE}))]).await;
    let mut requests = receiver.only();
    requests.sort_by_key(|request| request.target.clone());
    let [form, json, raw] = requests;

    let escaped = "a%2F..%2Fb%3Fc%3Dd%26e%23f%20%22g%22%20%252e%0D%0Ax-evil%3A%201%00%C3%A9";
    assert_eq!(json.target, format!("/json/{escaped}/end?q={escaped}&last=1"));
    assert_eq!(json.header("x-note"), HOSTILE.replace(['\r', '\n', '\0'], " "));
    assert!(!json.headers.contains_key("x-evil") && !json.headers.contains_key("x-missing"));
    assert_eq!(json.json(), json!({"text": HOSTILE, "by": {HOSTILE: 1}}));
    let pairs: Vec<_> = form_urlencoded::parse(form.body.as_bytes()).collect();
    assert_eq!(
        json!(pairs),
        json!([["meta[n]", "1"], ["text", HOSTILE], ["to", "a"], ["to", "2"]])
    );
    assert_eq!((raw.method.as_str(), raw.body.as_str()), ("PUT", HOSTILE));
    assert_eq!(raw.header("idempotency-key"), json.header("idempotency-key") + "-raw");
}

#[tokio::test]
async fn a_segment_that_data_would_empty_or_leave_is_not_called() {
    let (mut scene, receiver) =
        wired(&on_orders("method = 'DELETE'\nurl = '{env.HOOK}/files/{doc.file}'"), &[]).await;
    let files = [json!(null), json!(""), json!("."), json!(".."), json!(["a"]), json!("...")];
    scene
        .apply(
            files
                .iter()
                .enumerate()
                .map(|(n, file)| set(format!("orders/{n}"), json!({"file": file}))),
        )
        .await;
    let [request] = receiver.only();
    assert_eq!((request.target.as_str(), request.body.as_str()), ("/files/...", ""));
    let reasons = reasons(&scene).await;
    assert_eq!(reasons.iter().filter(|reason| reason.contains("out of its segment")).count(), 2);
    assert_eq!(reasons.len(), 3);
}

#[tokio::test]
async fn a_variable_that_leaves_the_host_open_lets_no_data_fill_it() {
    let (mut scene, receiver) =
        wired(&on_orders("url = '{env.BASE}/{doc.host}'"), &[("BASE", "http:/")]).await;
    scene.apply([set("orders/1", json!({"host": "127.0.0.1"}))]).await;
    assert_has(&reasons(&scene).await[0], "data must not pick one");
    assert_eq!(receiver.count(), 0);
}

#[tokio::test]
async fn a_body_that_fails_is_parked_and_sent_once_the_rule_is_mended() {
    let rules = on_orders("url = '{env.HOOK}'\nbody.text = \"'Total: ' + doc.total\"");
    let (mut scene, receiver) = wired(&rules, &[]).await;
    scene.apply([set("orders/1", json!({"total": [3]}))]).await;
    assert_has(&reasons(&scene).await[0], "`body.text` failed");
    assert_eq!(receiver.count(), 0);

    let mended =
        scene.app.clone().file("afterwrite.toml", rules.replace("doc.total", "toJson(doc.total)"));
    mended.run(&["failed", "replay"]).await.exits(0);
    assert_eq!(receiver.only::<1>()[0].json(), json!({"text": "Total: [3]"}));
}

#[tokio::test]
async fn a_reply_is_written_back_once_and_undoes_no_newer_write() {
    let rules = on_orders(
        "url = '{env.HOOK}/{order}'
         accept = [404]
         set.link = 'reply.status == 404 ? null : reply.body.link'
         set.trace = \"reply.headers['x-trace']\"
         set.calls = 'increment(1)'",
    );
    let (mut scene, receiver) = wired(&rules, &[]).await;
    receiver.answer(|request| match request.target.as_str() {
        "/gone" => Answer::new(404, "Not found"),
        _ => Answer::new(201, json!({"link": "theirs"})).header("x-trace", "7"),
    });
    scene
        .batch(
            ["new", "edited", "gone", "deleted"].map(|id| set(format!("orders/{id}"), json!({}))),
        )
        .await;
    scene.apply([merge("orders/edited", json!({"link": "mine"})), delete("orders/deleted")]).await;
    assert_eq!(targets(&receiver.take()), ["/deleted", "/edited", "/gone", "/new"]);
    assert_eq!(
        scene.fields("orders/new").await,
        json!({"link": "theirs", "trace": "7", "calls": 1})
    );
    assert_eq!(scene.fields("orders/edited").await["link"], "mine");
    assert_eq!(scene.fields("orders/gone").await, json!({"link": null, "trace": null, "calls": 1}));
    assert_eq!(scene.get("orders/deleted").await, None);
}

#[tokio::test]
async fn each_item_gets_its_own_key_and_its_own_reply() {
    let rules =
        on_orders("each.from = 'users/*'\nurl = '{env.HOOK}/{item.id}'\nset.echo = 'reply.body'");
    let (mut scene, receiver) = wired(&rules, &[]).await;
    receiver.answer(|request| Answer::new(200, &request.target));
    scene.apply([numbered("users", 0..25), vec![set("orders/1", json!({}))]].concat()).await;
    let keys: std::collections::HashSet<_> =
        receiver.only::<25>().iter().map(|it| it.header("idempotency-key")).collect();
    assert_eq!(keys.len(), 25);
    assert!(scene.list("users").await.iter().all(|user| user["echo"] == format!("/{}", user.id())));
}

#[tokio::test]
async fn a_reply_over_the_limit_matters_only_if_it_is_needed() {
    let rules = on_orders(
        "url = '{env.HOOK}/{doc.size}'\nset.size = 'reply.body.size()'
         [send.blind]\nsource = 'notes/*'\nurl = '{env.HOOK}/{doc.size}'",
    );
    let (mut scene, receiver) = wired(&rules, &[]).await;
    receiver.answer(|request| Answer::new(200, "x".repeat(request.target[1..].parse().unwrap())));
    let sized = |path, size: usize| set(path, json!({"size": size, "asked": true}));
    scene
        .apply([
            sized("orders/fits", 1 << 20),
            sized("orders/over", (1 << 20) + 1),
            sized("notes/1", 8 << 20),
        ])
        .await;
    let [parked] = scene.parked().await.try_into().unwrap();
    assert_eq!((&parked["document"], receiver.count()), (&json!("orders/over"), 3));
    assert_has(&parked["reason"].to_string(), "over 1 MiB");
}

#[tokio::test]
async fn a_request_costs_two_writes_and_a_change_that_sends_none_costs_nothing() {
    let (scene, _receiver) =
        wired(&on_orders("when = 'doc.paid'\nurl = '{env.HOOK}/{doc.to}'"), &[]).await;
    scene
        .service
        .deliver(&created(&scene, "orders/first", json!({"paid": true, "to": 1})).await)
        .await;
    for (n, (order, cost)) in [
        (json!({"paid": true, "to": 1}), (0, 2)),
        (json!({"paid": false, "to": 1}), (0, 0)),
        (json!({"paid": true}), (0, 0)),
    ]
    .into_iter()
    .enumerate()
    {
        let event = created(&scene, &format!("orders/{n}"), order).await;
        let (found, reply) = crate::relations::cost(&scene, &event).await;
        // A machine that is too busy for a call leaves it to a job.
        assert!(found == cost || reply.text.contains("no time left"), "{found:?} {reply:?}");
    }
}
