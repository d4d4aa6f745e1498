//! Writes a generated, sealed trail to stdout, and facts about it to stderr.

use std::process::ExitCode;

use kwitness_integration_tests::generated_trail::GeneratedTrail;

const USAGE: &str = "usage: generate_trail [--events N] [--seed N] [--start TIME] \
    [--events-per-second N] [--proxies N] [--restarts N] [--crashes N] [--journal true|false] \
    [--public-key FILE]";

fn main() -> ExitCode {
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{error}");
            ExitCode::FAILURE
        }
    }
}

fn run() -> Result<(), Box<dyn std::error::Error>> {
    let (mut trail, mut key_file) = (GeneratedTrail::default(), None);
    let mut arguments = std::env::args().skip(1);
    while let Some(flag) = arguments.next() {
        let value = arguments.next().ok_or(USAGE)?;
        match flag.as_str() {
            "--events" => trail.events = parse(&flag, &value)?,
            "--seed" => trail.seed = parse(&flag, &value)?,
            "--start" => trail.start = parse(&flag, &value)?,
            "--events-per-second" => trail.events_per_second = parse(&flag, &value)?,
            "--proxies" => trail.proxies = parse(&flag, &value)?,
            "--restarts" => trail.restarts = parse(&flag, &value)?,
            "--crashes" => trail.crashes = parse(&flag, &value)?,
            "--journal" => trail.has_journal = parse(&flag, &value)?,
            "--public-key" => key_file = Some(value),
            _ => return Err(USAGE.into()),
        }
    }
    if trail.proxies == 0 || !trail.events_per_second.is_finite() || trail.events_per_second <= 0.0
    {
        return Err("--proxies and --events-per-second must be above 0".into());
    }
    if let Some(path) = key_file {
        std::fs::write(&path, trail.public_key_pem())
            .map_err(|error| format!("cannot write {path}: {error}"))?;
    }
    eprintln!("{:#?}", trail.write_to(std::io::stdout().lock())?);
    Ok(())
}

fn parse<T: std::str::FromStr<Err: std::fmt::Display>>(
    flag: &str,
    value: &str,
) -> Result<T, String> {
    value.parse().map_err(|error| format!("{flag} {value}: {error}"))
}
