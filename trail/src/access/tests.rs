use kwitness_events::Timestamp;

use super::*;
use crate::rows::Totals;

fn usage(rights: &[[&str; 3]]) -> Usage {
    let time = Timestamp::from_micros(0);
    let totals = Totals { count: 1, records: 0, bytes: 0, first: time, last: time };
    let right = |[op, kind, name]: &[&str; 3]| (Right::literal("User:a", op, kind, name), totals);
    Usage { rights: rights.iter().map(right).collect(), ..Usage::default() }
}

fn granted(usage: &Usage, prefixes: &Prefixes) -> Vec<String> {
    let spell = |right: Right| {
        let wildcard = if right.pattern_type == Pattern::Prefixed { "*" } else { "" };
        format!("{} {} {}{wildcard}", right.op, right.resource_type, right.resource_name)
    };
    grants(usage, prefixes).rights.into_keys().map(spell).collect()
}

#[test]
fn implied_rights_are_dropped_and_only_generated_names_get_a_prefix() {
    const UUID: &str = "0f8fad5b-d9cb-469f-a165-70867728950e";
    let usage = usage(&[
        ["READ", "Group", "app"],
        ["DESCRIBE", "Group", "app"],
        ["READ", "Group", &format!("own-{UUID}")],
        ["WRITE", "TransactionalId", &format!("app-{UUID}-1")],
        ["WRITE", "Topic", "app-store-changelog"],
        ["DESCRIBE", "Topic", "app-input"],
        ["READ", "Topic", "app-input"],
        ["DESCRIBE", "Topic", "other-store-changelog"],
    ]);
    let own = format!("READ Group own-{UUID}");
    assert_eq!(
        granted(&usage, &Prefixes::default()),
        [
            "READ Group app",
            &own,
            "WRITE Topic app-*",
            "READ Topic app-input",
            "DESCRIBE Topic other-store-changelog",
            "WRITE TransactionalId app-*"
        ]
    );
    assert!(
        grants(&usage, &Prefixes::default())
            .notes
            .iter()
            .any(|note| note.contains("--prefix \"own-\""))
    );
    let literal = granted(&usage, &Prefixes { given: vec!["own-".into()], only_given: true });
    assert_eq!(
        Vec::from_iter(literal.iter().filter(|right| right.ends_with('*'))),
        ["READ Group own-*"]
    );
}

#[test]
fn no_format_turns_a_name_into_a_wildcard() {
    let rights = [
        Right::literal("User:a", "READ", "Group", "*"),
        Right::literal("User:*", "READ", "Group", "g"),
        Right::literal("User:a", "READ", "Group", " *"),
        Right::literal("User:a", "READ", "Group", "kept"),
    ];
    for (format, left_out) in [(Export::KafkaAcls, 3), (Export::Strimzi, 2), (Export::Policy, 3)] {
        let (text, warnings) = export(format, rights.iter(), "c");
        assert_eq!(warnings.len(), left_out, "{warnings:?}");
        assert!(text.contains("kept") && !text.replace("\" *\"", "").contains('*'), "{text}");
    }
}
