//! Kafka Connect and MirrorMaker 2 through the proxy. The trail's offsets must be the topics'.

use kwitness_integration_tests::connect::Connect;
use kwitness_integration_tests::kafka::{Kafka, Listener::*};
use kwitness_integration_tests::librdkafka::Rd;
use kwitness_integration_tests::proxy::Launch;
use kwitness_integration_tests::raw::metadata;
use kwitness_integration_tests::trail::{Trail, offsets_of};
use kwitness_integration_tests::*;

/// Returns the topics that were written to.
fn assert_every_record_has_its_write(kafka: &Kafka, trail: &Trail) -> Vec<String> {
    let topics: Vec<_> =
        trail.of("Write").distinct("topicName").into_iter().map(String::from).collect();
    for topic in &topics {
        assert_eq!(trail.offsets("Write", topic), kafka.offsets_in(topic), "{topic}");
    }
    topics
}

#[test]
#[ignore = "needs real Kafka"]
fn connect_in_distributed_mode() {
    let (kafka, name) = (Kafka::shared(), unique("connect"));
    let topic = kafka.topic_named(&format!("{name}-data"), 3).name;
    let mut proxy = Launch::new(&kafka.bootstrap(Open)).start();
    let connect = Connect::worker(&name, &[("bootstrap.servers", &proxy.address())]);
    let output = connect.copy_lines(&topic, 2000);
    wait_until("the sink", || {
        std::fs::read_to_string(&output).unwrap_or_default().lines().count() >= 2000
    });
    connect.stop();

    let trail = proxy.stop();
    let topics = ["config", "data", "offset", "status"].map(|kind| format!("{name}-{kind}"));
    assert_eq!(assert_every_record_has_its_write(kafka, &trail), topics);
    assert_eq!(trail.offsets("Read", &topic), kafka.offsets_in(&topic));
}

#[test]
#[ignore = "needs real Kafka"]
fn mirror_maker_2_between_two_proxies() {
    let (source, target) = (Kafka::shared(), Kafka::start(&[1], ""));
    let (topic, alias) = (source.topic("mirrored", 3).name, unique("east"));
    let written = Rd::to(&source.bootstrap(Open)).produce(&topic, 3, 600);
    let mut proxies = [source, &target].map(|kafka| Launch::new(&kafka.bootstrap(Open)).start());
    let mirror = Connect::mirror_maker(
        [(&alias, &proxies[0].address()), ("west", &proxies[1].address())],
        &topic,
    );
    let copy = format!("{alias}.{topic}");
    wait_until("the copy", || {
        target.direct(1).call(12, &metadata(&[&copy])).topics[0].error_code == 0
    });
    assert_eq!(Rd::to(&target.bootstrap(Open)).consume(&copy, 600), written);
    mirror.stop();

    let [of_source, of_target] = proxies.each_mut().map(|proxy| proxy.stop());
    assert_eq!(of_source.offsets("Read", &topic), offsets_of(&written));
    assert_every_record_has_its_write(source, &of_source);
    assert!(assert_every_record_has_its_write(&target, &of_target).contains(&copy));
}
