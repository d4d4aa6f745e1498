//! The `archive` emitter, which writes Parquet files to a folder or to S3.
//!
//! It holds events back until a file is due, and its position moves only once that file is durable.
//! After a crash the bus offers events again, and the archive's writer leaves out those that it has.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context as _;
use kwitness_archive::{Location, Pushed, S3Settings, Store, Writer};
use kwitness_config::{Error, FilePath, Interval, Secret, Settings};
use kwitness_events::Stamp;
use serde::Deserialize;

use crate::{Batch, Context, Delivery, Emitter, EmitterFactory, Held, Unchecked, probe_path};

/// The index is updated after this many files. A query reads each later file's own index.
const FILES_FOR_EACH_INDEX: u64 = 4;

pub(crate) struct Factory;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct Keys<To> {
    to: To,
    flush_every: Option<Interval>,
    s3: Option<S3Keys>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct S3Keys {
    endpoint: Option<String>,
    region: Option<String>,
    access_key_id: Option<String>,
    secret_access_key: Option<Secret>,
    session_token: Option<Secret>,
}

/// Made by `validate` from [`Keys`]. Only the bound of [`EmitterFactory::Config`] needs the derive.
#[derive(Deserialize)]
pub(crate) struct Config {
    #[serde(skip, default = "no_location")]
    location: Location,
    flush_every: Duration,
}

fn no_location() -> Location {
    Location::Folder(Default::default())
}

impl EmitterFactory for Factory {
    const KIND: &'static str = "archive";
    const HAS_FORMAT: bool = false;
    type Config = Config;

    fn validate(&self, settings: &Settings) -> Result<Config, Error> {
        let keys: Keys<String> = settings.parse()?;
        let mut location =
            Location::parse(keys.to.trim()).map_err(|cause| settings.error("to", cause))?;
        match (&mut location, keys.s3) {
            (Location::Folder(_), Some(_)) => {
                return Err(settings.error("s3", "it applies only if `to` starts with s3://"));
            }
            (Location::Folder(path), None) => *path = settings.parse::<Keys<FilePath>>()?.to.0,
            (Location::S3 { .. }, None) => {}
            (Location::S3 { settings: own, .. }, Some(s3)) => {
                if s3.access_key_id.is_some() != s3.secret_access_key.is_some() {
                    return Err(settings
                        .error("s3", "give both accessKeyId and secretAccessKey, or neither"));
                }
                let trimmed = |text: Option<String>| text.map(|text| text.trim().to_owned());
                **own = S3Settings {
                    endpoint: trimmed(s3.endpoint),
                    region: trimmed(s3.region),
                    access_key_id: trimmed(s3.access_key_id),
                    secret_access_key: trimmed(s3.secret_access_key.map(|key| key.0)),
                    session_token: trimmed(s3.session_token.map(|token| token.0)),
                };
            }
        }
        let flush_every = keys.flush_every.unwrap_or(Interval::seconds(300)).0;
        if !(Duration::from_millis(100)..=Duration::from_secs(86_400)).contains(&flush_every) {
            return Err(settings.error("flushEvery", "it must be between 100ms and 24h"));
        }
        Ok(Config { location, flush_every })
    }

    fn probe(&self, config: &Config, _: &Context) -> anyhow::Result<()> {
        match &config.location {
            Location::Folder(path) => {
                anyhow::ensure!(
                    path.is_dir() || !path.exists(),
                    "{} is not a folder",
                    path.display()
                );
                probe_path(path)
            }
            bucket => {
                Store::open(bucket)?.probe().with_context(|| format!("cannot list {bucket}"))?;
                Err(Unchecked(format!(
                    "{bucket} can be listed; writing was not tried, because it could not be undone"
                ))
                .into())
            }
        }
    }

    fn build(&self, config: &Config, _: &Context) -> anyhow::Result<Box<dyn Emitter>> {
        let store = Store::open(&config.location)?;
        store.prepare()?;
        Ok(Box::new(ArchiveEmitter {
            writer: Writer::new(Arc::new(store)),
            flush_every: config.flush_every,
            held: None,
            held_bytes: 0,
            files_indexed: None,
        }))
    }
}

struct ArchiveEmitter {
    writer: Writer,
    flush_every: Duration,
    held: Option<Held>,
    /// The size of the queue's events since the first that is held.
    held_bytes: u64,
    /// How many files had been written when the index was last updated.
    files_indexed: Option<u64>,
}

impl Emitter for ArchiveEmitter {
    fn emit(&mut self, batch: &Batch, delivery: &Delivery) -> anyhow::Result<()> {
        let mut last_age = 0;
        for record in batch.records() {
            if self.writer.is_full() {
                self.flush(delivery)?;
            }
            last_age = Stamp::of(record.json).map_or(last_age, |stamp| stamp.age_micros);
            match self.writer.push(record.json)? {
                Pushed::Added => {
                    let due_age_micros = last_age + self.flush_every.as_micros() as u64;
                    let held =
                        self.held.get_or_insert(Held { first_seq: record.seq, due_age_micros });
                    held.first_seq = held.first_seq.min(record.seq);
                }
                Pushed::Repeat => {}
                Pushed::NotAnEvent => delivery.reject(&record, "it has no valid timestamp"),
            }
        }
        let Some(held) = self.held else { return Ok(()) };
        self.held_bytes += batch.queue_bytes;
        // Under steady traffic the bus never finds the queue empty, and so never asks for a flush.
        if self.held_bytes >= delivery.max_held_bytes() || last_age >= held.due_age_micros {
            self.flush(delivery)?;
        }
        Ok(())
    }

    fn held(&self) -> Option<Held> {
        self.held
    }

    fn flush(&mut self, delivery: &Delivery) -> anyhow::Result<()> {
        self.writer.flush()?;
        (self.held, self.held_bytes) = (None, 0);
        delivery.progressed();
        let files = self.writer.files_written();
        if self.files_indexed.is_none_or(|indexed| files >= indexed + FILES_FOR_EACH_INDEX) {
            self.files_indexed = Some(files);
            // The events are safe, and a query finds them without the index too.
            if let Err(error) = self.writer.index_recent() {
                tracing::warn!(
                    "the archive's index was not updated: {}",
                    kwitness_events::text::printable(&format!("{error:#}"))
                );
            }
        }
        Ok(())
    }
}
