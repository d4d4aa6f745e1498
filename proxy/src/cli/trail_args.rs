//! The flags that say which trail to read.

use std::path::{Path, PathBuf};

use kwitness_events::Timestamp;
use kwitness_trail::filter::Filter;
use kwitness_trail::source::{Sink, Source, Watched};

use super::progress::Progress;
use super::usage::{Usage, key_and_value};

#[derive(clap::Args)]
pub(super) struct TrailArgs {
    /// A log file (plain, gzip or zstd), a folder of log files, a journal folder, - for stdin,
    /// kafka://HOST:PORT/TOPIC, or an archive: a folder or s3://BUCKET/PREFIX
    #[arg(value_name = "SOURCE", required = true)]
    sources: Vec<String>,
    /// A librdkafka property for reading a topic, as in security.protocol=SASL_SSL
    #[arg(short = 'X', long = "property", value_name = "KEY=VALUE", value_parser = key_and_value)]
    properties: Vec<(String, String)>,
    /// A file with one librdkafka property on each line. Use it to keep passwords off the command
    /// line
    #[arg(short = 'F', long, value_name = "FILE")]
    properties_file: Option<PathBuf>,
}

impl TrailArgs {
    /// The librdkafka properties of `-F` and `-X`.
    pub fn properties(&self) -> Result<Vec<(String, String)>, Usage> {
        let mut properties =
            self.properties_file.as_deref().map(read_properties).transpose()?.unwrap_or_default();
        properties.extend(self.properties.iter().cloned());
        Ok(properties)
    }

    /// These arguments again, to be shown. The values of `-X` are left out, since they can be passwords.
    pub fn shown(&self) -> Vec<String> {
        let file =
            self.properties_file.iter().flat_map(|path| ["-F".into(), path.display().to_string()]);
        let properties =
            self.properties.iter().flat_map(|(key, _)| ["-X".into(), format!("{key}=...")]);
        file.chain(properties).chain(self.sources.iter().cloned()).collect()
    }

    pub fn sources(&self) -> Result<Vec<Source>, Usage> {
        let properties = self.properties()?;
        self.sources.iter().map(|text| Source::parse(text, &properties).map_err(Usage)).collect()
    }
}

/// Reads each source into `sink`. A source may skip events that cannot match `filter`.
pub(super) fn read_all(
    sources: &[Source],
    filter: &Filter,
    progress: &Progress,
    sink: &mut impl Sink,
) -> anyhow::Result<()> {
    let mut watched = Watched::new(sink, |done, total| progress.follow(done, total));
    let outcome = sources.iter().try_for_each(|source| source.read_filtered(filter, &mut watched));
    progress.clear();
    outcome
}

pub(super) fn check_period(
    since: Option<Timestamp>,
    until: Option<Timestamp>,
) -> Result<(), Usage> {
    match since.zip(until) {
        Some((since, until)) if since > until => Err(Usage("--since is later than --until".into())),
        _ => Ok(()),
    }
}

pub(super) fn read_properties(path: &Path) -> Result<Vec<(String, String)>, Usage> {
    let text = std::fs::read_to_string(path)
        .map_err(|error| Usage(format!("cannot read {}: {error}", path.display())))?;
    let lines = text
        .trim_start_matches('\u{feff}')
        .lines()
        .map(str::trim)
        .zip(1..)
        .filter(|(line, _)| !line.is_empty() && !line.starts_with('#'));
    lines
        .map(|(line, number)| {
            key_and_value(line)
                .map_err(|cause| Usage(format!("{}:{number}: {cause}", path.display())))
        })
        .collect()
}
