//! The command line. Events and results go to stdout, diagnostics to stderr.

mod check;
mod demo;
mod query;
mod run;
mod source;
mod trail;
mod verify;

use std::io::Write;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand, ValueEnum};
use kwitness_emitters::Registry;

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

Exit codes: 0 success, 1 failure, 2 bad usage or configuration.";

#[derive(Subcommand)]
enum Command {
    /// Show the proxy at work on an embedded cluster, with sample traffic
    Demo(demo::Args),
    /// Run the proxy. SIGTERM drains and flushes; SIGHUP reloads
    Run(run::Args),
    /// Validate a configuration, then what it points at
    Check(check::Args),
    /// Write a signing key to PATH, and its public half to PATH.pub
    Keygen { path: std::path::PathBuf },
    /// Prove that a trail is whole and untouched
    Verify(verify::Args),
    /// Answer who did what, from a trail
    Query(query::Args),
    /// Print the completions for a shell
    Completions { shell: clap_complete::Shell },
    /// Print a JSON Schema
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
    crate::diagnostics::install(if matches!(command, Command::Run(_)) { "info" } else { "warn" });
    let outcome = match command {
        Command::Demo(args) => demo::demo(args, &registry),
        Command::Run(args) => run::run(args, &registry),
        Command::Keygen { path } => verify::keygen(&path),
        Command::Query(args) => query::query(args),
        Command::Completions { shell } => completions(shell),
        Command::Verify(args) => verify::verify(args),
        Command::Check(args) => check::check(args, &registry),
        Command::Schema { of: Schema::Events } => {
            say(format_args!("{:#}", kwitness_events::schema::events()))
        }
        Command::Schema { of: Schema::Config } => {
            say(format_args!("{:#}", kwitness_config::schema()))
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
    note(format_args!("error: {}", kwitness_events::text::printable(&format!("{error:#}"))));
    ExitCode::from(if error.is::<kwitness_config::Error>() || error.is::<Usage>() { 2 } else { 1 })
}

fn completions(shell: clap_complete::Shell) -> anyhow::Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "kwitness", &mut script);
    Ok(std::io::stdout().write_all(&script)?)
}

/// An argument that clap cannot judge is wrong.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Usage(String);

fn key_and_value(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=')
        .map(|(key, value)| (key.trim().into(), value.trim().into()))
        .ok_or("expected KEY=VALUE")
}

/// A line on stdout. Unlike `println!`, it does not panic when stdout is closed.
fn say(line: std::fmt::Arguments) -> anyhow::Result<()> {
    Ok(writeln!(std::io::stdout(), "{line}")?)
}

/// A line on stderr.
fn note(line: std::fmt::Arguments) {
    let _ = writeln!(std::io::stderr(), "{line}");
}

/// Runs `task` on the runtime that accepts connections and serves the management port.
fn block_on<T>(task: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(task);
    // A name lookup that hangs must not hold the exit.
    runtime.shutdown_background();
    outcome
}
