//! The journal against a model, on storage that fails in every way a disk does.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use kwitness_events::DropReason;
use parking_lot::Mutex;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use uuid::Uuid;

use super::{
    Cursor, Frames, Index, Ledger, Memory, Next, Position, Reader, Storage, Writer, recover,
};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Trouble {
    #[default]
    None,
    /// Writes stop after this many 256ths of their bytes.
    ShortWrite(u8),
    FailingSync,
    /// Nothing can be written, and files cannot be cut or removed either.
    Dead,
    FullDisk,
}

#[derive(Default)]
struct Flaky {
    files: Memory,
    synced: Mutex<HashMap<String, u64>>,
    trouble: Mutex<Trouble>,
}

impl Flaky {
    fn unless(&self, troubles: &[Trouble]) -> io::Result<()> {
        if troubles.contains(&self.trouble.lock()) {
            Err(io::ErrorKind::StorageFull.into())
        } else {
            Ok(())
        }
    }

    /// Of what was not synced, keeps this many 256ths, and garbles the end of that.
    fn lose_power(&self, kept: u8) {
        for (name, length) in self.files.list().unwrap() {
            let synced = self.synced.lock().get(&name).map_or(length, |synced| length.min(*synced));
            self.files.truncate(&name, synced + (length - synced) * u64::from(kept) / 256).unwrap();
            if synced < length {
                self.files.append(&name, &[0; 7]).unwrap();
            }
        }
    }
}

impl Storage for Flaky {
    fn list(&self) -> io::Result<Vec<(String, u64)>> {
        self.files.list()
    }

    fn create(&self, name: &str) -> io::Result<()> {
        self.unless(&[Trouble::FullDisk])?;
        self.synced.lock().insert(name.into(), 0);
        self.files.create(name)
    }

    fn replace(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        self.unless(&[Trouble::FullDisk, Trouble::FailingSync, Trouble::Dead])?;
        self.files.replace(name, bytes)
    }

    fn append(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        self.unless(&[Trouble::FullDisk])?;
        match *self.trouble.lock() {
            Trouble::ShortWrite(part) => self
                .files
                .append(name, &bytes[..bytes.len() * usize::from(part) / 256])
                .and(Err(io::ErrorKind::StorageFull.into())),
            _ => self.files.append(name, bytes),
        }
    }

    fn sync(&self, name: &str) -> io::Result<()> {
        self.unless(&[Trouble::FailingSync, Trouble::Dead])?;
        self.synced.lock().insert(name.into(), self.files.read(name, 0, usize::MAX)?.len() as u64);
        Ok(())
    }

    fn read(&self, name: &str, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        self.files.read(name, offset, length)
    }

    fn truncate(&self, name: &str, length: u64) -> io::Result<()> {
        self.unless(&[Trouble::Dead]).and_then(|()| self.files.truncate(name, length))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.unless(&[Trouble::Dead]).and_then(|()| self.files.remove(name))
    }

    fn rename(&self, name: &str, to: &str) -> io::Result<()> {
        self.files.rename(name, to)
    }

    fn overwrite(&self, name: &str, offset: u64, pages: &[u8]) -> io::Result<()> {
        self.files.overwrite(name, offset, pages)
    }
}

/// One process with one emitter.
struct Process {
    storage: Arc<Flaky>,
    index: Arc<Mutex<Index>>,
    writer: Writer,
    reader: Reader,
    frames: Frames,
    position: Position,
    run: u64,
}

fn line(position: Position) -> String {
    format!("{} {} {}\n", position.run, position.seq, "x".repeat(position.seq as usize * 7 % 60))
}

impl Process {
    fn start(storage: &Arc<Flaky>) -> Self {
        let (mut ledger, id) = (recover(&**storage).unwrap(), Uuid::new_v4());
        ledger.index.begin_run(id);
        let (run, index) = (ledger.index.end().run, Arc::new(Mutex::new(ledger.index)));
        Self {
            writer: Writer::new(storage.clone(), index.clone(), 900),
            reader: Reader::new(storage.clone(), index.clone()),
            frames: Frames::new(id, 200),
            position: ledger
                .emitters
                .get("e")
                .map_or(Position { run: 1, seq: 1 }, |cursor| cursor.position),
            storage: storage.clone(),
            index,
            run,
        }
    }

    /// Like the sequencer, it adds nothing while an append is being retried. Returns what is now safe.
    fn append(&mut self, count: usize) -> Vec<Position> {
        for _ in 0..if self.frames.len() == 0 { count } else { 0 } {
            self.frames.push(|seq, out| out.extend(line(Position { run: self.run, seq }).bytes()));
        }
        let seqs = self.frames.seqs();
        self.writer
            .append(&mut self.frames)
            .map_or(Vec::new(), |()| seqs.map(|seq| Position { run: self.run, seq }).collect())
    }

    fn save(&self) -> io::Result<()> {
        let emitters = [("e".into(), Cursor::at(self.position))].into();
        Ledger { journal_id: Uuid::nil(), index: self.index.lock().clone(), emitters }
            .save(&*self.storage)
    }

    /// Reads to the end. Returns what it got, and what it was told it missed.
    fn deliver(&mut self) -> (Vec<Position>, Vec<(u64, DropReason)>) {
        let (mut got, mut missed) = (Vec::new(), Vec::new());
        loop {
            match self.reader.next(self.position).unwrap() {
                Next::End => return (got, missed),
                Next::Skip(to, reason) => {
                    missed.extend(
                        self.index
                            .lock()
                            .between(self.position, to)
                            .flat_map(|gap| gap.first..=gap.last)
                            .map(|seq| (seq, reason)),
                    );
                    self.position = to;
                }
                Next::Batch(batch, after) => {
                    let positions: Vec<_> = (self.position.seq..after.seq)
                        .map(|seq| Position { seq, ..after })
                        .collect();
                    assert_eq!(
                        batch.lines(),
                        positions.iter().copied().map(line).collect::<String>().as_bytes()
                    );
                    got.extend(positions);
                    self.position = after;
                }
            }
        }
    }
}

#[derive(Clone, Debug)]
enum Step {
    Append(usize),
    Trouble(Trouble),
    Deliver,
    Reclaim,
    Save,
    Crash(Option<u8>),
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let trouble = prop_oneof![
        4 => Just(Trouble::None),
        1 => any::<u8>().prop_map(Trouble::ShortWrite),
        3 => proptest::sample::select(vec![Trouble::FailingSync, Trouble::Dead, Trouble::FullDisk]),
    ];
    let step = prop_oneof![
        5 => (1..20usize).prop_map(Step::Append),
        2 => trouble.prop_map(Step::Trouble),
        3 => proptest::sample::select(vec![Step::Deliver, Step::Reclaim, Step::Save]),
        1 => any::<Option<u8>>().prop_map(Step::Crash),
    ];
    proptest::collection::vec(step, 0..60)
}

proptest! {
    #![proptest_config(Config { cases: 500, rng_seed: RngSeed::Fixed(0x6b77), failure_persistence: None, ..Config::default() })]

    #[test]
    fn what_was_synced_is_delivered_in_order_whatever_the_disk_does(steps in steps()) {
        let storage = Arc::new(Flaky::default());
        let mut process = Process::start(&storage);
        let (mut safe, mut delivered) = (Vec::new(), std::collections::BTreeSet::new());
        for step in steps.into_iter().chain([Step::Crash(Some(100)), Step::Deliver]) {
            match step {
                Step::Append(count) => safe.extend(process.append(count)),
                Step::Trouble(trouble) => *storage.trouble.lock() = trouble,
                Step::Save => drop(process.save()),
                Step::Deliver => {
                    let (got, missed) = process.deliver();
                    prop_assert!(got.is_sorted() && missed.is_empty(), "{missed:?}");
                    delivered.extend(got);
                }
                Step::Reclaim => {
                    if process.writer.removable().is_some_and(|oldest| oldest.end() <= process.position) && process.save().is_ok() {
                        process.writer.remove_oldest(|| ());
                    }
                }
                Step::Crash(power_cut) => {
                    power_cut.into_iter().for_each(|kept| storage.lose_power(kept));
                    *storage.trouble.lock() = Trouble::None;
                    process = Process::start(&storage);
                    // Nothing that anyone has seen may be forgotten, or its number would be used again.
                    prop_assert!(delivered.last().max(safe.last()).is_none_or(|last| last.run < process.run));
                }
            }
        }
        prop_assert!(safe.iter().all(|position| delivered.contains(position)));
    }
}

#[test]
fn a_damaged_byte_loses_its_own_frame_and_the_gap_is_exact() {
    let written = |storage: &Arc<Flaky>| {
        let mut process = Process::start(storage);
        (0..3).for_each(|_| drop(process.append(12)));
        process.save().unwrap();
    };
    let sample = Arc::new(Flaky::default());
    written(&sample);
    for (name, length) in sample.list().unwrap() {
        for at in 0..length as usize {
            let storage = Arc::new(Flaky::default());
            written(&storage);
            let mut bytes = storage.read(&name, 0, usize::MAX).unwrap();
            bytes[at] ^= 0x40;
            storage.replace(&name, &bytes).unwrap();

            let (got, missed) = Process::start(&storage).deliver();
            let mut all: Vec<_> = got
                .iter()
                .map(|position| position.seq)
                .chain(missed.iter().map(|(seq, _)| *seq))
                .collect();
            all.sort();
            assert_eq!(all, (1..=36).collect::<Vec<_>>(), "{name} at {at}");
            assert_eq!(missed.is_empty(), name == "ledger");
            assert!(
                missed.len() <= 8
                    && missed.iter().all(|(_, reason)| *reason == DropReason::JournalDamaged),
                "{name} at {at}: {missed:?}"
            );
        }
    }
}

#[test]
fn a_journal_of_a_later_format_is_refused() {
    let storage = Memory::default();
    storage.replace("ledger", b"kwitness-journal 2 0\n{}").unwrap();
    assert!(recover(&storage).unwrap_err().to_string().contains("format version 2"));
}
