//! Rotates a log file by size or age: renames it to `NAME.TIME`, compresses it, and deletes the
//! oldest files.

use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use kwitness_config::{Interval, Size};
use kwitness_events::Timestamp;
use serde::Deserialize;

#[derive(Clone, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(super) struct Rotation {
    max_size: Option<Size>,
    /// Periods count from 1970, so `24h` rotates at midnight UTC.
    every: Option<Interval>,
    keep: Option<usize>,
    #[serde(default)]
    compress: bool,
}

impl Rotation {
    pub fn validate(&self) -> Result<(), &'static str> {
        match (self.max_size, self.every) {
            (None, None) => Err("give maxSize, every, or both"),
            (Some(Size(..1024)), _) => {
                Err("maxSize must be at least 1KiB; give a unit, as in 100MiB")
            }
            (_, Some(every)) if every.0.as_secs() == 0 => Err("every must be at least 1s"),
            _ if self.keep == Some(0) => {
                Err("keep must be at least 1; leave it out to keep every file")
            }
            _ => Ok(()),
        }
    }

    /// The whole lines at the start of `lines` that still belong in this file. If the result is
    /// empty, the file must be rotated first.
    pub fn fitting<'a>(&self, file: &Metadata, lines: &'a [u8]) -> &'a [u8] {
        let period = |seconds: i64| self.every.map(|every| seconds / every.0.as_secs() as i64);
        if file.len() > 0 && period(file.mtime()) < period(Timestamp::now().millis() / 1000) {
            return &[];
        }
        let room = self
            .max_size
            .map_or(usize::MAX, |size| size.bytes().saturating_sub(file.len() as usize));
        let last_break = memchr::memrchr(b'\n', &lines[..room.min(lines.len())]);
        // A line that is longer than a file gets a file of its own.
        let end = last_break.or_else(|| memchr::memchr(b'\n', lines).filter(|_| file.len() == 0));
        end.map_or(&[], |end| &lines[..=end])
    }

    pub fn rotate(&self, path: &Path) -> io::Result<()> {
        // Names keep their order, whatever the wall clock does.
        let newest = rotated(path)?.last().map_or(0, |(time, _)| time.micros());
        let time = Timestamp::from_micros(Timestamp::now().micros().max(newest + 1));
        fs::rename(path, path.with_added_extension(time.to_string().replace(['-', ':'], "")))?;
        if let Err(error) = self.tidy(path) {
            tracing::warn!(
                "cannot compress or remove the rotated files of {}: {error}",
                path.display()
            );
        }
        Ok(())
    }

    /// Deletes and compresses rotated files, including any that an earlier process left unfinished.
    fn tidy(&self, path: &Path) -> io::Result<()> {
        let files = rotated(path)?;
        let (expired, kept) =
            files.split_at(self.keep.map_or(0, |keep| files.len().saturating_sub(keep)));
        expired.iter().try_for_each(|(_, file)| fs::remove_file(file))?;
        kept.iter()
            .filter(|(_, file)| self.compress && file.extension() != Some("gz".as_ref()))
            .try_for_each(|(_, file)| compress(file))
    }
}

/// The rotated files of `path`, oldest first.
fn rotated(path: &Path) -> io::Result<Vec<(Timestamp, PathBuf)>> {
    let prefix = format!("{}.", path.file_name().unwrap_or_default().to_string_lossy());
    let mut files = Vec::new();
    for entry in fs::read_dir(path.with_file_name("."))? {
        let entry = entry?;
        let time = entry
            .file_name()
            .to_str()
            .and_then(|name| name.strip_prefix(&prefix)?.trim_end_matches(".gz").parse().ok());
        files.extend(time.map(|time| (time, entry.path())));
    }
    files.sort();
    Ok(files)
}

fn compress(path: &Path) -> io::Result<()> {
    let draft = path
        .with_file_name(format!(".{}.new", path.file_name().unwrap_or_default().to_string_lossy()));
    let file = File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
    super::permissions::inherit(&file, &fs::metadata(path)?);
    let mut encoder = flate2::write::GzEncoder::new(file, flate2::Compression::fast());
    io::copy(&mut File::open(path)?, &mut encoder)?;
    encoder.finish()?.sync_all()?;
    fs::rename(draft, path.with_added_extension("gz"))?;
    File::open(path.with_file_name("."))?.sync_all()?;
    fs::remove_file(path)
}
