//! The `log` emitter: one event a line, to stdout or a file.

mod file;

use std::io::{self, Write};
use std::os::fd::AsFd;
use std::path::Path;

use anyhow::Context as _;
use kwitness_config::{Error, FilePath, Settings};
use serde::Deserialize;

use self::file::LogFile;
use crate::{Batch, Context, Delivery, Emitter, EmitterFactory};

pub(crate) struct Factory;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(crate) struct Config {
    /// `None` is stdout.
    to: Option<FilePath>,
    #[serde(default)]
    format: Format,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase")]
enum Format {
    #[default]
    Json,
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
        Ok(config)
    }

    fn probe(&self, config: &Config, _: &Context) -> anyhow::Result<()> {
        config.to.as_ref().map_or(Ok(()), |path| probe_file(&path.0))
    }

    fn build(&self, config: &Config, _: &Context) -> anyhow::Result<Box<dyn Emitter>> {
        let Format::Json = config.format;
        Ok(match &config.to {
            Some(path) => Box::new(LogFile::open(&path.0)?),
            None => Box::new(Stdout { written: 0 }),
        })
    }
}

fn probe_file(path: &Path) -> anyhow::Result<()> {
    let outcome = match path.exists() {
        true => std::fs::File::options().append(true).open(path).map(drop),
        false => {
            let folder = path.ancestors().find(|folder| folder.exists()).unwrap_or(Path::new("."));
            rustix::fs::access(folder, rustix::fs::Access::WRITE_OK).map_err(Into::into)
        }
    };
    outcome.with_context(|| format!("cannot write {}", path.display()))
}

struct Stdout {
    /// How much of the batch in hand is out. A pipe cannot take it back, so a retry goes on from here.
    written: usize,
}

impl Emitter for Stdout {
    fn emit(&mut self, batch: &Batch, _: &Delivery) -> anyhow::Result<()> {
        // The lock keeps two emitters' lines apart. The descriptor is written directly because
        // `Stdout` would buffer, and would report success on a closed one.
        let lock = io::stdout().lock();
        let mut out = std::fs::File::from(lock.as_fd().try_clone_to_owned().context("stdout")?);
        while let Some(rest @ [_, ..]) = batch.json_lines().get(self.written..) {
            match out.write(rest) {
                Ok(0) => anyhow::bail!("stdout takes no more bytes"),
                Ok(count) => self.written += count,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error).context("cannot write to stdout"),
            }
        }
        self.written = 0;
        Ok(())
    }
}
