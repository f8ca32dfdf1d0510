use std::sync::{Arc, Mutex};

use afterwrite::{
    Auth, Changed, Created, Deleted, Params, Service, Source, State, TestBed, Timestamp, Updated,
    Written,
};
use serde::Deserialize;
use serde_json::json;

use super::Mounted;
use crate::support::{Event, Project, timestamp};

#[derive(Clone, Default)]
struct Seen(Arc<Mutex<Vec<String>>>);

impl Seen {
    fn add(&self, line: String) -> afterwrite::Result {
        self.0.lock().unwrap().push(line);
        Ok(())
    }

    fn take(&self) -> Vec<String> {
        std::mem::take(&mut self.0.lock().unwrap())
    }
}

#[derive(Deserialize)]
struct Item {
    n: i64,
}

#[derive(Deserialize)]
struct Path {
    city: String,
    year: u16,
}

#[tokio::test]
async fn each_kind_of_change_reaches_its_handlers_in_the_order_of_registration() {
    let (project, seen) = (Project::new().await, Seen::default());
    let service = Service::new()
        .state(seen.clone())
        .on_written(
            "z_first",
            "items/{id}",
            async |change: Written<Item>, State(seen): State<Seen>| {
                tokio::time::sleep(std::time::Duration::from_millis(20)).await;
                seen.add(format!(
                    "{:?} to {:?}",
                    change.before.map(|item| item.n),
                    change.after.map(|item| item.n)
                ))
            },
        )
        .on_created(
            "created",
            "items/{id}",
            async |Created(item): Created<Item>, State(seen): State<Seen>| {
                seen.add(format!("created {}", item.n))
            },
        )
        .on_updated(
            "updated",
            "items/{id}",
            async |change: Updated<Item>, State(seen): State<Seen>| {
                seen.add(format!("added {}", change.after.n - change.before.n))
            },
        )
        .on_deleted(
            "deleted",
            "items/{id}",
            async |Deleted(item): Deleted, State(seen): State<Seen>| {
                seen.add(format!("deleted {}", item.id()))
            },
        );
    let mounted = Mounted::new(&project, service).await;
    let first = project.made_up("items/a", json!({"n": 1}));
    let second = first.edited(json!({"n": 5}));
    for event in [Event::created(&first), Event::updated(&first, &second), Event::deleted(&second)]
    {
        mounted.deliver(&event).await;
    }
    let right = [
        "None to Some(1)",
        "created 1",
        "Some(1) to Some(5)",
        "added 4",
        "Some(5) to None",
        "deleted a",
    ];
    assert_eq!(seen.take(), right);
    assert_eq!(mounted.0.get("/own").await.text, "mine");
    assert!(mounted.0.get("/events/metrics").await.text.contains(r#"rule="created""#));
}

#[tokio::test]
async fn a_handler_sees_wildcards_changed_fields_auth_and_the_event() {
    #[derive(Deserialize)]
    struct Census {
        at: Timestamp,
    }
    let (project, seen) = (Project::new().await, Seen::default());
    let describe = async |change: Updated<Census>,
                          Params(path): Params<Path>,
                          changed: Changed,
                          auth: Auth,
                          event: afterwrite::Event,
                          State(seen): State<Seen>| {
        seen.add(format!("{} {} {}", path.city, path.year + 1, change.after.at))?;
        seen.add(format!(
            "{:?} {} {}",
            changed.fields(),
            changed.contains("ages"),
            changed.contains("at")
        ))?;
        seen.add(format!(
            "{:?} {:?} {} {} {}",
            auth.auth_type,
            auth.auth_id,
            event.id,
            event.database,
            event.time.as_micros()
        ))
    };
    let source =
        Source::new("cities/{city}/years/{year}").exclude("cities/Atlantis/**").database("eu");
    let mounted = Mounted::new(
        &project,
        Service::new().state(seen.clone()).on_updated("describe", source, describe),
    )
    .await;

    let at = timestamp("2024-02-27T00:19:05.342Z".parse().unwrap());
    let update = |database, city| {
        let before = project
            .database(database)
            .made_up(&format!("cities/{city}/years/2023"), json!({"at": at}));
        let after = before.edited(json!({"at": at, "ages": {"90": 1}}));
        Event::updated(&before, &after).with_auth("api_key", "zoë 100%").with_header("ce-id", "e1")
    };
    let event = update("eu", "Zürich & co+");
    for event in [&update("(default)", "Bern"), &update("eu", "Atlantis"), &event] {
        mounted.deliver(event).await;
    }
    let time = event.doc().update_time.timestamp_micros();
    let last = format!(r#"Some("api_key") Some("zoë 100%") e1 eu {time}"#);
    assert_eq!(
        seen.take(),
        ["Zürich & co+ 2024 2024-02-27T00:19:05.342Z", r#"["ages.`90`"] true false"#, &last]
    );
}

#[test]
fn every_mistake_in_a_registration_is_reported_at_start_up() {
    let service = Service::new()
        .config_text("[log.taken]\nsource = 'a/{id}'")
        .on_written("pattern", "users", async || Ok(()))
        .on_written("kind", "a/{id}", async |_: Created| Ok(()))
        .on_written("params", "cities/{city}/years/{y}", async |_: Params<Path>| Ok(()))
        .on_written("bare", "a/{id}", async |_: Params<String>| Ok(()))
        .on_written("state", "a/{id}", async |_: State<Seen>| Ok(()))
        .on_written("taken", "a/{id}", async || Ok(()));
    let error = TestBed::new(service).err().unwrap().to_string();
    for fix in [
        "did you mean `users/{id}`?",
        "`Created` is for `on_created`",
        "missing field `year`",
        "takes a struct",
        "`.state(…)`",
        "`taken` is taken",
    ] {
        assert!(error.contains(fix), "{fix}: {error}");
    }
}
