//! One simulated proxy. It numbers, chains and seals events by the rules of the real sequencer, but
//! on the simulation's clock.

use fastrand::Rng;
use kwitness::events::chain::{self, Signer};
use kwitness::events::*;

use super::random::Draw;
use super::{GeneratedTrail, SECOND};

const CHECKPOINT_INTERVAL: i64 = 10 * SECOND;
/// The sequencer collects events for this long, and then reads its clock once for all of them.
const LINGER: i64 = 20_000;

pub(super) struct Proxy {
    /// The lines that have not been passed on yet.
    pub lines: Vec<u8>,
    rng: Rng,
    signer: Signer,
    lineage: Lineage,
    process: Process,
    writer: LineWriter,
    started: i64,
    seq: u64,
    age: i64,
    /// The `seq` and the age of the first event since the last checkpoint.
    unsealed: Option<(u64, i64)>,
}

impl Proxy {
    pub fn start(trail: &GeneratedTrail, number: usize, now: i64, mut rng: Rng) -> Self {
        let instance_name = Some(format!("kwitness-{number}"));
        let process = Process { process_uuid: rng.uuid(), instance_name };
        let lineage = match trail.has_journal {
            true => Lineage { journal_id: Some(rng.uuid()), run: Some(1) },
            false => Lineage::default(),
        };
        let mut proxy = Self {
            lines: Vec::new(),
            writer: LineWriter::new(&process, None),
            signer: trail.signer(),
            rng,
            lineage,
            process,
            started: now,
            seq: 0,
            age: 0,
            unsealed: None,
        };
        proxy.announce(None);
        proxy
    }

    /// Starts the next process, after [`Self::shut_down`] or a crash.
    pub fn restart(&mut self, now: i64, ending: Ending) {
        let previous = self.lineage.run.map(|_| (self.process.process_uuid, self.seq, ending));
        self.lineage.run = self.lineage.run.map(|run| run + 1);
        self.process.process_uuid = self.rng.uuid();
        self.writer = LineWriter::new(&self.process, previous.and(self.writer.last_digest()));
        (self.started, self.seq, self.age, self.unsealed) = (now, 0, 0, None);
        self.announce(previous);
    }

    pub fn shut_down(&mut self, now: i64) {
        self.advance_to(now);
        self.seal();
        let shutdown = ProxyCleanShutdown { outcome: ShutdownOutcome::Drained };
        self.write(&self.own_event(Body::ProxyCleanShutdown(shutdown)));
        self.seal();
    }

    /// Call it before writing the events that are published at `now`.
    pub fn advance_to(&mut self, now: i64) {
        let age = now - self.started;
        if age >= self.age + SECOND {
            self.age = age.min(self.age + SECOND + self.rng.i64(0..SECOND / 4));
            self.seal();
        }
        if age > self.age {
            self.age = age + LINGER + self.rng.i64(50..600);
        }
    }

    pub fn write(&mut self, event: &Event) {
        if self.unsealed.is_some_and(|(_, since)| self.age + 1 >= since + CHECKPOINT_INTERVAL) {
            self.seal();
        }
        self.append(event, false);
        self.unsealed.get_or_insert((self.seq, self.age));
    }

    fn announce(&mut self, previous: Option<(uuid::Uuid, u64, Ending)>) {
        let startup = ProxyStartup {
            may_omit: Vec::new(),
            current_time_millis: self.started / 1000,
            host_name: self.process.instance_name.clone().unwrap_or_default(),
            version: env!("CARGO_PKG_VERSION").into(),
            config_digest: hex::encode(chain::digest(b"a generated trail")),
            chain_version: chain::VERSION,
            public_key: Some(self.signer.public_key()),
            lineage: self.lineage,
            previous_process_uuid: previous.map(|(process, ..)| process),
            previous_last_seq: previous.map(|(_, seq, _)| seq),
            previous_shutdown: previous.map(|(.., ending)| ending),
        };
        self.write(&self.own_event(Body::ProxyStartup(startup)));
        self.seal();
    }

    fn seal(&mut self) {
        let Some((first_seq, _)) = self.unsealed.take() else { return };
        let checkpoint = Checkpoint {
            first_seq,
            last_seq: self.seq,
            digest: hex::encode(self.writer.last_digest().unwrap()),
            interval_micros: CHECKPOINT_INTERVAL as u64,
            lineage: self.lineage,
            public_key: self.signer.public_key(),
            signature: None,
        };
        self.append(&self.own_event(Body::Checkpoint(checkpoint)), true);
    }

    fn own_event(&self, body: Body) -> Event {
        Event::of_process(Timestamp::from_micros(self.started + self.age), body)
    }

    fn append(&mut self, event: &Event, is_signed: bool) {
        (self.seq, self.age) = (self.seq + 1, self.age + 1);
        let signer = is_signed.then_some(&self.signer);
        self.writer.write(event, self.seq, self.age as u64, signer, &mut self.lines);
    }
}
