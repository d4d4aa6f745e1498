//! The load: ready-made frames on plain sockets, so that the client takes little of the two cores
//! and every subject gets exactly the same bytes.

use std::collections::BTreeMap;
use std::time::Instant;

use kafka_protocol::messages::*;
use kwitness_integration_tests::kafka::Kafka;
use kwitness_integration_tests::raw::{Raw, Topic, batch};

use crate::subject::{Stream, Subject};

pub const WORKLOADS: [&str; 5] = ["produce", "consume", "request", "partitions", "connections"];
/// 250 records of 1 KiB fill a batch of 256 KiB.
const BULK_RECORDS: i64 = 250;
const BULK_BATCHES: usize = 2000;
pub const STORED_BATCHES: i64 = 800;
const IN_FLIGHT: usize = 5;

pub struct Topics {
    pub written: Topic,
    pub stored: Topic,
    pub wide: Topic,
}

impl Topics {
    pub fn create(kafka: &Kafka) -> Self {
        let topics = Self {
            written: kafka.topic("written", 1),
            stored: kafka.topic("stored", 1),
            wide: kafka.topic("wide", 1000),
        };
        let (mut client, fill) =
            (kafka.direct(1), topics.stored.produce(0, batch(0, BULK_RECORDS, 1024)));
        (0..STORED_BATCHES).for_each(|_| drop(client.call(13, &fill)));
        topics
    }
}

/// What the client saw: for each event, topic and partition, the number of offsets and their sum.
#[derive(Debug, Default, PartialEq)]
pub struct Tally(pub BTreeMap<(String, String, i64), (i64, i128)>);

impl Tally {
    pub fn add(&mut self, event: &str, topic: &str, partition: i64, first: i64, last: i64) {
        let (count, sum) = self.0.entry((event.into(), topic.into(), partition)).or_default();
        *count += last - first + 1;
        *sum += i128::from(first + last) * i128::from(last - first + 1) / 2;
    }
}

#[derive(Clone, Copy, Default)]
pub struct Sample {
    /// CPU seconds for each GiB, or CPU microseconds for each request.
    pub cost: f64,
    /// MiB or requests a second.
    pub rate: f64,
    /// The median and the 99th percentile of round trips, in microseconds.
    pub latency: [f64; 2],
}

pub type Client = Raw<Box<dyn Stream>>;

pub fn is_bulk(workload: &str) -> bool {
    matches!(workload, "produce" | "consume" | "partitions")
}

pub fn run(workload: &str, subject: &Subject, topics: &Topics, tally: &mut Tally) -> Sample {
    match workload {
        "produce" => measure(subject, 1, true, |clients| {
            produce(&mut clients[0], &topics.written, 1, (BULK_RECORDS, 1024), BULK_BATCHES, tally)
        }),
        "consume" => measure(subject, 1, true, |clients| {
            (0..3).map(|_| consume(&mut clients[0], &topics.stored, 1 << 20, tally)).sum()
        }),
        "partitions" => wide(subject, topics, 1000, tally),
        "request" => small(subject, topics, 1, tally),
        _ => small(subject, topics, 1000, tally),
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
            40_000 / partitions as usize,
            tally,
        )
    })
}

/// One record of 100 bytes in each request, and one request at a time on each connection.
pub fn small(subject: &Subject, topics: &Topics, connections: usize, tally: &mut Tally) -> Sample {
    let mut trips = Vec::new();
    let sample = measure(subject, connections, false, |clients| {
        let frame = clients[0].frame(13, &topics.written.produce(0, batch(0, 1, 100)).with_acks(1));
        let turns = if connections == 1 { 5000 } else { 15_000 / connections };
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

/// `work` returns the bytes or requests that it moved. Connecting is not measured; closing is, since
/// it brings out the coalesced events.
fn measure(
    subject: &Subject,
    connections: usize,
    is_bulk: bool,
    work: impl FnOnce(&mut [Client]) -> usize,
) -> Sample {
    let mut clients: Vec<_> = (0..connections).map(|_| Raw::over(subject.connect())).collect();
    clients.iter_mut().for_each(|client| {
        drop(
            client.call(
                3,
                &ApiVersionsRequest::default()
                    .with_client_software_name("bench".into())
                    .with_client_software_version("1".into()),
            ),
        )
    });
    subject.settle();
    let (cpu, start) = (subject.cpu_seconds(), Instant::now());
    let amount = work(&mut clients) as f64;
    let seconds = start.elapsed().as_secs_f64();
    drop(clients);
    subject.settle();
    let cpu = subject.cpu_seconds() - cpu;
    match is_bulk {
        true => Sample {
            cost: cpu / (amount / f64::from(1 << 30)),
            rate: amount / f64::from(1 << 20) / seconds,
            ..Sample::default()
        },
        false => Sample { cost: cpu * 1e6 / amount, rate: amount / seconds, ..Sample::default() },
    }
}

fn produce(
    client: &mut Client,
    topic: &Topic,
    partitions: i32,
    (records, size): (i64, usize),
    requests: usize,
    tally: &mut Tally,
) -> usize {
    let mut request = topic.produce(0, batch(0, records, size)).with_acks(1);
    let entries = &mut request.topic_data[0].partition_data;
    *entries = (0..partitions).map(|index| entries[0].clone().with_index(index)).collect();
    let frame = client.frame(13, &request);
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
