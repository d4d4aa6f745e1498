//! The `log` emitter: one event a line, to stdout or a file.

mod file;
mod permissions;
mod rotation;

use std::io::{self, Write};
use std::os::fd::AsFd;
use std::path::Path;

use anyhow::Context as _;
use kwitness_config::{Error, FilePath, Settings};
use serde::Deserialize;

use self::file::LogFile;
use self::permissions::Mode;
use self::rotation::Rotation;
use crate::{Batch, Context, Delivery, Emitter, EmitterFactory};

/// stdout is written in pieces of this size, so that progress shows whether its reader is slow or
/// has stopped.
const STDOUT_CHUNK: usize = 64 << 10;

pub(crate) struct Factory;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(crate) struct Config {
    /// `None` is stdout.
    to: Option<FilePath>,
    rotate: Option<Rotation>,
    mode: Option<Mode>,
}

impl EmitterFactory for Factory {
    const KIND: &'static str = "log";
    type Config = Config;

    fn validate(&self, settings: &Settings) -> Result<Config, Error> {
        #[derive(Deserialize)]
        struct AsWritten {
            to: Option<String>,
        }
        let mut config: Config = settings.parse()?;
        match settings.parse::<AsWritten>()?.to.map(|to| to.trim().to_lowercase()).as_deref() {
            Some("stdout" | "-") => config.to = None,
            Some("stderr") => {
                return Err(
                    settings.error("to", "stderr carries diagnostics; use stdout or a path")
                );
            }
            _ => {}
        }
        if config.mode.is_some() && config.to.is_none() {
            return Err(settings.error("mode", "only a file has a mode"));
        }
        match &config.rotate {
            Some(_) if config.to.is_none() => {
                Err(settings.error("rotate", "only a file can be rotated"))
            }
            Some(rotation) => rotation.validate().map_err(|cause| settings.error("rotate", cause)),
            None => Ok(()),
        }?;
        Ok(config)
    }

    fn probe(&self, config: &Config, _: &Context) -> anyhow::Result<()> {
        let Some(FilePath(path)) = &config.to else { return Ok(()) };
        anyhow::ensure!(!path.is_dir(), "cannot write {}: it is a folder", path.display());
        probe_path(path)?;
        match path.parent().filter(|_| config.rotate.is_some()) {
            Some(folder) => {
                probe_path(folder).context("rotation needs write access to the log's folder")
            }
            None => Ok(()),
        }
    }

    fn build(&self, config: &Config, context: &Context) -> anyhow::Result<Box<dyn Emitter>> {
        Ok(match &config.to {
            Some(path) => Box::new(LogFile::open(
                &path.0,
                config.rotate.clone(),
                config.mode,
                context.has_journal,
            )?),
            None => Box::new(Stdout { written: 0 }),
        })
    }
}

/// Checks that a file or folder could be written, or created, without doing either.
pub fn probe_path(path: &Path) -> anyhow::Result<()> {
    let nearest = path.ancestors().find(|place| place.exists()).unwrap_or(Path::new("."));
    anyhow::ensure!(
        nearest == path || nearest.is_dir(),
        "cannot write {}: {} is not a folder",
        path.display(),
        nearest.display()
    );
    rustix::fs::access(nearest, rustix::fs::Access::WRITE_OK)
        .with_context(|| format!("cannot write {}", path.display()))
}

struct Stdout {
    /// The bytes of the current batch that have been written. A write to a pipe cannot be undone,
    /// so a retry continues from here.
    written: usize,
}

impl Emitter for Stdout {
    fn emit(&mut self, batch: &Batch, delivery: &Delivery) -> anyhow::Result<()> {
        // The lock keeps two emitters' lines apart. The descriptor is written directly because
        // `Stdout` would buffer, and would report success on a closed one.
        let lock = io::stdout().lock();
        let mut out = std::fs::File::from(lock.as_fd().try_clone_to_owned().context("stdout")?);
        while let Some(rest @ [_, ..]) = batch.lines().get(self.written..) {
            let whole_lines = memchr::memrchr(b'\n', &rest[..rest.len().min(STDOUT_CHUNK)]);
            match out.write(whole_lines.map_or(rest, |end| &rest[..=end])) {
                Ok(0) => anyhow::bail!("cannot write to stdout: it accepts no more data"),
                Ok(count) => {
                    self.written += count;
                    delivery.progressed();
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error).context("cannot write to stdout"),
            }
        }
        self.written = 0;
        Ok(())
    }
}
