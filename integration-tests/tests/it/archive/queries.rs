use kwitness_integration_tests::repository;
use serde_json::Value;

use super::*;

#[test]
fn an_archive_answers_generated_filters_as_the_json_does() {
    let site = Site::archived(&several_days(6_000), 3);
    site.assert_whole("archive");
    let mut random = fastrand::Rng::with_seed(14);
    let (mut answered, rounds) = (0, 60);
    for round in 0..rounds {
        let event: Value =
            serde_json::from_str(&site.lines[random.usize(..site.lines.len())]).unwrap();
        let other: Value =
            serde_json::from_str(&site.lines[random.usize(..site.lines.len())]).unwrap();
        let text = |value: &Value| {
            value.as_str().map(String::from).or(value.as_i64().map(|number| number.to_string()))
        };
        let (time, other_time) = (text(&event["timestamp"]), text(&other["timestamp"]));
        let topic = text(&event["topicName"]).or(text(&event["resourceName"]));
        let filters = [
            ("--event", text(&event["event"])),
            (
                "--principal",
                text(&event["principal"])
                    .map(|name| if round % 2 == 0 { name } else { format!("{}*", &name[5..8]) }),
            ),
            (
                "--topic",
                topic.map(|name| if round % 3 == 0 { format!("*{}", &name[3..]) } else { name }),
            ),
            ("--topic-id", text(&event["topicId"])),
            ("--partition", text(&event["partition"])),
            ("--offset", text(&event["offsets"][0][["first", "last"][round % 2]])),
            ("--session", text(&event["sessionId"]).map(|id| id[..3].into())),
            (
                "--peer",
                text(&event["peerAddress"])
                    .map(|address| format!("{}/24", address.rsplit_once(':').unwrap().0)),
            ),
            ("--since", time.clone().min(other_time.clone())),
            ("--until", time.max(other_time)),
        ];
        let chosen = filters.into_iter().filter_map(|(flag, value)| {
            Some(format!("{flag} {} ", value.filter(|_| random.u8(..3) == 0)?))
        });
        let shape = [
            "",
            "--format csv",
            "--format table",
            "--summary",
            "--newest-first --limit 50",
            "--limit 7",
        ][round % 6];
        let args = format!("query {}{shape}", chosen.collect::<String>());
        let [expected, found] =
            ["trail.jsonl", "archive"].map(|source| site.attempt(&format!("{args} {source}")));
        assert!(found.succeeded && found.stdout == expected.stdout, "{args}\n{}", found.stderr);
        if !shape.contains("limit") {
            assert_eq!(found.stderr, expected.stderr, "{args}");
        }
        answered += usize::from(!found.stderr.contains("no event matches"));
    }
    assert_eq!(answered, rounds);

    let oldest_first = site.run("query archive");
    assert!(site.run("query --newest-first archive").lines().eq(oldest_first.lines().rev()));
    assert!(site.run("query archive trail.jsonl archive") == oldest_first);
}

#[test]
fn many_row_groups_of_one_file_come_in_order() {
    let site = Site::archived(&GeneratedTrail { events: 72_000, ..Default::default() }, 1);
    assert!(site.run("query archive").lines().eq(&site.lines));
    assert!(
        site.run("query --newest-first --limit 3 archive").lines().eq(site
            .lines
            .iter()
            .rev()
            .take(3))
    );
    site.run("verify --whole --key key.pub archive");
}

#[test]
fn import_takes_events_in_any_order_and_adds_nothing_twice() {
    let site = Site::new(&several_days(6_000));
    let mut shuffled = [&site.lines[..], &site.lines[..500]].concat();
    fastrand::Rng::with_seed(1).shuffle(&mut shuffled);
    site.import("archive", &shuffled);
    site.assert_whole("archive");
    let files = parquet_files(&site.path("archive"));
    assert!(files.len() < 30, "{files:?}");
    for source in ["trail.jsonl", "archive"] {
        assert!(
            site.run(&format!("archive import --to archive {source}"))
                .starts_with("added 0 events")
        );
    }
    assert_eq!(parquet_files(&site.path("archive")), files);
    site.run("archive import --to second archive");
    site.assert_whole("second");
}

#[test]
fn the_first_releases_trail_and_the_first_archive_format_are_read_whole() {
    let site = Site::new(&several_days(100));
    let fixtures = repository().join("integration-tests/tests/fixtures");
    let (old, key) = (fixtures.join("0.1.0/trail"), fixtures.join("0.1.0/trail/test-only.key.pub"));
    site.run(&format!("archive import --to imported {}", old.join("events.jsonl").display()));
    for archive in [site.path("imported"), fixtures.join("archive-1")] {
        let archive = archive.display();
        assert_eq!(
            site.run(&format!("query {archive}")),
            fs::read_to_string(old.join("events.jsonl")).unwrap()
        );
        site.run(&format!("verify --key {} {archive}", key.display()));
    }
}

#[test]
fn what_cannot_be_read_is_never_an_empty_answer() {
    let site = Site::archived(&several_days(2_000), 1);
    type Damage = fn(&Path);
    let damages: [(Damage, &str); 4] = [
        (|file| fs::remove_file(file).unwrap(), "has been deleted"),
        (|file| fs::write(file, b"PAR1").unwrap(), "is cut off"),
        (
            |file| fs::rename(file, file.with_file_name("part-0.parquet")).unwrap(),
            "part-0.parquet was not read",
        ),
        (
            |file| {
                fs::remove_dir_all(file.parent().unwrap().with_file_name("_index")).unwrap();
                fs::write(file, b"not Parquet at all").unwrap();
            },
            "not a whole Parquet file",
        ),
    ];
    for (damage, warning) in damages {
        damage(&parquet_files(&site.copy())[0]);
        let found = site.attempt("query --session nobody copy");
        assert!(!found.succeeded && found.stderr.contains(warning), "{}", found.stderr);
    }
    // A damaged index costs only time.
    let index = fs::read_dir(site.copy().join("_index")).unwrap().next().unwrap().unwrap().path();
    fs::write(index, b"KWIX").unwrap();
    assert_eq!(site.run("query --event Write copy"), site.run("query --event Write trail.jsonl"));

    for (args, message) in [
        ("archive import --to . trail.jsonl", "is not an archive"),
        ("archive import --to gs://bucket trail.jsonl", "cannot be on gs://"),
        ("archive import --to new key.pub", "key.pub holds no event"),
        ("archive compact nowhere", "nowhere is not an archive"),
        ("archive compact --retain 12m archive", "at least 1d"),
        ("verify --until 2026-03-02 trail.jsonl", "only to an archive"),
    ] {
        let found = site.attempt(args);
        assert!(!found.succeeded && found.stderr.contains(message), "{args}: {}", found.stderr);
    }
}

#[test]
fn progress_shows_on_a_terminal_and_not_in_a_pipe() {
    let site = Site::new(&GeneratedTrail { events: 9_000, ..Default::default() });
    let binary = kwitness_integration_tests::proxy::binary();
    // The pause makes it a long command on any machine.
    let slow = format!(
        "(head -n 100 trail.jsonl; sleep 1; cat trail.jsonl) | {} archive import --to archive -",
        binary.display()
    );
    let run = |program: &str, args: &[&str]| {
        finish(
            std::process::Command::new(program)
                .args(args)
                .env("TERM", "xterm")
                .current_dir(site.folder.path()),
            "",
        )
    };
    assert!(run("script", &["-qec", &slow, "/dev/null"]).stdout.contains("events read"));
    let piped = run("sh", &["-c", &slow]);
    assert!(piped.succeeded && piped.stderr.is_empty(), "{}", piped.stderr);
}
