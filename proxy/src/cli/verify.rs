//! `kwitness verify` and `kwitness keygen`.

use std::path::PathBuf;

use kwitness_config::material::signing;
use kwitness_events::Timestamp;
use kwitness_trail::filter::Filter;
use kwitness_trail::verify::{Options, Verifier};

use super::output::print_stdout;
use super::trail_args::{TrailArgs, time};
use super::usage::Usage;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  kwitness verify --key audit.key.pub /var/log/kwitness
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
    /// retention
    #[arg(long, value_name = "TIME", value_parser = time)]
    since: Option<Timestamp>,
    /// The name of the emitter that wrote the sources. Only gaps that were declared for it are then
    /// accepted
    #[arg(long, value_name = "NAME")]
    emitter: Option<String>,
    #[command(flatten)]
    trail: TrailArgs,
}

pub(super) fn verify(args: Args) -> anyhow::Result<()> {
    let Args { keys, whole, any_order, since, emitter, trail } = args;
    let keys = keys
        .iter()
        .map(|path| signing::public_key(path).map_err(|fault| Usage(fault.to_string())))
        .collect::<Result<_, _>>()?;
    let mut verifier = Verifier::new(Options { keys, whole, any_order, since, emitter });
    trail.read(&Filter::default(), &mut verifier)?;
    let report = verifier.finish();
    // A closed stdout must not turn a failure into a success.
    let printed = print_stdout(format_args!("{report}"));
    match report.findings.first() {
        Some(first) => anyhow::bail!("the trail does not verify: {first}"),
        None => printed,
    }
}

pub(super) fn keygen(path: &std::path::Path) -> anyhow::Result<()> {
    let public = signing::generate(path)?;
    print_stdout(format_args!(
        "{} is for audit.signingKey; keep it secret.\n{} is for kwitness verify --key.",
        path.display(),
        public.display()
    ))
}
