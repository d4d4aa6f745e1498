use std::path::PathBuf;

use kwitness_config::material::signing;
use kwitness_events::Timestamp;
use kwitness_trail::verify::{Options, Verifier};

use super::trail::{TrailArgs, time};
use super::{Usage, say};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  kwitness verify --key audit.key.pub /var/log/kwitness
  kwitness verify --key old.pub --key new.pub kafka://audit-1:9092/kwitness-audit")]
pub(super) struct Args {
    /// A public key whose seals count. Give it once for each key that the trail has had
    #[arg(long = "key", value_name = "PUB")]
    keys: Vec<PathBuf>,
    /// Also fail if the trail's start has expired, or it ends without a sealed shutdown
    #[arg(long)]
    whole: bool,
    /// Files may hold events in any order, as a dump of a topic does
    #[arg(long)]
    any_order: bool,
    /// Events up to this time may be missing, as in a dump of a topic that expires
    #[arg(long, value_name = "TIME", value_parser = time)]
    since: Option<Timestamp>,
    /// The emitter that wrote the sources. Gaps declared for others then do not count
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
    trail.read(&mut verifier)?;
    let report = verifier.finish();
    // A closed stdout must not turn a failure into a success.
    let printed = say(format_args!("{report}"));
    match report.findings.first() {
        Some(first) => anyhow::bail!("the trail does not verify: {first}"),
        None => printed,
    }
}

pub(super) fn keygen(path: &std::path::Path) -> anyhow::Result<()> {
    let public = signing::generate(path)?;
    say(format_args!(
        "{} is for audit.signingKey; keep it secret.\n{} is for kwitness verify --key.",
        path.display(),
        public.display()
    ))
}
