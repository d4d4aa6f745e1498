//! Cuts the power under a bus in strict delivery, after each of its operations on the disk.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use kwitness_config::WhenFull;
use kwitness_events::unfinished::{Entry, Flow, Moved, Notes};
use kwitness_events::*;
use parking_lot::Mutex;

use super::{Bus, BusOptions};
use crate::queue::{Memory, Storage};

const SECTOR: usize = 512;

type Files = BTreeMap<String, Vec<u8>>;

/// The files that a power cut has left, and how many offsets had passed by then.
type Cut = (Files, i64);

/// A disk that keeps of an unsynced write only some sectors.
#[derive(Default)]
struct Volatile {
    cache: Memory,
    /// What is synced, and every cut so far.
    state: Mutex<(Files, Vec<Cut>)>,
    passed: AtomicI64,
}

impl Volatile {
    fn with(files: &Files, passed: i64) -> Arc<Self> {
        let disk = Self {
            state: Mutex::new((files.clone(), Vec::new())),
            passed: passed.into(),
            ..Self::default()
        };
        files.iter().for_each(|(name, bytes)| disk.cache.replace(name, bytes).unwrap());
        Arc::new(disk)
    }

    fn contents(&self, name: &str) -> Vec<u8> {
        self.cache.read(name, 0, usize::MAX).unwrap()
    }

    /// Notes a cut in the middle of the sync, and one after it.
    fn sync_file(&self, name: &str) -> io::Result<()> {
        let ((synced, cuts), new) = (&mut *self.state.lock(), self.contents(name));
        let (mut torn, mut random) = (synced.clone(), fastrand::Rng::with_seed(cuts.len() as u64));
        let old = torn.entry(name.into()).or_default();
        if name.ends_with(".kwj") {
            // The file system makes a file longer only once the new bytes are there.
            *old = new[..random.usize(old.len().min(new.len())..=new.len())].into();
        } else {
            old.resize(new.len(), 0);
            let written = old.chunks_mut(SECTOR).zip(new.chunks(SECTOR)).filter(|_| random.bool());
            written.for_each(|(old, new)| old.copy_from_slice(new));
        }
        synced.insert(name.into(), new);
        cuts.extend([torn, synced.clone()].map(|files| (files, self.passed.load(SeqCst))));
        Ok(())
    }

    fn atomically(&self, change: impl FnOnce(&mut Files)) -> io::Result<()> {
        let (synced, cuts) = &mut *self.state.lock();
        change(synced);
        cuts.push((synced.clone(), self.passed.load(SeqCst)));
        Ok(())
    }
}

impl Storage for Volatile {
    fn list(&self) -> io::Result<Vec<(String, u64)>> {
        self.cache.list()
    }

    fn create(&self, name: &str) -> io::Result<()> {
        self.replace(name, &[])
    }

    fn replace(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        self.cache.replace(name, bytes)?;
        self.atomically(|files| drop(files.insert(name.into(), bytes.into())))
    }

    fn append(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        self.cache.append(name, bytes)
    }

    fn sync(&self, name: &str) -> io::Result<()> {
        self.sync_file(name)
    }

    fn read(&self, name: &str, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        self.cache.read(name, offset, length)
    }

    fn truncate(&self, name: &str, length: u64) -> io::Result<()> {
        self.cache.truncate(name, length)
    }

    /// Nothing makes a removal durable, so the segments stay for the test to read.
    fn remove(&self, name: &str) -> io::Result<()> {
        self.cache.remove(name)
    }

    fn rename(&self, name: &str, to: &str) -> io::Result<()> {
        self.cache.rename(name, to)?;
        self.atomically(|files| {
            let bytes = files.remove(name).unwrap();
            files.insert(to.into(), bytes);
        })
    }

    fn overwrite(&self, name: &str, offset: u64, pages: &[u8]) -> io::Result<()> {
        self.cache.overwrite(name, offset, pages)?;
        self.sync_file(name)
    }
}

/// Runs a process from its start to its shutdown.
fn run(disk: &Arc<Volatile>, traffic: impl FnOnce(&Bus)) {
    let options = BusOptions {
        process: Process { process_uuid: uuid::Uuid::new_v4(), instance_name: None },
        journal: Some("journal".into()),
        capacity: 1 << 30,
        when_full: WhenFull::Block,
        is_strict: true,
        signer: None,
        checkpoint_interval: Duration::from_secs(10),
    };
    let bus = Bus::start_on(disk.clone(), options, Vec::new(), |_| {}).unwrap();
    traffic(&bus);
    let last = Body::ProxyCleanShutdown(ProxyCleanShutdown { outcome: ShutdownOutcome::Drained });
    assert!(bus.shut_down(
        Event::of_process(Timestamp::now(), last),
        Instant::now() + Duration::from_secs(60)
    ));
}

/// Three sessions take turns to read the next offset, in windows that end at random.
fn read_offsets(bus: &Bus, passed: &AtomicI64) {
    let flow = Flow {
        topic: Topic::named("t".repeat(200)),
        outcome: None,
        on_behalf_of: None,
        producer_id: None,
    };
    let event = |moved| Event {
        session: Some(Arc::default()),
        ..Event::of_process(Timestamp::now(), flow.clone().body(0, moved))
    };
    let (mut random, mut windows) =
        (fastrand::Rng::with_seed(1), HashMap::<u8, (Entry, Moved)>::new());
    for offset in 0..240 {
        let (session, mut notes, mut events) = (random.u8(..3), Notes::default(), Vec::new());
        let (entry, all) = windows.entry(session).or_insert_with(|| {
            let entry = Entry { window: notes.begin(), number: 1 };
            notes.flow(entry.window, 0, &flow, event(Moved::default()));
            notes.entry(entry, 0, 0);
            (entry, Moved::default())
        });
        let moved = Moved { offsets: Offsets::from_iter([(offset, offset)]), ..Moved::default() };
        notes.request(entry.window, Timestamp::now(), 0);
        notes.add(*entry, &moved);
        all.add(&moved);
        if random.u8(..3) == 0 {
            notes.finished.push((0, *entry));
            notes.ended.push(entry.window);
            events.extend(windows.remove(&session).map(|(_, all)| event(all)));
        }
        let ticket = bus.publish_noted((events, notes));
        match random.u8(..4) {
            0 => futures_executor::block_on(bus.durable(ticket)),
            _ => futures_executor::block_on(bus.make_durable(ticket)),
        }
        passed.store(offset + 1, SeqCst);
    }
}

/// Restarts on what the cut has left, and returns the cuts of that restart.
fn assert_recovers((files, passed): &Cut) -> Vec<Cut> {
    let disk = Volatile::with(files, *passed);
    run(&disk, |_| {});
    let (files, cuts) = std::mem::take(&mut *disk.state.lock());
    let mut offsets = Vec::new();
    for segment in files.iter().filter(|(name, _)| name.ends_with(".kwj")).map(|(_, bytes)| bytes) {
        for start in memchr::memmem::find_iter(segment, b"\"offsets\":") {
            let list = serde_json::Deserializer::from_slice(&segment[start + 10..])
                .into_iter::<Offsets>()
                .next();
            offsets.extend(
                list.unwrap().unwrap().ranges().iter().flat_map(|range| range.first..=range.last),
            );
        }
    }
    offsets.sort();
    // The offset that was waiting at the moment of the cut may be there too.
    offsets.pop_if(|last| last == passed);
    assert_eq!(offsets, Vec::from_iter(0..*passed));
    assert!(files.keys().all(|name| !name.ends_with(".kwn")));
    cuts
}

#[test]
fn whatever_has_passed_is_in_the_journal_exactly_once() {
    let disk = Volatile::with(&Files::new(), 0);
    run(&disk, |bus| read_offsets(bus, &disk.passed));
    let cuts = std::mem::take(&mut disk.state.lock().1);
    let has_file = |name: &str| {
        cuts.iter()
            .map(|(files, _)| files.keys().any(|own| own.ends_with(name)))
            .collect::<Vec<_>>()
    };
    assert!(
        has_file("00.kwn").iter().zip(has_file("02.kwn")).any(|(first, third)| third && !first),
        "no file was used again"
    );
    for (number, cut) in cuts.iter().enumerate() {
        let during_recovery = assert_recovers(cut);
        if number % 20 == 0 {
            during_recovery.iter().for_each(|cut| drop(assert_recovers(cut)));
        }
    }
}
