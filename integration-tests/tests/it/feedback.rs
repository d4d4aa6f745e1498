//! The trail does not feed itself, wherever the audit topic is.

use std::time::{Duration, Instant};

use kwitness_integration_tests::kafka::{Kafka, Listener::Open};
use kwitness_integration_tests::librdkafka::{Rd, drain};
use kwitness_integration_tests::proxy::{Launch, Proxy};
use kwitness_integration_tests::raw::{Raw, Topic, batch};
use kwitness_integration_tests::trail::offsets_of;
use kwitness_integration_tests::*;
use rdkafka::consumer::Consumer;

fn auditing_into(launch: Launch, gateway: &str, topic: &str) -> Proxy {
    let emitters = format!(
        "[log, {{kafka: {{bootstrapServers: '{gateway}', topic: {topic}, partitions: 3}}}}]"
    );
    launch.set("audit.emitters", &emitters).start()
}

#[test]
#[ignore = "needs real Kafka"]
fn an_idle_system_settles() {
    let brokers = Kafka::shared().bootstrap(Open);
    let [own, a, b] = [(); 3].map(|()| Launch::new(&brokers));
    let (own_address, a_address, b_address, topic) =
        (own.address(), a.address(), b.address(), unique("audit"));
    let proxies = [
        auditing_into(own.sealed(), &own_address, &topic),
        auditing_into(a, &b_address, &unique("audit")),
        auditing_into(b, &a_address, &unique("audit")),
    ];
    for proxy in &proxies {
        wait_until("a first delivery", || {
            proxy.metric("kwitness_emitter_delivered_events_total{emitter=\"kafka\"}") > 0.0
        });
    }
    let siem = Rd::to(&own_address).set("client.id", "siem").consumer();
    siem.subscribe(&[&topic]).unwrap();
    wait_until("the SIEM's first record", || !drain(&siem, |_| ()).is_empty());

    // A rate takes time to measure: ten seconds to settle, then a minute that holds every window's end.
    let read_for = |seconds| {
        let end = Instant::now() + Duration::from_secs(seconds);
        while Instant::now() < end {
            drain(&siem, |_| ());
        }
        proxies.each_ref().map(|proxy| proxy.trail().len())
    };
    let (before, after) = (read_for(10), read_for(60));
    for (before, after) in before.into_iter().zip(after) {
        assert!(after - before <= 20, "{} events in an idle minute", after - before);
    }
    assert!(!proxies[0].trail().with("clientId", "siem").offsets("Read", &topic).is_empty());
    assert_eq!(proxies[0].trail().of("Write").len(), 0);
    assert_eq!(proxies[1].trail().of("Write").distinct("clientId"), ["kwitness-emitter"]);
}

#[test]
#[ignore = "needs real Kafka"]
fn a_full_queue_does_not_block_the_emitters_that_would_empty_it() {
    let kafka = Kafka::shared();
    let tiny = || {
        Launch::new(&kafka.bootstrap(Open))
            .set("audit", "{queueSize: 4KiB, coalesce: {offsets: 0s, decisions: 0s}}")
    };
    let [own, a, b] = [(); 3].map(|()| tiny());
    let gateways = [own.address(), b.address(), a.address()];
    let audit_topics = [(); 3].map(|()| unique("audit"));
    let mut proxies: Vec<_> = [own, a, b]
        .into_iter()
        .zip(0..)
        .map(|(launch, n)| auditing_into(launch, &gateways[n], &audit_topics[n]))
        .collect();
    let topic = kafka.topic("busy", 3);
    let written: Vec<_> = std::thread::scope(|scope| {
        let write = |address: String| {
            Rd::to(&address).set("batch.num.messages", "1").produce(&topic.name, 3, 300)
        };
        let writers: Vec<_> = proxies
            .iter()
            .map(|proxy| proxy.address())
            .map(|address| scope.spawn(move || write(address)))
            .collect();
        writers.into_iter().map(|writer| writer.join().unwrap()).collect()
    });
    assert!(proxies.iter().all(|proxy| proxy.stderr().contains("has filled the queue")));

    // Its own gateway stays open to the emitter until the last event is through.
    let trail = proxies[0].stop();
    trail.assert_well_formed();
    assert_eq!(trail.offsets("Write", &topic.name), offsets_of(&written[0]));
    assert_eq!(Rd::to(&kafka.bootstrap(Open)).audit_topic(&audit_topics[0]).0, trail);
}

#[test]
fn the_emitters_client_id_exempts_only_its_own_topic_and_never_shows() {
    let (sender, learned) = std::sync::mpsc::channel();
    let sink =
        scripted::serve(move |call| drop(sender.send(call.header.client_id.unwrap().to_string())));
    let launch = Launch::new(&scripted::agreeable())
        .set("shutdownTimeout", "2s")
        .set("audit.coalesce.offsets", "0s");
    let proxy = auditing_into(launch, &sink, "audit");
    let secret = learned.recv_timeout(PATIENCE).unwrap();
    for (client_id, topic) in
        [(&*secret, "audit"), (&secret, "payments"), ("kwitness-emitter", "audit")]
    {
        Raw::connect(&proxy.address())
            .named(client_id)
            .call(9, &Topic::named(topic).produce(0, batch(0, 1, 1)));
    }
    proxy.wait_for("ClientClose", 3);
    let trail = proxy.trail();
    assert_eq!(
        (trail.of("Write").len(), trail.of("Write").distinct("topicName")),
        (2, vec!["audit", "payments"])
    );
    assert!(!format!("{trail:?}{}", proxy.stderr()).contains(&secret));
}
