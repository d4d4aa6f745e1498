use kwitness_integration_tests::process::run;
use kwitness_integration_tests::proxy::Launch;
use kwitness_integration_tests::questions::questions;
use kwitness_integration_tests::s3::S3;
use kwitness_integration_tests::{scripted, wait_until};

use super::emitter::{archiving, assert_has_each_event_once, produce};
use super::*;

const ARCHIVE: &str = "s3://audit/kafka/prod";

impl Site {
    fn on_s3(&self, s3: &S3, args: &str) -> String {
        run(s3
            .configure(&mut kwitness(&[]))
            .args(args.split(' '))
            .arg(ARCHIVE)
            .current_dir(self.folder.path()))
    }
}

#[test]
#[ignore = "needs the S3 server"]
fn commands_work_through_paged_listings_throttling_and_cut_connections() {
    let (s3, site) = (S3::start(5), Site::new(&several_days(3_000)));
    for (part, fault) in site.lines.chunks(800).zip(["", "throttle", "cut", "throttle", "cut"]) {
        s3.set_fault(fault);
        fs::write(site.path("part.jsonl"), part.join("\n") + "\n").unwrap();
        site.on_s3(&s3, "archive import part.jsonl --to");
    }
    let expected = site.run("query trail.jsonl");
    for fault in ["throttle", "cut"] {
        s3.set_fault(fault);
        assert!(site.on_s3(&s3, "query") == expected);
        assert!(site.on_s3(&s3, "verify --whole --key key.pub").contains(" 0 repeats"));
        site.on_s3(&s3, "archive compact");
    }
    let requests = s3.set_fault("down");
    assert!(requests.iter().filter(|request| *request == "GET /audit").count() > 10);
    let found = finish(s3.configure(&mut kwitness(&["verify", ARCHIVE])), "");
    assert!(
        !found.succeeded && found.stderr.contains("SlowDown") && found.stdout.is_empty(),
        "{}",
        found.stderr
    );
}

#[test]
#[ignore = "needs the S3 server"]
fn the_offset_question_takes_few_requests() {
    let (s3, site) = (
        S3::start(1000),
        Site::new(&GeneratedTrail { events_per_second: 0.005, ..several_days(20_000) }),
    );
    site.on_s3(&s3, "archive import trail.jsonl --to");
    assert!(s3.set_fault("").iter().filter(|request| request.starts_with("PUT")).count() > 50);
    let question = format!("query {}", questions(&site.facts, 1)[0].args.join(" "));
    let answer = site.on_s3(&s3, &question);
    assert_eq!(answer, site.run(&format!("{question} trail.jsonl")));
    let requests = s3.set_fault("");
    assert!(requests.len() <= 5 + answer.lines().count(), "{requests:#?}");
}

#[test]
#[ignore = "needs the S3 server"]
fn the_emitter_outlasts_outages_and_kills_and_only_ever_adds_objects() {
    let s3 = S3::start(5);
    let settings = format!("to: '{ARCHIVE}', flushEvery: 200ms, s3: {}", s3.settings());
    let mut proxy = archiving(&scripted::agreeable(), &settings)
        .variable("AWS_EC2_METADATA_DISABLED", "true")
        .start();
    let (mut requests, lag) = (Vec::new(), r#"kwitness_emitter_lag_events{emitter="archive"}"#);
    for fault in ["cut", "down", "throttle", "cut"] {
        requests.extend(s3.set_fault(fault));
        produce(&proxy, 200);
        match fault {
            "down" => proxy.wait_for_stderr("SlowDown"),
            _ => wait_until("a flush", || {
                proxy.metric(r#"kwitness_emitter_delivered_events_total{emitter="archive"}"#)
                    > 200.0
            }),
        }
        proxy.kill();
        proxy.restart();
    }
    wait_until("the backlog", || proxy.metric(lag) == 0.0);
    requests.extend(s3.set_fault(""));
    proxy.stop();
    assert!(
        requests
            .iter()
            .all(|request| !request.starts_with("DELETE") && !request.starts_with("POST"))
    );
    assert!(!proxy.stderr().contains(&s3.secret));
    assert_has_each_event_once(&proxy, |args| run(s3.configure(&mut kwitness(args)).arg(ARCHIVE)));
}

#[test]
#[ignore = "needs the S3 server"]
fn a_wrong_bucket_key_or_region_is_named() {
    let s3 = S3::start(1000);
    let right = format!("[{{archive: {{to: '{ARCHIVE}', s3: {}}}}}]", s3.settings());
    let check = |emitters: &str| {
        let launch = Launch::new(&scripted::agreeable())
            .variable("AWS_EC2_METADATA_DISABLED", "true")
            .set("audit.emitters", emitters);
        finish(&mut launch.command("check"), "")
    };
    assert!(check(&right).stdout.contains("s3://audit/kafka/prod can be listed"));
    for (right_value, wrong, variable, message) in [
        ("//audit", "//audlt", "", "the bucket audlt does not exist".to_owned()),
        (
            &s3.key_id,
            "AKIAWRONG",
            "AWS_ACCESS_KEY_ID",
            "does not know the access key id AKIAWRONG".into(),
        ),
        (
            &s3.secret,
            "hunter2",
            "AWS_SECRET_ACCESS_KEY",
            format!("secret access key does not belong to the access key id {}", s3.key_id),
        ),
        (
            S3::REGION,
            "us-west-2",
            "AWS_REGION",
            "not in the region us-west-2, but in eu-west-1".into(),
        ),
    ] {
        let mut query = kwitness(&["query", &ARCHIVE.replace(right_value, wrong)]);
        s3.configure(&mut query).envs((!variable.is_empty()).then_some((variable, wrong)));
        for found in [check(&right.replace(right_value, wrong)), finish(&mut query, "")] {
            assert!(
                !found.succeeded
                    && found.stderr.contains(&message)
                    && !found.stderr.contains("hunter2"),
                "{}",
                found.stderr
            );
        }
    }
    let found = finish(s3.configure(&mut kwitness(&["query", "s3://audit/elsewhere"])), "");
    assert!(
        !found.succeeded && found.stderr.contains("no archive under this prefix"),
        "{}",
        found.stderr
    );
}
