//! The command line. Events and results go to stdout, diagnostics to stderr.
//!
//! To add a command, write a module with its `Args` and its function. Then add a variant to
//! `Command` below, and its arm in [`main`].

mod access;
mod archive;
mod check;
mod config_args;
mod console;
mod demo;
mod output;
mod progress;
mod query;
mod reconcile;
mod review_args;
mod run;
mod runtime;
mod trail_args;
mod usage;
mod user;
mod verify;

use std::io::Write;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand, ValueEnum};
use kwitness_emitters::Registry;

use self::output::{print_stderr, print_stdout};
use self::usage::Usage;

/// A Kafka proxy that records who connected, what they were allowed, and which offsets they touched.
#[derive(Parser)]
#[command(name = "kwitness", version, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

const EXAMPLES: &str = "\
Examples:
  kwitness demo
  kwitness run --bootstrap localhost:9092
  kwitness check --config kwitness.yaml && kwitness run --config kwitness.yaml
  kwitness query --topic payments --partition 3 --offset 4711 audit.jsonl
  kwitness verify --key audit.key.pub audit.jsonl
  kwitness console --key audit.key.pub /var/lib/kwitness/archive

Exit codes: 0 success, 1 failure, 2 bad usage or configuration.";

#[derive(Subcommand)]
enum Command {
    /// Run the proxy and the console, with an embedded mock cluster and sample traffic
    Demo(demo::Args),
    /// Run the proxy. SIGTERM shuts it down gracefully, and SIGHUP reloads the configuration
    Run(run::Args),
    /// Validate a configuration, and test its ports, brokers and emitters
    Check(check::Args),
    /// Generate a key pair for signing the trail: the private key in PATH, the public key in
    /// PATH.pub
    Keygen { path: std::path::PathBuf },
    /// Verify that an audit trail is complete and has not been altered
    Verify(verify::Args),
    /// Search an audit trail for who did what
    Query(query::Args),
    /// List the rights that each principal used, or the ACLs that nobody used
    Access(access::Args),
    /// Find records and consumers that went round the proxy
    Reconcile(reconcile::Args),
    /// Serve read-only web pages over an audit trail
    Console(console::Args),
    /// Import a trail into a Parquet archive, or compact one
    #[command(subcommand)]
    Archive(archive::Command),
    /// Maintain the users of a gateway that checks logins itself
    #[command(subcommand)]
    User(user::Command),
    /// Print the completion script for a shell
    Completions { shell: clap_complete::Shell },
    /// Print the JSON Schema of the events or of the configuration
    Schema { of: Schema },
}

#[derive(Clone, Copy, ValueEnum)]
enum Schema {
    Events,
    Config,
}

/// Runs the command line with the emitters of `registry`.
pub fn main(registry: Registry) -> ExitCode {
    let command = Cli::parse().command;
    crate::diagnostics::install(if matches!(command, Command::Run(_) | Command::Console(_)) {
        "info"
    } else {
        "warn"
    });
    let outcome = match command {
        Command::Demo(args) => demo::demo(args, &registry),
        Command::Run(args) => run::run(args, &registry),
        Command::Keygen { path } => verify::keygen(&path),
        Command::Query(args) => query::query(args),
        Command::Access(args) => access::access(args),
        Command::Reconcile(args) => reconcile::reconcile(args),
        Command::Console(args) => console::console(args),
        Command::Archive(command) => archive::archive(command),
        Command::User(command) => user::user(command),
        Command::Completions { shell } => completions(shell),
        Command::Verify(args) => verify::verify(args),
        Command::Check(args) => check::check(args, &registry),
        Command::Schema { of: Schema::Events } => {
            print_stdout(format_args!("{:#}", kwitness_events::schema::events()))
        }
        Command::Schema { of: Schema::Config } => {
            print_stdout(format_args!("{:#}", kwitness_config::schema()))
        }
    };
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    if error
        .downcast_ref::<std::io::Error>()
        .is_some_and(|error| error.kind() == std::io::ErrorKind::BrokenPipe)
    {
        // The reader, such as `head`, has what it wanted.
        return ExitCode::SUCCESS;
    }
    print_stderr(format_args!(
        "error: {}",
        kwitness_events::text::printable(&format!("{error:#}"))
    ));
    ExitCode::from(if error.is::<kwitness_config::Error>() || error.is::<Usage>() { 2 } else { 1 })
}

fn completions(shell: clap_complete::Shell) -> anyhow::Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "kwitness", &mut script);
    Ok(std::io::stdout().write_all(&script)?)
}
