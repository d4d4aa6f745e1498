//! The traffic between one producer or consumer and one broker, a coalescing window at a time.

use fastrand::Rng;
use kwitness::events::{
    self, Body, Coalesced, Decision, Event, OffsetRange, Offsets, Op, Party, Read, RequestRef,
    ResourceType, Timestamp, Write, WriteOutcome,
};

use super::SECOND;
use super::client::{Client, ClientSession};
use super::cluster::{Partition, Topic};
use super::random::Draw;

const DECISIONS_WINDOW: i64 = 60 * SECOND;
const DAY: i64 = 86_400 * SECOND;
const MAX_INTERLEAVED_RANGES: usize = 24;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Producer,
    /// Its batches land between those of the partition's first producer.
    SecondProducer,
    Consumer,
}

pub(super) struct Connection {
    pub topic: usize,
    /// The proxy that the open session goes through.
    pub proxy: usize,
    client: Client,
    role: Role,
    broker: usize,
    /// Each partition, with a consumer's next offset in it.
    positions: Vec<(usize, i64)>,
    is_batch_job: bool,
    requests_per_second: f64,
    /// How much faster than usual a producer is at the moment.
    burst: f64,
    open: Option<Open>,
}

struct Open {
    session: ClientSession,
    producer_id: Option<i64>,
    since: i64,
    windows_left: u64,
    /// The windows and requests since the last `OperationAllowed`.
    undecided: (i64, u64),
}

/// What moved in one partition during one window.
struct Moved {
    offsets: Offsets,
    records: u64,
    batches: u64,
}

/// The requests of one window. Several partitions share a request, and with it a time.
struct Requests {
    count: u64,
    start: i64,
    step: i64,
    salt: u64,
}

impl Requests {
    fn time(&self, index: u64) -> i64 {
        self.start + index as i64 * self.step + Rng::with_seed(self.salt ^ index).i64(0..=self.step)
    }

    /// The first and the last of the `taken` requests that have one partition.
    fn span(&self, taken: u64, rng: &mut Rng) -> (u64, u64) {
        let slack = self.count - taken;
        if taken == 1 {
            let only = rng.u64(0..=slack);
            return (only, only);
        }
        let mean_gap = self.count as f64 / taken as f64 - 0.5;
        let first = slack.min(rng.exponential(mean_gap) as u64);
        (first, self.count - 1 - (slack - first).min(rng.exponential(mean_gap) as u64))
    }
}

impl Connection {
    pub fn new(
        client: Client,
        role: Role,
        (topic, broker, partitions): (usize, usize, Vec<usize>),
        is_batch_job: bool,
        rng: &mut Rng,
    ) -> Self {
        Self {
            topic,
            proxy: 0,
            client,
            role,
            broker,
            positions: partitions.into_iter().map(|partition| (partition, 0)).collect(),
            is_batch_job,
            requests_per_second: rng.log_uniform(3.0, 200.0),
            burst: 1.0,
            open: None,
        }
    }

    pub fn is_open(&self) -> bool {
        self.open.is_some()
    }

    /// Emits the window that ends at `now`, or connects. Returns the time until the next call.
    pub fn advance(
        &mut self,
        topic: &mut Topic,
        now: i64,
        rng: &mut Rng,
        out: &mut Vec<Event>,
    ) -> i64 {
        let Some(open) = &mut self.open else {
            self.connect(topic, now, rng, out);
            return rng.i64(SECOND / 20..SECOND);
        };
        if open.windows_left == 0 {
            self.close(topic, now, Some(Party::Client), rng, out);
            if rng.chance(0.5) {
                self.client.redeploy(rng);
            }
            let seconds = if self.is_batch_job { 120.0 } else { 3.0 };
            return rng.exponential(seconds * SECOND as f64) as i64;
        }
        open.windows_left -= 1;
        open.undecided.0 += 1;
        if open.undecided.0 * SECOND >= DECISIONS_WINDOW {
            self.repeat_decision(topic, now, rng, out);
        }
        self.transfer(topic, now, rng, out);
        // A consumer stalls now and then, and lags afterwards. Otherwise the next request opens the
        // next window.
        let is_stalled = self.role == Role::Consumer && rng.chance(0.002);
        let seconds = if is_stalled { 20.0 } else { 1.0 / self.requests_per_second };
        SECOND + rng.exponential(seconds * SECOND as f64) as i64
    }

    /// Without an `initiator` the proxy has crashed, and records no end of the session.
    pub fn close(
        &mut self,
        topic: &mut Topic,
        now: i64,
        initiator: Option<Party>,
        rng: &mut Rng,
        out: &mut Vec<Event>,
    ) {
        if self.role == Role::SecondProducer && self.is_open() {
            self.transfer(topic, now, rng, out);
            self.positions.iter().for_each(|&(at, _)| topic.partitions[at].interleaved = None);
        }
        if initiator.is_some() {
            self.repeat_decision(topic, now, rng, out);
        }
        if let (Some(open), Some(initiator)) = (self.open.take(), initiator) {
            open.session.close(now, initiator, out);
        }
    }

    fn connect(&mut self, topic: &mut Topic, now: i64, rng: &mut Rng, out: &mut Vec<Event>) {
        let mut session =
            self.client.log_in(Some(self.broker), now - rng.i64(300..3_000), rng, out);
        out.push(session.request(now, self.api(), self.allowed(topic)));
        if self.role == Role::SecondProducer {
            for &(at, _) in &self.positions {
                topic.partitions[at].interleaved = Some(Offsets::default());
            }
        }
        self.open = Some(Open {
            session,
            producer_id: rng.chance(0.8).then(|| rng.i64(1_000..900_000)),
            since: now,
            windows_left: 1 + rng.exponential(if self.is_batch_job { 40.0 } else { 1_200.0 })
                as u64,
            undecided: (0, 0),
        });
    }

    fn api(&self) -> &'static str {
        if self.role == Role::Consumer { "Fetch" } else { "Produce" }
    }

    fn allowed(&self, topic: &Topic) -> Body {
        let op = if self.role == Role::Consumer { Op::Read } else { Op::Write };
        Body::OperationAllowed(Decision::by_broker(
            op,
            ResourceType::Topic,
            Some(topic.name.clone()),
        ))
    }

    fn repeat_decision(&mut self, topic: &Topic, now: i64, rng: &mut Rng, out: &mut Vec<Event>) {
        let (api, body) = (self.api(), self.allowed(topic));
        let Some(open) = &mut self.open else { return };
        let (windows, count @ 1..) = std::mem::take(&mut open.undecided) else { return };
        let first = open.since.max(now - windows * SECOND + rng.i64(0..SECOND / 4));
        let mut event = open.session.request(first.max(now - rng.i64(0..SECOND / 4)), api, body);
        let first_timestamp = Timestamp::from_micros(first);
        event.coalesced = (count > 1).then_some(Coalesced { count, first_timestamp });
        out.push(event);
    }

    fn transfer(&mut self, topic: &mut Topic, now: i64, rng: &mut Rng, out: &mut Vec<Event>) {
        let (api, is_read) = (self.api(), self.role == Role::Consumer);
        let Some(open) = &mut self.open else { return };
        let count = rng.around(self.requests_per_second, 0.4).max(1.0) as u64;
        let start = open.since.max(now - SECOND);
        let requests =
            Requests { count, start, step: (now - start) / count as i64, salt: rng.u64(..) };

        self.burst =
            if rng.chance(0.003) { rng.log_uniform(3.0, 30.0) } else { self.burst.powf(0.8) };
        let time_of_day = (now % DAY) as f64 / DAY as f64;
        let load = self.burst * (1.0 - 0.5 * (time_of_day * std::f64::consts::TAU).cos());
        let replays = is_read && rng.chance(0.0003);
        let by_id = if is_read { self.client.fetches_by_id } else { self.client.produces_by_id };

        let window_start = out.len();
        for (index, position) in &mut self.positions {
            let partition = &mut topic.partitions[*index];
            if replays {
                *position -= (*position as f64 * rng.log_uniform(0.0001, 1.0)) as i64;
            }
            let moved = match self.role {
                Role::Producer => produce(partition, load, count, rng),
                Role::SecondProducer => take_interleaved(partition, count),
                Role::Consumer => fetch(partition, position, count, rng),
            };
            let Some(Moved { offsets, records, batches }) = moved else { continue };
            let (first, last) = requests.span(batches, rng);
            let (first_time, mut time) = (requests.time(first), requests.time(last));
            match self.role {
                Role::Producer => partition.latest_time = first_time,
                // No record is read before it is written.
                _ if time < partition.latest_time => time = rng.i64(partition.latest_time..=now),
                _ => {}
            }
            let bytes = topic.bytes(records, batches, rng);
            let named = events::Topic {
                topic_name: Some(topic.name.clone()),
                topic_id: by_id.then_some(topic.id),
            };
            let body = if is_read {
                open.session.bytes_out += bytes;
                Body::Read(Read {
                    topic: named,
                    partition: *index as i32,
                    offsets,
                    partial_offsets: Offsets::default(),
                    records,
                    bytes,
                    group_id: None,
                    acquired_offsets: Offsets::default(),
                })
            } else {
                open.session.bytes_in += bytes;
                Body::Write(Write {
                    topic: named,
                    partition: *index as i32,
                    offsets,
                    records,
                    bytes,
                    transactional_id: None,
                    producer_id: open.producer_id,
                    outcome: WriteOutcome::Acknowledged,
                })
            };
            let correlation_id = open.session.correlation_id + 1 + last as i32;
            let first_timestamp = Timestamp::from_micros(first_time);
            out.push(Event {
                request: Some(RequestRef { api: api.into(), correlation_id }),
                coalesced: (batches > 1).then_some(Coalesced { count: batches, first_timestamp }),
                ..open.session.event(time, body)
            });
        }
        // The proxy emits a window's events in the order of their first occurrence.
        out[window_start..].sort_by_key(|event| {
            event.coalesced.map_or(event.timestamp, |coalesced| coalesced.first_timestamp)
        });
        open.session.correlation_id += count as i32;
        open.session.bytes_in += count * 90;
        open.session.bytes_out += count * 60;
        open.undecided.1 += count;
    }
}

fn batches_of(records: u64, requests: u64, rng: &mut Rng) -> u64 {
    let filled = requests as f64 * records as f64 / (requests + records) as f64;
    (rng.around(filled, 0.3) as u64 + 1).min(records).min(requests)
}

fn append(end: &mut i64, records: u64) -> OffsetRange {
    let first = std::mem::replace(end, *end + records as i64);
    OffsetRange { first, last: *end - 1 }
}

fn produce(partition: &mut Partition, load: f64, requests: u64, rng: &mut Rng) -> Option<Moved> {
    let expected = partition.records_per_second * load;
    let varied = rng.around(expected, (0.3 + 2.0 / expected.sqrt()).min(1.0));
    let records = Some(rng.rounded(varied)).filter(|&records| records > 0)?;
    let batches = batches_of(records, requests, rng);
    let (mut offsets, mut left) = (Offsets::default(), records);
    if let Some(other) = &mut partition.interleaved {
        let room = MAX_INTERLEAVED_RANGES.saturating_sub(other.ranges().len()) as u64;
        for turns_left in (1..=rng.u64(0..=batches.min(8).min(room))).rev() {
            let own = rng.u64(0..=left / turns_left);
            if own > 0 {
                offsets.push(append(&mut partition.end, own));
            }
            left -= own;
            other.push(append(&mut partition.end, rng.u64(1..=1 + records / batches)));
        }
    }
    if left > 0 {
        offsets.push(append(&mut partition.end, left));
    }
    (partition.latest_records, partition.latest_batches) = (records, batches);
    Some(Moved { offsets, records, batches })
}

fn take_interleaved(partition: &mut Partition, requests: u64) -> Option<Moved> {
    let offsets =
        partition.interleaved.as_mut().map(std::mem::take).filter(|all| !all.is_empty())?;
    let records = offsets.ranges().iter().map(|range| (range.last - range.first + 1) as u64).sum();
    Some(Moved { batches: requests.min(offsets.ranges().len() as u64), offsets, records })
}

fn fetch(partition: &Partition, position: &mut i64, requests: u64, rng: &mut Rng) -> Option<Moved> {
    *position = partition.start.max(*position);
    // The consumer's windows do not line up with the producer's, so it ends at any of its batches.
    let batches = partition.latest_batches.max(1);
    let not_yet = partition.latest_records * rng.u64(0..batches) / batches;
    let capacity = rng.around(200.0 + 8.0 * partition.records_per_second, 0.5) as i64;
    let available = partition.end - not_yet as i64 - *position;
    let records = u64::try_from(available.min(capacity)).ok().filter(|&records| records > 0)?;
    let mut offsets = Offsets::default();
    offsets.push(append(position, records));
    Some(Moved { offsets, records, batches: batches_of(records, requests, rng) })
}
