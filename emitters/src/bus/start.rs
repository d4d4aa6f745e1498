//! Opens the queue, places each emitter in it, and begins the process's part of the trail.

use std::sync::Arc;

use anyhow::Context as _;
use kwitness_events::{Body, Ending, Event, Lineage, ProxyStartup, Timestamp, chain};
use parking_lot::Mutex;

use super::sequencer::Sequencer;
use super::{Bus, BusOptions, Outlet, Shared, worker};
use crate::queue::{Bookmark, Disk, Ledger, Memory, Volume, recover};
use crate::{Emitter, telemetry};

impl Bus {
    /// `identify` fills in what `ProxyStartup` says of the program and its configuration.
    pub fn start(
        options: BusOptions,
        emitters: Vec<(String, Box<dyn Emitter>)>,
        identify: impl FnOnce(&mut ProxyStartup),
    ) -> anyhow::Result<Self> {
        let open = || {
            let volume: Arc<dyn Volume> = match &options.journal {
                Some(folder) => Arc::new(Disk::open(folder)?),
                None => Arc::new(Memory::default()),
            };
            recover(&*volume).map(|ledger| (volume, ledger))
        };
        let (volume, Ledger { journal_id, mut index, emitters: mut bookmarks }) = open()
            .with_context(|| {
                format!(
                    "cannot open the journal {}",
                    options.journal.clone().unwrap_or_default().display()
                )
            })?;

        let (previous, tip) = (index.last_process(), index.tip.clone());
        index.begin_run(options.process.process_uuid);
        let start = index.end();
        let lineage = options.journal.as_ref().map_or(Lineage::default(), |_| Lineage {
            journal_id: Some(journal_id),
            run: Some(start.run),
        });
        let now = Timestamp::now();
        let mut startup = ProxyStartup {
            current_time_millis: now.millis(),
            host_name: String::new(),
            version: String::new(),
            config_digest: String::new(),
            chain_version: chain::VERSION,
            public_key: options.signer.as_ref().map(|signer| signer.public_key()),
            lineage,
            previous_process_uuid: previous.map(|(process, _)| process),
            previous_last_seq: previous.map(|(_, seq)| seq),
            previous_shutdown: tip
                .as_ref()
                .map(|tip| if tip.is_clean { Ending::Clean } else { Ending::Crash }),
        };
        identify(&mut startup);

        // An emitter that is new takes over what one that is gone has left, so a new name loses nothing.
        let is_gone = |name: &String| emitters.iter().all(|(other, _)| other != name);
        let left = bookmarks
            .iter()
            .filter(|(name, _)| is_gone(name))
            .map(|(name, bookmark)| (bookmark.position, name.clone()));
        let left: Vec<_> = left.filter(|(position, _)| index.count(*position) > 0).collect();
        for (position, name) in &left {
            tracing::warn!(
                "emitter {name} is no longer configured, and had {} events to deliver",
                index.count(*position)
            );
        }
        let unknown = index.oldest().filter(|_| bookmarks.is_empty()).map(|oldest| oldest.start);
        let backlog =
            left.into_iter().map(|(position, _)| position).chain(unknown).fold(start, Ord::min);

        telemetry::queue_capacity().set(options.capacity as f64);
        let bus = Self(Arc::new(Shared {
            options,
            volume,
            index: Arc::new(Mutex::new(index)),
            progress: Default::default(),
            outlets: Default::default(),
            held_from: Default::default(),
            inbox: Default::default(),
            inbox_filled: Default::default(),
            is_holding: Default::default(),
            stored: Default::default(),
            room: Default::default(),
            storing: Default::default(),
        }));
        for (name, emitter) in emitters {
            let bookmark = match emitter.wants_backlog() {
                true => bookmarks.remove(&name).unwrap_or(Bookmark::at(backlog)),
                false => Bookmark::at(start),
            };
            worker::spawn(&bus.0, Outlet::new(name, bookmark), emitter)?;
        }
        let previous_digest = tip.and_then(|tip| hex::FromHex::from_hex(tip.digest).ok());
        let sequencer = Sequencer::new(bus.0.clone(), journal_id, lineage, previous_digest);
        let startup = Event::of_process(now, Body::ProxyStartup(startup));
        std::thread::Builder::new().name("sequencer".into()).spawn(|| sequencer.run(startup))?;
        Ok(bus)
    }
}
