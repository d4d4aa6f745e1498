//! The contract that every emitter keeps, whatever its destination does: it makes progress or is
//! reported as failing with the cause, it catches up without a restart, and it drops an event only
//! when that one is refused while others are accepted.
//!
//! Each clause is one function here, which `contract!` runs for every emitter that it applies to.

pub mod destination;
mod http_routes;
mod protocols;
mod real_kafka;
mod tls;
mod tls_front;

use kwitness_integration_tests::proxy::{Launch, Proxy};
use kwitness_integration_tests::raw::{Raw, Topic, batch};
use kwitness_integration_tests::trail::Trail;
use kwitness_integration_tests::*;

use self::destination::{Behaviour, Destination, Kind, Stage, Words};

/// Makes a module for each clause, with a test for each of the emitters listed.
macro_rules! contract {
    ($($clause:ident: $($emitter:ident),+;)+) => {$(
        mod $clause {$(
            #[test]
            fn $emitter() {
                super::$clause(super::Kind::named(stringify!($emitter)));
            }
        )+}
    )+};
}
use contract;

contract! {
    a_hang_at_any_stage_is_reported: log, kafka, http, otlp;
    refusing_everything_drops_nothing: log, kafka, http, otlp;
    a_destination_that_vanishes_is_found_again: log, kafka, http, otlp;
    a_size_limit_in_any_words_is_learned: kafka, http, otlp;
    only_events_that_alone_are_refused_are_dropped: kafka, http, otlp;
    an_event_over_the_size_limit_is_dropped: kafka, http, otlp;
    a_refused_events_dropped_is_kept: kafka, http, otlp;
}

/// A proxy that writes its trail to stdout and to the emitter `siem`, and one client of it.
struct Subject {
    proxy: Proxy,
    client: Raw,
    writes: usize,
}

fn with_emitter(launch: Launch, emitter: &str) -> Launch {
    launch
        .set("audit.coalesce", "{offsets: 0s, decisions: 0s}")
        .set("audit.emitters", &format!("[log, {emitter}]"))
}

fn launch(emitter: &str) -> Launch {
    with_emitter(Launch::new(&scripted::agreeable()), emitter)
}

impl Subject {
    fn start(launch: Launch) -> Self {
        let proxy = launch.start();
        Self { client: Raw::connect(&proxy.address()), proxy, writes: 0 }
    }

    /// One whose emitter has delivered its first events.
    fn delivering_to(destination: &Destination, settings: &str) -> Self {
        let mut subject = Self::start(launch(&destination.emitter(settings)));
        subject.write("first", 1);
        subject.catches_up(destination);
        subject
    }

    /// Causes `count` events `Write` at once.
    fn write(&mut self, topic: &str, count: usize) {
        let mut request = Topic::named(topic).produce(0, batch(0, 1, 1));
        let partitions = &mut request.topic_data[0].partition_data;
        *partitions =
            (0..count as i32).map(|index| partitions[0].clone().with_index(index)).collect();
        self.client.call(9, &request);
        self.writes += count;
        self.proxy.wait_for("Write", self.writes);
    }

    fn metric(&self, name: &str) -> f64 {
        self.proxy.metric(&format!("kwitness_emitter_{name}{{emitter=\"siem\"}}"))
    }

    /// Waits until stderr, `/readyz` and the metric say that it fails, with one of these causes.
    #[track_caller]
    fn fails_with(&self, causes: &[&str]) {
        let names_cause = |text: String| {
            let mut lines =
                text.lines().filter(|line| line.contains("emitter siem cannot deliver"));
            lines.any(|line| causes.iter().any(|cause| line.contains(cause)))
        };
        wait_until(&format!("a failure with one of {causes:?}"), || {
            self.metric("up") == 0.0
                && names_cause(self.proxy.get("/readyz").1)
                && names_cause(self.proxy.stderr())
        });
    }

    fn wait_until_healthy(&self) {
        let events = self.proxy.trail().len() as f64;
        wait_until("the emitter to catch up", || {
            self.metric("delivered_events_total") + self.metric("dropped_events_total") >= events
                && (self.metric("up"), self.metric("lag_events")) == (1.0, 0.0)
        });
    }

    /// Waits until the emitter says that it is done, and checks that nothing is missing.
    #[track_caller]
    fn catches_up(&self, destination: &Destination) {
        let trail = self.proxy.trail();
        self.wait_until_healthy();
        assert_eq!(self.metric("dropped_events_total"), 0.0);
        wait_until("every event", || destination.received().starts_with(&trail));
    }

    /// Checks that the destination has every event but the `unwanted`, and a report of just those.
    #[track_caller]
    fn drops_only(&self, destination: &Destination, unwanted: impl Fn(&str) -> bool) {
        let is_unwanted = |event: &serde_json::Value| unwanted(&event.to_string());
        let lost = self.proxy.trail().iter().filter(|event| is_unwanted(event)).count() as u64;
        assert!(lost > 0);
        wait_until("the reports", || {
            destination.received().of("EventsDropped").sum("dropped") >= lost
                && self.proxy.trail().of("EventsDropped").sum("dropped") >= lost
        });
        self.wait_until_healthy();
        let (trail, received) = (self.proxy.trail(), destination.received());
        assert_eq!(received, Trail(trail.iter().filter(|e| !is_unwanted(e)).cloned().collect()));
        assert_eq!(
            crate::emitters::accounted(&received, "siem"),
            (1..=trail.len() as u64).collect::<Vec<_>>()
        );
        assert_eq!(self.metric("dropped_events_total"), lost as f64);
    }
}

/// The connections that hang stay open, so only the emitter's own timeouts can free it.
fn a_hang_at_any_stage_is_reported(kind: Kind) {
    let destination = Destination::new(kind);
    let (settings, stages) = match kind {
        Kind::Log => ("", &[Stage::Connected][..]),
        Kind::Kafka => (
            "properties: {socket.timeout.ms: 1000, socket.connection.setup.timeout.ms: 1000}",
            &[Stage::Connected, Stage::RequestRead, Stage::AnswerBegun][..],
        ),
        _ => ("timeout: 1s", &[Stage::Connected, Stage::RequestRead, Stage::AnswerBegun][..]),
    };
    let mut subject = Subject::delivering_to(&destination, settings);
    for &stage in stages {
        destination.set(Behaviour::Hangs(stage));
        subject.write("during", 1);
        subject.fails_with(match kind {
            Kind::Log => &["has taken nothing"],
            Kind::Kafka => &["timed out", "nothing for", "has answered within"],
            _ => &["has not answered within 1s"],
        });
        destination.set(Behaviour::Sound);
        subject.catches_up(&destination);
    }
}

fn refusing_everything_drops_nothing(kind: Kind) {
    let destination = Destination::new(kind);
    let cause = match kind {
        Kind::Log => "No space left",
        Kind::Kafka => "InvalidRecord",
        _ => protocols::REASON,
    };
    let mut subject = Subject::delivering_to(&destination, "");
    destination.set(Behaviour::Refuses(""));
    subject.write("during", 24);
    subject.fails_with(&[cause]);
    wait_until("some retries", || subject.metric("errors_total") >= 3.0);
    destination.set(Behaviour::Sound);
    subject.catches_up(&destination);
}

fn a_destination_that_vanishes_is_found_again(kind: Kind) {
    let destination = Destination::new(kind);
    let mut subject = Subject::delivering_to(&destination, "");
    destination.set(Behaviour::Gone);
    subject.write("during", 3);
    subject.fails_with(&["Connection refused", "File exists"]);
    destination.set(Behaviour::Sound);
    subject.catches_up(&destination);

    // It is replaced by another, with no outage between them.
    destination.replace();
    subject.write("after", 3);
    subject.catches_up(&destination);
}

fn a_size_limit_in_any_words_is_learned(kind: Kind) {
    for words in [Words::Usual, Words::Unusual, Words::None] {
        // librdkafka retries a closed connection by itself, and a broker never closes one for this.
        if (kind, words) == (Kind::Kafka, Words::None) {
            continue;
        }
        let destination = Destination::new(kind);
        let mut subject = Subject::delivering_to(&destination, "");
        destination.set(Behaviour::Limits(32 << 10, words));
        subject.write("many", 300);
        subject.catches_up(&destination);
        assert!(destination.refusals() > 0);
    }
}

#[test]
fn a_413_is_read_although_the_server_closes_before_it_has_the_body() {
    let destination = Destination::new(Kind::Http);
    let mut subject = Subject::delivering_to(&destination, "");
    destination.set(Behaviour::Limits(64 << 10, Words::Usual));
    subject.write("many", 2000);
    subject.catches_up(&destination);
    assert!(destination.refusals() > 0 && !subject.proxy.stderr().contains("Broken pipe"));
}

fn only_events_that_alone_are_refused_are_dropped(kind: Kind) {
    let destination = Destination::new(kind);
    let mut subject = Subject::delivering_to(&destination, "");
    destination.set(Behaviour::Refuses("poison"));
    for (topic, count) in [("good", 5), ("poison", 20), ("good", 5), ("poison", 1)] {
        subject.write(topic, count);
    }
    subject.drops_only(&destination, |event| event.contains("poison"));
}

fn an_event_over_the_size_limit_is_dropped(kind: Kind) {
    let destination = Destination::new(kind);
    let mut subject = Subject::delivering_to(&destination, "");
    destination.set(Behaviour::Limits(1000, Words::Usual));
    subject.client = Raw::connect(&subject.proxy.address()).named(&"\u{1}".repeat(200));
    subject.write("large", 1);
    subject.drops_only(&destination, |event| event.len() > 1000);
}

fn a_refused_events_dropped_is_kept(kind: Kind) {
    let destination = Destination::new(kind);
    let mut subject = Subject::delivering_to(&destination, "");
    // Every `EventsDropped` has this word in it, too.
    destination.set(Behaviour::Refuses("rejected"));
    subject.write("rejected", 1);
    subject.fails_with(&["never dropped"]);
    subject.write("good", 1);
    destination.set(Behaviour::Refuses(":\"rejected\",\"partition"));
    wait_until("the report", || !destination.received().of("EventsDropped").is_empty());
    subject.wait_until_healthy();
    let all: Vec<_> = (1..=subject.proxy.trail().len() as u64).collect();
    wait_until("every report", || {
        crate::emitters::accounted(&destination.received(), "siem").starts_with(&all)
    });
}

/// Nothing has been accepted yet, and the batch in hand holds nothing else.
#[test]
fn a_refused_first_event_is_dropped_once_a_later_one_is_accepted() {
    let destination = Destination::new(Kind::Http);
    destination.set(Behaviour::Refuses("ProxyStartup"));
    let proxy = launch(&destination.emitter("")).start();
    proxy.wait_for_stderr("emitter siem cannot deliver");
    let mut subject = Subject { client: Raw::connect(&proxy.address()), proxy, writes: 0 };
    subject.write("good", 1);
    subject.drops_only(&destination, |event| event.contains("ProxyStartup"));
}

#[test]
fn a_token_that_the_collector_repeats_is_not_shown() {
    for kind in [Kind::Http, Kind::Otlp] {
        let destination = Destination::new(kind);
        destination.set(Behaviour::Refuses(""));
        let emitter = destination.emitter("headers: {Authorization: Splunk hunter2}");
        let subject = Subject::start(launch(&emitter));
        subject.fails_with(&["Splunk [redacted]"]);
        assert!(!subject.proxy.stderr().contains("hunter2"));
    }
}

/// The exit code of `kwitness check`, and all that it prints.
fn check(launch: &Launch, args: &[&str]) -> (i32, String) {
    let output = launch.command("check").args(args).output().unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    (output.status.code().unwrap(), text)
}

#[test]
fn check_stores_nothing_and_says_ok_only_for_what_it_has_tried() {
    for (kind, is_proven) in
        [(Kind::Log, true), (Kind::Kafka, false), (Kind::Http, false), (Kind::Otlp, true)]
    {
        let destination = Destination::new(kind);
        let launch = launch(&destination.emitter(""));
        let (code, text) = check(&launch, &[]);
        assert_eq!((code, text.contains("ok: emitter siem")), (0, is_proven), "{kind:?}: {text}");
        assert!(destination.received().is_empty());
        if kind != Kind::Kafka {
            destination.set(Behaviour::Gone);
            let (code, text) = check(&launch, &[]);
            assert!(code == 1 && text.contains("failed: emitter siem"), "{kind:?}: {text}");
        }
    }
}

#[test]
fn check_offline_refuses_kafka_properties_that_cannot_work() {
    let sasl = "security.protocol: sasl_ssl";
    for (properties, cause) in [
        (format!("{sasl}, sasl.mechanism: GSSAPI"), "lacks the SASL mechanism GSSAPI"),
        (format!("{sasl}, sasl.mechanisms: AWS_MSK_IAM"), "lacks the SASL mechanism AWS_MSK_IAM"),
        (format!("{sasl}, sasl.mechanism: OAUTHBEARER"), "needs sasl.oauthbearer.method=oidc"),
        (sasl.into(), "GSSAPI, which is the default"),
        (format!("{sasl}, sasl.mechanism: PLAIN"), "sasl.username and sasl.password must be set"),
        ("security.protocol: ssl, ssl.ca.location: missing.pem".into(), "ssl.ca.location"),
    ] {
        let emitter =
            format!("{{kafka: {{bootstrapServers: '127.0.0.1:1', properties: {{{properties}}}}}}}");
        let (code, text) = check(&launch(&emitter), &["--offline"]);
        assert!(code == 2 && text.contains(cause), "{properties}: {text}");
    }
}
