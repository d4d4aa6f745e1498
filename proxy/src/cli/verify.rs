//! `kwitness verify` and `kwitness keygen`.

use std::path::PathBuf;

use kwitness_config::material::signing;
use kwitness_events::Timestamp;
use kwitness_events::chain::PublicKey;
use kwitness_trail::filter::parse::time;
use kwitness_trail::source::Source;
use kwitness_trail::verify::{Options, Verifier};

use super::output::print_stdout;
use super::progress::Progress;
use super::trail_args::{TrailArgs, check_period};
use super::usage::Usage;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  kwitness verify --key audit.key.pub /var/log/kwitness
  kwitness verify --key audit.key.pub --since 2026-11-01 --until 2026-11-30 s3://audit/kafka
  kwitness verify --key old.pub --key new.pub kafka://audit-1:9092/kwitness-audit")]
pub(super) struct Args {
    /// A public key that the trail's checkpoints may be signed with. Repeat it for each key that
    /// the trail has used
    #[arg(long = "key", value_name = "PUB")]
    keys: Vec<PathBuf>,
    /// Also fail if the start of the trail has expired, or if it does not end with a signed
    /// shutdown
    #[arg(long)]
    whole: bool,
    /// Accept events in any order within a file, as in a dump of the audit topic
    #[arg(long)]
    any_order: bool,
    /// Accept that events up to this time are missing, as in a dump of a topic with limited
    /// retention. Of an archive, read only the days from this one on
    #[arg(long, value_name = "TIME", value_parser = time)]
    since: Option<Timestamp>,
    /// Of an archive, read only the days up to this one
    #[arg(long, value_name = "TIME", value_parser = time)]
    until: Option<Timestamp>,
    /// The name of the emitter that wrote the sources. Only gaps that were declared for it are then
    /// accepted
    #[arg(long, value_name = "NAME")]
    emitter: Option<String>,
    #[command(flatten)]
    trail: TrailArgs,
}

pub(super) fn verify(args: Args) -> anyhow::Result<()> {
    let Args { keys, whole, any_order, since, until, emitter, trail } = args;
    check_period(since, until)?;
    let (keys, sources) = (public_keys(&keys)?, trail.sources()?);
    anyhow::ensure!(
        until.is_none() || Source::sole_archive(&sources).is_some(),
        Usage("--until applies only to an archive that is the only source".into())
    );
    let mut verifier = Verifier::new(Options { keys, whole, any_order, since, emitter });
    let progress = Progress::start();
    let outcome =
        verifier.read_sources(&sources, until, &|done, total| progress.follow(done, total));
    progress.clear();
    outcome?;
    let report = verifier.finish();
    // A closed stdout must not turn a failure into a success.
    let printed = print_stdout(format_args!("{report}"));
    match report.findings.first() {
        Some(first) => anyhow::bail!("the trail does not verify: {first}"),
        None => printed,
    }
}

pub(super) fn public_keys(paths: &[PathBuf]) -> Result<Vec<PublicKey>, Usage> {
    paths
        .iter()
        .map(|path| signing::public_key(path).map_err(|fault| Usage(fault.to_string())))
        .collect()
}

pub(super) fn keygen(path: &std::path::Path) -> anyhow::Result<()> {
    let public = signing::generate(path)?;
    print_stdout(format_args!(
        "{} is for audit.signingKey; keep it secret.\n{} is for kwitness verify --key.",
        path.display(),
        public.display()
    ))
}
