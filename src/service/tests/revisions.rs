use std::time::Duration;

use crate::Service;
use crate::rule::{Board, Mode, Revision, RuleSet, Stage};

const COUNTER: &str = "[counter.likes]\nsource = 'likes/{id}'\ntarget = 'stats/all'\n";
const STAMPS: &str = "[timestamps.stamps]\nsource = 'stats/{id}'\n";

/// Boots a revision of that service, some seconds later.
fn boot(board: &mut Board, seconds: u64, service: &str, rules: &str) -> RuleSet {
    let rules = Service::new().config_text(rules).compile().unwrap().accept().unwrap();
    board.read_at = board.read_at.plus(Duration::from_secs(seconds));
    let (routes, booted) = (rules.routes.iter().collect(), board.read_at);
    let revision = Revision { routes, service: Some(service), booted, is_new: true };
    board.enrol(&revision);
    revision.file(board);
    rules
}

#[test]
fn a_second_instance_of_a_revision_changes_nothing() {
    let mut board = Board::default();
    boot(&mut board, 1, "a", COUNTER);
    let before = board.rules.clone();
    boot(&mut board, 1, "a", COUNTER);
    assert_eq!(board.rules, before);
}

#[test]
fn of_two_rivals_only_the_last_to_take_the_fields_has_them() {
    let mut board = Board::default();
    let old = boot(&mut board, 1, "a", COUNTER);
    let new = boot(&mut board, 1, "a", &format!("{COUNTER}where = 'doc.on'"));
    let modes = |board: &Board| [&old, &new].map(|rules| board.mode(rules.routes[0].id()));
    assert_eq!(modes(&board), [Mode::Current(Stage::Starting), Mode::Superseded]);
    board.take(new.routes[0].id(), Stage::Waiting, board.read_at);
    assert_eq!(modes(&board), [Mode::Superseded, Mode::Current(Stage::Waiting)]);
}

#[test]
fn notice_is_given_only_while_another_revision_could_misread_the_writes() {
    for (seconds, first, needs_notice) in [(1, STAMPS, true), (3600, STAMPS, false), (1, "", false)]
    {
        let mut board = Board::default();
        boot(&mut board, 1, "a", first);
        let new = boot(&mut board, seconds, "a", &format!("{COUNTER}{STAMPS}"));
        assert_eq!(board.generation(new.routes[0].id()).unwrap().announcing, needs_notice);
    }
}

#[test]
fn only_a_revision_of_the_same_service_takes_a_rules_events() {
    for (service, is_absent) in [("a", true), ("b", false)] {
        let mut board = Board::default();
        let first = boot(&mut board, 1, "a", COUNTER);
        boot(&mut board, 1, service, STAMPS);
        assert_eq!(board.generation(first.routes[0].id()).unwrap().is_absent(), is_absent);
    }
}

#[test]
fn a_renamed_rule_keeps_its_filing_through_edits_and_its_old_name_is_free_again() {
    let mut board = Board::default();
    boot(&mut board, 1, "a", COUNTER);
    let renamed = COUNTER.replace("counter.likes", "counter.hearts");
    let edited = format!("{renamed}where = 'doc.on'\n");
    for rules in [&renamed, &edited] {
        assert_eq!(boot(&mut board, 1, "a", rules).routes[0].filing.name(), "likes");
    }
    // The new rule comes first, and both are new to the board.
    let both = boot(&mut board, 1, "a", &format!("{COUNTER}field = 'n'\n{edited}shards = 2"));
    assert!(both.routes[0].filing.name().starts_with("likes."));
    assert_eq!(both.routes[1].filing.name(), "likes");
}
