//! The load: ready-made frames on plain sockets, so that the client takes little of the two cores
//! and every subject gets exactly the same bytes.

use std::time::{Duration, Instant};

use kafka_protocol::messages::delete_records_request::{
    DeleteRecordsPartition, DeleteRecordsTopic,
};
use kafka_protocol::messages::*;
use kwitness_integration_tests::kafka::{Kafka, Listener::Open};
use kwitness_integration_tests::raw::{Raw, Topic, batch, text};

use crate::measure::{Client, Sample, connect, measure};
use crate::subject::Subject;
use crate::trail::Tally;

pub const WORKLOADS: [&str; 8] =
    ["produce", "consume", "batches", "partitions", "request", "connections", "tail", "handshakes"];
/// 250 records of 1 KiB fill a batch of 256 KiB.
const BULK_RECORDS: i64 = 250;
const BULK_BATCHES: usize = 1200;
pub const STORED_BATCHES: i64 = 800;
const IN_FLIGHT: usize = 5;

pub struct Topics {
    pub written: Topic,
    pub stored: Topic,
    wide: Topic,
    broker: String,
}

impl Topics {
    pub fn create(kafka: &Kafka) -> Self {
        let topics = Self {
            written: kafka.topic("written", 1),
            stored: kafka.topic("stored", 1),
            wide: kafka.topic("wide", 1000),
            broker: kafka.bootstrap(Open),
        };
        let (mut client, fill) =
            (kafka.direct(1), topics.stored.produce(0, batch(0, BULK_RECORDS, 1024)));
        (0..STORED_BATCHES).for_each(|_| drop(client.call(13, &fill)));
        topics
    }

    /// Retention would leave the wide topic a segment for each partition, which is too much memory.
    pub fn make_room_after(&self, workload: &str) {
        if !matches!(workload, "batches" | "partitions") {
            return;
        }
        let partition =
            |index| DeleteRecordsPartition::default().with_partition_index(index).with_offset(-1);
        let topic = DeleteRecordsTopic::default().with_name(text(&self.wide.name).into());
        let all = vec![topic.with_partitions((0..1000).map(partition).collect())];
        Raw::connect(&self.broker)
            .call(2, &DeleteRecordsRequest::default().with_topics(all).with_timeout_ms(60_000));
        std::thread::sleep(Duration::from_millis(1500));
    }
}

pub fn is_bulk(workload: &str) -> bool {
    matches!(workload, "produce" | "consume" | "batches" | "partitions")
}

pub fn run(workload: &str, subject: &Subject, topics: &Topics, tally: &mut Tally) -> Sample {
    match workload {
        "produce" => measure(subject, 1, true, |clients| {
            produce(&mut clients[0], &topics.written, 1, (BULK_RECORDS, 1024), BULK_BATCHES, tally)
        }),
        "consume" => measure(subject, 1, true, |clients| {
            (0..2).map(|_| consume(&mut clients[0], &topics.stored, 1 << 20, tally)).sum()
        }),
        "batches" => measure(subject, 1, true, |clients| {
            produce(&mut clients[0], &topics.wide, 100, (16, 1024), 150, tally)
        }),
        "partitions" => wide(subject, topics, 1000, tally),
        "request" => small(subject, topics, 1, tally),
        "connections" => small(subject, topics, 1000, tally),
        "tail" => measure(subject, 1, false, |clients| tail(&mut clients[0], topics, tally)),
        _ => measure(subject, 0, false, |_| {
            (0..100).for_each(|_| drop(connect(subject)));
            100
        }),
    }
}

/// One record of 1 KiB for each of `partitions` in every request.
pub fn wide(subject: &Subject, topics: &Topics, partitions: i32, tally: &mut Tally) -> Sample {
    measure(subject, 1, true, |clients| {
        produce(
            &mut clients[0],
            &topics.wide,
            partitions,
            (1, 1024),
            60_000 / partitions as usize,
            tally,
        )
    })
}

/// Follows 1,000 partitions in a fetch session. Before each Fetch, five of them get a record directly.
fn tail(client: &mut Client, topics: &Topics, tally: &mut Tally) -> usize {
    const FETCHES: i32 = 400;
    let (topic, mut producer, mut random) =
        (&topics.wide, Raw::connect(&topics.broker), fastrand::Rng::with_seed(1));
    let mut write = |partitions: Vec<i32>| {
        let mut answer = producer.call(13, &to_each(topic, partitions, (1, 1024)));
        answer
            .responses
            .remove(0)
            .partition_responses
            .into_iter()
            .map(|written| (written.index, written.base_offset + 1))
            .collect::<Vec<_>>()
    };
    let (mut positions, mut session) = (write((0..1000).collect()), 0);
    for epoch in 0..FETCHES {
        let written = write(random.choose_multiple(0..1000, 5));
        let mut request =
            topic.fetch(0, 0, 1 << 20).with_session_id(session).with_session_epoch(epoch);
        let asked = &mut request.topics[0].partitions;
        *asked = positions
            .iter()
            .map(|(index, offset)| {
                asked[0].clone().with_partition(*index).with_fetch_offset(*offset)
            })
            .collect();
        let answer = client.call(17, &request);
        let delivered = answer.responses[0].partitions.iter().filter_map(|partition| {
            Some((
                partition.partition_index,
                i64::from_be_bytes(*partition.records.as_ref()?.first_chunk()?),
            ))
        });
        let count = delivered
            .map(|(index, offset)| tally.add("Read", &topic.name, index.into(), offset, offset))
            .count();
        assert!(count == written.len() && answer.session_id != 0);
        (positions, session) = (written, answer.session_id);
    }
    client.call(17, &FetchRequest::default().with_session_id(session));
    FETCHES as usize
}

fn to_each(topic: &Topic, partitions: Vec<i32>, (records, size): (i64, usize)) -> ProduceRequest {
    let mut request = topic.produce(0, batch(0, records, size)).with_acks(1);
    let entries = &mut request.topic_data[0].partition_data;
    *entries = partitions.into_iter().map(|index| entries[0].clone().with_index(index)).collect();
    request
}

/// One record of 100 bytes in each request, and one request at a time on each connection.
pub fn small(subject: &Subject, topics: &Topics, connections: usize, tally: &mut Tally) -> Sample {
    let mut trips = Vec::new();
    let sample = measure(subject, connections, false, |clients| {
        let frame = clients[0].frame(13, &topics.written.produce(0, batch(0, 1, 100)).with_acks(1));
        let turns = if connections == 1 { 3000 } else { 12_000 / connections };
        for _ in 0..turns {
            let start = Instant::now();
            clients.iter_mut().for_each(|client| client.write(&frame));
            clients.iter_mut().for_each(|client| acknowledged(client, &topics.written, 1, tally));
            trips.push(start.elapsed().as_secs_f64() * 1e6);
        }
        turns * connections
    });
    trips.sort_by(f64::total_cmp);
    Sample { latency: [trips[trips.len() / 2], trips[trips.len() * 99 / 100]], ..sample }
}

fn produce(
    client: &mut Client,
    topic: &Topic,
    partitions: i32,
    (records, size): (i64, usize),
    requests: usize,
    tally: &mut Tally,
) -> usize {
    let frame = client.frame(13, &to_each(topic, (0..partitions).collect(), (records, size)));
    for turn in 0..requests + IN_FLIGHT {
        if turn >= IN_FLIGHT {
            acknowledged(client, topic, records, tally);
        }
        if turn < requests {
            client.write(&frame);
        }
    }
    requests * frame.len()
}

fn acknowledged(client: &mut Client, topic: &Topic, records: i64, tally: &mut Tally) {
    for answer in
        &client.try_receive::<ProduceRequest>(13).unwrap().1.responses[0].partition_responses
    {
        assert_eq!(answer.error_code, 0);
        tally.add(
            "Write",
            &topic.name,
            answer.index.into(),
            answer.base_offset,
            answer.base_offset + records - 1,
        );
    }
}

/// Reads the whole topic, and returns the bytes of its whole batches.
pub fn consume(client: &mut Client, topic: &Topic, max_bytes: i32, tally: &mut Tally) -> usize {
    let (mut offset, mut bytes) = (0, 0);
    while offset < STORED_BATCHES * BULK_RECORDS {
        let mut records = client.call(17, &topic.fetch(0, offset, max_bytes)).responses[0]
            .partitions[0]
            .records
            .clone()
            .unwrap();
        let size = |records: &[u8]| {
            Some(12 + u32::from_be_bytes(records.get(8..12)?.try_into().ok()?) as usize)
        };
        while let Some(size) = size(&records).filter(|size| *size <= records.len()) {
            let first = i64::from_be_bytes(records.split_to(size)[..8].try_into().unwrap());
            tally.add("Read", &topic.name, 0, first, first + BULK_RECORDS - 1);
            (offset, bytes) = (first + BULK_RECORDS, bytes + size);
        }
    }
    bytes
}
