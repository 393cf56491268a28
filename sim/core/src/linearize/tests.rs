//! The judge, on histories that a wrong engine would give.

use super::*;

fn contents(pairs: &str) -> Contents {
    let pair = |pair: &str| (pair[..1].into(), pair[1..].into());
    pairs.split_whitespace().map(pair).collect()
}

/// Each line is a client, two times, a request and an answer. A pair is a letter and then a value.
fn history(lines: &[&str]) -> History {
    let event = |line: &&str| {
        let (call, answer) = line.split_once(" => ").unwrap();
        let words = Vec::from_iter(call.split(' '));
        let key = || Bytes::from(&words[4][..1]);
        let request = match words[3] {
            "get" => Request::Get { key: key() },
            "delete" => Request::Delete { key: key() },
            "commit" => Request::Commit {},
            // `copy a b1` reads `a`, and gives `b` the value 1 followed by what it read.
            "copy" | "undone-copy" => Request::Transaction(Transaction {
                read: key(),
                put: vec![words[5][..1].into()],
                value: words[5][1..].into(),
                delete: Vec::new(),
                rollback: words[3] == "undone-copy",
            }),
            "range" => crate::engine::plan::MapOp::range(None, Some("x".into())).into(),
            _ => Request::Put {
                key: key(),
                value: words[4][1..].into(),
            },
        };
        let pair = |pair: &str| (pair[..1].into(), pair[1..].into());
        let ending = match (words[3], answer) {
            (_, "error") => Ending::Failed("no space".to_owned()),
            (_, "cut") => Ending::Never,
            ("commit", _) => Ending::Answered(Answer::Done),
            ("range", _) => Ending::Answered(Answer::Pairs(answer.split(' ').map(pair).collect())),
            (_, "-") => Ending::Answered(Answer::Value(None)),
            _ => Ending::Answered(Answer::Value(Some(answer.into()))),
        };
        Event {
            client: words[0].parse().unwrap(),
            began: words[1].parse().unwrap(),
            ended: words[2].parse().unwrap_or(u32::MAX),
            request,
            ending,
        }
    };
    let mut history = History::default();
    history.events = lines.iter().map(event).collect();
    history
}

/// The first line of the complaint.
fn verdict(before: &str, lines: &[&str], after: &str) -> String {
    let (history, before) = (history(lines), contents(before));
    let violation = Judgement::of(&history, &before, Some(&contents(after))).err();
    violation.map_or("fine".to_owned(), |violation| {
        assert_eq!(violation.check, Check::Linearizability);
        violation.message.lines().next().unwrap().to_owned()
    })
}

fn recoverable(lines: &[&str], durability: Durability) -> (bool, Vec<Contents>) {
    let (history, before) = (history(lines), Contents::new());
    let judgement = Judgement::of(&history, &before, None).unwrap();
    judgement.recoverable(durability)
}

#[test]
fn a_read_may_see_either_side_of_a_write_that_it_overlaps_and_no_other() {
    let read = |line| verdict("a1", &["0 1 4 put a2 => 1", line], "a2");
    assert_eq!(read("1 2 3 get a => 1"), "fine");
    assert_eq!(read("1 2 3 get a => 2"), "fine");
    assert!(read("1 2 3 get a => -").starts_with("expected answers"));
    assert!(read("1 5 6 get a => 1").starts_with("expected answers"));
}

#[test]
fn reads_may_not_go_back_and_no_write_may_be_lost() {
    let flicker = ["0 1 6 put a2 => 1", "1 2 3 get a => 2", "1 4 5 get a => 1"];
    assert!(verdict("a1", &flicker, "a2").starts_with("expected answers"));
    let both_first = ["0 1 4 put a2 => 1", "1 2 3 put a3 => 1"];
    assert!(verdict("a1", &both_first, "a2").starts_with("expected answers"));
    let in_order = ["0 1 4 put a2 => 1", "1 2 3 put a3 => 2"];
    assert_eq!(verdict("a1", &in_order, "a3"), "fine");
    assert!(verdict("a1", &in_order, "a2").contains(r#"key "a" is wrong"#));
    assert!(verdict("a1 b1", &in_order, "a3").contains(r#"key "b" is lost"#));
}

#[test]
fn a_scan_is_sorted_and_shows_each_key_as_it_was_at_some_time() {
    let scan = |answer| {
        let scan = format!("1 2 7 range => {answer}");
        let lines = [
            "0 1 3 delete a => 1",
            &scan,
            "0 4 5 put c2 => 1",
            "0 8 9 put c3 => 2",
        ];
        verdict("a1 b1 c1 y1", &lines, "b1 c3 y1")
    };
    for fine in ["a1 b1 c1", "a1 b1 c2", "b1 c2"] {
        assert_eq!(scan(fine), "fine");
    }
    for (answer, complaint) in [
        ("b1 a1 c1", r#"gave "a" after "b""#),
        ("b1 b1 c1", r#"gave "b" after "b""#),
        ("a1 c1", r#"missed "b""#),
        ("a1 b1", r#"missed "c""#),
        ("b1 c3", r#"gave "c" with "3""#),
        ("b1 c2 d1", r#"gave "d" with "1""#),
        ("b1 c2 y1", "out of range"),
    ] {
        assert!(
            scan(answer).contains(complaint),
            "{answer}: {}",
            scan(answer)
        );
    }
}

#[test]
fn a_recovery_is_a_prefix_with_each_acknowledgement() {
    let states = |all: &[&str]| Vec::from_iter(all.iter().map(|it| contents(it)));
    let lines = [
        "0 1 2 put a1 => -",
        "0 3 6 commit => ok",
        "1 4 5 put b1 => -",
        "1 7 8 put c1 => -",
        "0 9 - put d1 => cut",
    ];
    let commits = states(&["a1", "a1 b1"]);
    assert_eq!(recoverable(&lines, Durability::Commits), (true, commits));
    let prefixes = states(&["a1", "a1 b1", "a1 b1 c1", "a1 b1 c1 d1"]);
    assert_eq!(recoverable(&lines, Durability::Prefix).1, prefixes);
    assert_eq!(recoverable(&lines, Durability::EachWrite).1, prefixes[2..]);
    assert_eq!(
        recoverable(&lines[..1], Durability::Commits),
        (false, vec![])
    );
}

#[test]
fn what_readers_saw_fixes_the_order_of_a_recovery_and_a_failed_write_may_come_last() {
    let states = |all: &[&str]| Vec::from_iter(all.iter().map(|it| contents(it)));
    let lines = [
        "0 1 8 put a1 => -",
        "1 2 3 put b1 => -",
        "1 4 5 get a => -",
        "0 9 10 put c1 => error",
    ];
    let expected = states(&["", "a1 b1", "a1 b1 c1", "b1"]);
    assert_eq!(recoverable(&lines, Durability::Prefix), (false, expected));
}

#[test]
fn a_transaction_is_one_step_so_no_update_is_lost_and_no_write_is_skewed() {
    let in_turn = ["0 1 4 copy a a1 => 0", "1 2 3 copy a a2 => 10"];
    assert_eq!(verdict("a0", &in_turn, "a210"), "fine");
    let lost = ["0 1 4 copy a a1 => 0", "1 2 3 copy a a2 => 0"];
    assert!(verdict("a0", &lost, "a20").starts_with("expected answers"));
    let skewed = ["0 1 4 copy a b1 => 0", "1 2 3 copy b a2 => 0"];
    assert!(verdict("a0 b0", &skewed, "a20 b10").starts_with("expected answers"));
}

#[test]
fn what_a_transaction_rolls_back_or_fails_to_commit_is_never_seen() {
    for undone in ["0 1 4 undone-copy a b1 => 0", "0 1 4 copy a b1 => error"] {
        assert_eq!(verdict("a0", &[undone, "1 2 3 get b => -"], "a0"), "fine");
        let dirty = verdict("a0", &[undone, "1 2 3 get b => 10"], "a0");
        assert!(dirty.starts_with("expected answers"));
        let kept = verdict("a0", &[undone, "1 2 3 get b => -"], "a0 b10");
        assert!(kept.starts_with("no order of the calls leaves"));
    }
}

#[test]
fn a_transaction_commits_all_that_came_before_it_or_nothing() {
    let after = |line| recoverable(&["0 1 2 put a1 => -", line], Durability::Commits);
    let whole = || vec![contents("a1 b21")];
    assert_eq!(after("0 3 4 copy a b2 => 1"), (true, whole()));
    assert_eq!(after("0 3 - copy a b2 => cut"), (false, whole()));
    assert_eq!(after("0 3 4 copy a b2 => error"), (false, whole()));
    assert_eq!(after("0 3 4 undone-copy a b2 => 1"), (false, vec![]));
}

/// Clients call at random on a few keys. Each call takes effect at some moment while it is under way.
fn random_history(seed: u64, clients: usize, calls: usize) -> History {
    let (mut dice, mut history, mut values) = (
        crate::Dice::seeded(seed),
        History::default(),
        Contents::new(),
    );
    let mut under_way: Vec<Option<(usize, Option<Answer>)>> = vec![None; clients];
    while history.events.len() < calls || under_way.iter().any(Option::is_some) {
        let (client, count) = (dice.below(clients), history.events.len());
        let [key, other] = [(); 2].map(|()| Bytes::from(dice.pick(&["a", "b", "c"])));
        let value = Bytes::from(&*count.to_string());
        under_way[client] = match under_way[client].take() {
            None if count >= calls => None,
            None => {
                let entries = [(key.clone(), Some(value.clone())), (other, None)]
                    .map(|(key, value)| Entry { key, value });
                let request = match dice.below(8) {
                    0 => Request::Write {
                        entries: entries.into(),
                    },
                    1 | 2 => Request::Put { key, value },
                    3 => Request::Append { key, value },
                    _ => Request::Get { key },
                };
                Some((history.begin(client, request), None))
            }
            Some((index, None)) => match &history.events[index].request {
                get @ Request::Get { .. } => Some((index, Some(get.apply(&mut values)))),
                write => Some((
                    index,
                    Some(write.apply(&mut values)).and(Some(Answer::Done)),
                )),
            },
            Some((index, Some(answer))) => {
                history.end(index, Ending::Answered(answer));
                None
            }
        };
    }
    history
}

/// Has the last get find `value`.
fn falsify(history: &mut History, value: &str) {
    let last = history
        .events
        .iter_mut()
        .rfind(|it| matches!(it.request, Request::Get { .. }));
    last.into_iter()
        .for_each(|it| it.ending = Ending::Answered(Answer::Value(Some(value.into()))));
}

#[test]
fn the_search_for_one_linearization_agrees_with_the_search_for_all() {
    let (before, mut verdicts) = (Contents::new(), [0, 0]);
    for seed in 0..600 {
        let mut history = random_history(seed, 3, 9);
        falsify(&mut history, &(seed % 9).to_string());
        if seed % 2 == 0 {
            let cut = &mut history.events[seed as usize % 9];
            (cut.ended, cut.ending) = (u32::MAX, Ending::Never);
        }
        let holds = Judgement::of(&history, &before, None).is_ok();
        assert_eq!(
            linearize(&history.events, &before, None).is_ok(),
            holds,
            "{history}"
        );
        verdicts[usize::from(holds)] += 1;
    }
    assert!(verdicts.iter().all(|&it| it > 40), "{verdicts:?}");
}

#[test]
fn thousands_of_calls_are_judged() {
    let (mut history, before) = (random_history(1, 8, 5000), Contents::new());
    assert!(linearize(&history.events, &before, None).is_ok());
    falsify(&mut history, "7");
    let message = linearize(&history.events, &before, None)
        .unwrap_err()
        .message;
    assert!(
        message.contains(" earlier calls") && message.lines().count() < 40,
        "{message}"
    );
}

/// `PORCUPINE_HISTORIES` is the folder `test_data/kv` of Anish Athalye's Porcupine.
#[test]
#[ignore = "needs Porcupine's histories"]
fn the_histories_of_porcupine_have_their_known_verdicts() {
    let folder = std::env::var("PORCUPINE_HISTORIES").unwrap();
    for name in [
        "c01-ok", "c01-bad", "c10-ok", "c10-bad", "c50-ok", "c50-bad",
    ] {
        let (mut history, mut before, mut under_way) =
            (History::default(), Contents::new(), BTreeMap::new());
        for line in std::fs::read_to_string(format!("{folder}/{name}.txt"))
            .unwrap()
            .lines()
        {
            let fields = Vec::from_iter(
                line.trim_matches(['{', '}'])
                    .split(", ")
                    .map(|it| it.split_once(' ').unwrap().1),
            );
            let (client, [key, value]) = (
                fields[0].parse().unwrap(),
                [3, 4].map(|at| Bytes::from(fields[at].trim_matches('"'))),
            );
            before.insert(key.clone(), "".into());
            match (fields[1], fields[2]) {
                (":ok", ":get") => history.end(
                    under_way[&client],
                    Ending::Answered(Answer::Value(Some(value))),
                ),
                (":ok", _) => history.end(under_way[&client], Ending::Answered(Answer::Done)),
                (_, ":get") => {
                    _ = under_way.insert(client, history.begin(client, Request::Get { key }))
                }
                (_, ":put") => {
                    _ = under_way.insert(client, history.begin(client, Request::Put { key, value }))
                }
                _ => {
                    _ = under_way.insert(
                        client,
                        history.begin(client, Request::Append { key, value }),
                    )
                }
            }
        }
        let began = std::time::Instant::now();
        assert_eq!(
            linearize(&history.events, &before, None).is_ok(),
            name.ends_with("ok"),
            "{name}"
        );
        println!(
            "{name}: {} calls in {:?}",
            history.events.len(),
            began.elapsed()
        );
    }
}
