//! `kwitness archive import` and `kwitness archive compact`.

use std::sync::Arc;

use anyhow::{Context, ensure};
use kwitness_archive::{Compaction, Day, Location, Store, Writer, is_archive};
use kwitness_config::Interval;
use kwitness_events::Timestamp;
use kwitness_trail::filter::Filter;
use kwitness_trail::import::{Import, Imported};
use kwitness_trail::rows::Scan;
use kwitness_trail::source::open_archive;

use super::output::{print_stdout, print_warnings};
use super::progress::Progress;
use super::trail_args::{TrailArgs, read_all};
use super::usage::Usage;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Add an existing trail to an archive. Events that the archive has already are left out
    #[command(after_help = "Examples:
  kwitness archive import --to /var/lib/kwitness/archive /var/log/kwitness
  kwitness archive import --to s3://audit/kafka kafka://audit-1:9092/kwitness-audit")]
    Import {
        /// The archive: a folder or s3://BUCKET/PREFIX. It is created if it does not exist
        #[arg(long, value_name = "ARCHIVE", value_parser = Location::parse)]
        to: Location,
        #[command(flatten)]
        trail: TrailArgs,
    },
    /// Merge small files and update the index. It is safe to run beside proxies and queries
    #[command(after_help = "Example:\n  kwitness archive compact --retain 400d s3://audit/kafka")]
    Compact {
        /// Also remove the days that ended more than this long ago, such as 400d
        #[arg(long, value_name = "DURATION", value_parser = retention)]
        retain: Option<Interval>,
        /// A folder or s3://BUCKET/PREFIX
        #[arg(value_parser = Location::parse)]
        archive: Location,
    },
}

/// `12m` is more likely twelve months than twelve minutes, and the mistake could not be undone.
fn retention(text: &str) -> Result<Interval, String> {
    let interval: Interval = text.parse()?;
    let is_days = interval.0.as_secs() >= 86_400;
    is_days.then_some(interval).ok_or("retention removes whole days, so give at least 1d".into())
}

pub(super) fn archive(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Import { to, trail } => import(&to, &trail),
        Command::Compact { retain, archive } => compact(&archive, retain),
    }
}

fn import(to: &Location, trail: &TrailArgs) -> anyhow::Result<()> {
    let sources = trail.sources()?;
    if let Location::Folder(path) = to
        && !is_archive(path)
        && let Some(other) = std::fs::read_dir(path).into_iter().flatten().flatten().find(|entry| {
            entry.path().is_file() && !entry.file_name().as_encoded_bytes().starts_with(b".")
        })
    {
        return Err(Usage(format!(
            "{to} is not an archive, and has other files such as {}",
            other.file_name().display()
        ))
        .into());
    }
    let store = Arc::new(Store::open(to)?);
    store.prepare()?;
    store.probe().with_context(|| format!("cannot list {to}"))?;
    let mut scan =
        Scan::new(Filter::default(), Import::new(Writer::new(store))).of_sources(&sources);
    let read = read_all(&sources, &Filter::default(), &Progress::start(), &mut scan);
    let (has_unread_part, failure) = (scan.has_unread_part(), scan.remarks().failure);
    let (import, outcome) = scan.finish()?;
    // What could be read is stored even if a later source could not.
    let Imported { added, repeats, summaries, unreadable, files } = import.finish()?;
    if read.is_ok() {
        print_warnings(&outcome.warnings);
    }
    print_stdout(format_args!(
        "added {added} events to {to}, in {files} files; {repeats} were there already"
    ))?;
    read?;
    failure.map_or(Ok(()), |failure| Err(anyhow::anyhow!(failure)))?;
    ensure!(summaries == 0, "{summaries} summaries were left out; import the full trail instead");
    ensure!(
        !has_unread_part && unreadable == 0,
        "a part of the trail could not be read, and is not in the archive"
    );
    Ok(())
}

fn compact(archive: &Location, retain: Option<Interval>) -> anyhow::Result<()> {
    if let Location::Folder(path) = archive {
        ensure!(is_archive(path), "{archive} is not an archive: it has no date=YYYY-MM-DD folders");
    }
    let store =
        open_archive(archive).with_context(|| format!("cannot read {archive}"))?.store().clone();
    let keep_from = retain.map(|retain| {
        Day::of(Timestamp::from_micros(Timestamp::now().micros() - retain.0.as_micros() as i64))
    });
    let progress = Progress::start();
    let outcome = kwitness_archive::compact(&store, keep_from, |step| {
        progress.set(step.done, Some(step.total))
    });
    progress.clear();
    let Compaction { merged_files, written_files, expired_files, expired_days, problems } =
        outcome?;
    if let Some(day) = keep_from {
        print_stdout(format_args!(
            "removed {expired_days} days before {day}, with {expired_files} files"
        ))?;
    }
    print_stdout(format_args!("merged {merged_files} files into {written_files}"))?;
    print_warnings(&problems);
    ensure!(
        problems.is_empty(),
        "some files were left as they are; `kwitness verify` says what is wrong with them"
    );
    Ok(())
}
