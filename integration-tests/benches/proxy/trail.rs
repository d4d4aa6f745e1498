//! Checks a subject's trail against what the load saw, and weighs it.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader};
use std::process::Stdio;

use kwitness_integration_tests::proxy::{Proxy, kwitness};
use serde_json::Value;

/// For each event, topic and partition: the number of offsets and their sum.
#[derive(Debug, Default, PartialEq)]
pub struct Tally(BTreeMap<(String, String, i64), (i64, i128)>);

impl Tally {
    pub fn add(&mut self, event: &str, topic: &str, partition: i64, first: i64, last: i64) {
        let (count, sum) = self.0.entry((event.into(), topic.into(), partition)).or_default();
        *count += last - first + 1;
        *sum += i128::from(first + last) * i128::from(last - first + 1) / 2;
    }
}

/// Stops the proxy. Returns the bytes of JSON in each period, given the times at which those began.
pub fn check(mut proxy: Proxy, by_client: &Tally, starts: &[String]) -> Vec<f64> {
    proxy.stop();
    let mut query =
        kwitness(&["query"]).arg(proxy.path("trail")).stdout(Stdio::piped()).spawn().unwrap();
    let (mut by_events, mut sizes) = (Tally::default(), vec![0.0; starts.len()]);
    for line in BufReader::new(query.stdout.take().unwrap()).lines().map(Result::unwrap) {
        let event: Value = serde_json::from_str(&line).unwrap();
        let (text, number) =
            (|field: &str| event[field].as_str().unwrap(), |value: &Value| value.as_i64().unwrap());
        sizes[starts.iter().rposition(|start| **start <= *text("timestamp")).unwrap_or(0)] +=
            line.len() as f64;
        for range in event["offsets"].as_array().into_iter().flatten() {
            by_events.add(
                text("event"),
                text("topicName"),
                number(&event["partition"]),
                number(&range["first"]),
                number(&range["last"]),
            );
        }
    }
    assert!(
        query.wait().unwrap().success() && by_events == *by_client,
        "the trail does not match the client"
    );
    sizes
}
