//! Messages for the operator, on stderr. Audit events never go through here.

use std::collections::HashMap;
use std::panic::Location;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use kwitness_events::text::{clipped, printable};
use parking_lot::Mutex;
use tracing::field::Field;
use tracing_subscriber::EnvFilter;
use tracing_subscriber::field::MakeExt;
use tracing_subscriber::fmt::format::{Writer, debug_fn};

/// The most bytes of one message.
const MAX_LENGTH: usize = 2000;

/// `KWITNESS_LOG` or `RUST_LOG` sets the level. Libraries that use the `log` crate are not
/// connected, since at trace level some print the bytes they send.
pub fn install(default: &str) {
    let filter =
        EnvFilter::try_from_env("KWITNESS_LOG").or_else(|_| EnvFilter::try_from_default_env());
    // The S3 client logs every retry, with its URL. The archive reports the outcome itself.
    let quiet_s3 = "object_store=off".parse().expect("the directive is well-formed");
    let _ = tracing_subscriber::fmt()
        .with_env_filter(filter.unwrap_or_else(|_| EnvFilter::new(default)).add_directive(quiet_s3))
        .with_target(false)
        .fmt_fields(debug_fn(write_field).delimited(" "))
        .with_writer(std::io::stderr)
        // Reporting a closed stderr on stderr would panic.
        .log_internal_errors(false)
        .try_init();
}

/// Every message is one short line, whatever text it quotes. `query` and `verify` rely on that to
/// tell diagnostics from events in a log that holds both stdout and stderr.
fn write_field(out: &mut Writer, field: &Field, value: &dyn std::fmt::Debug) -> std::fmt::Result {
    if field.name() != "message" {
        write!(out, "{field}=")?;
    }
    write!(out, "{}", clipped(&printable(&format!("{value:?}")), MAX_LENGTH))
}

/// For a fault that every connection runs into: each message appears at most once a minute.
#[track_caller]
pub fn warn_rarely(message: String) {
    static RECENT: LazyLock<Mutex<RecentWarnings>> = LazyLock::new(Mutex::default);
    let is_due = RECENT.lock().admit(Location::caller(), &message, Instant::now());
    if is_due {
        tracing::warn!("{message}");
    }
}

/// The messages of the last minute. Each place in the code has a share of its own, so a flood of
/// one kind of warning, whoever causes it, silences no other kind.
#[derive(Default)]
struct RecentWarnings(HashMap<&'static Location<'static>, HashMap<String, Instant>>);

impl RecentWarnings {
    const PER_PLACE: usize = 100;

    fn admit(&mut self, place: &'static Location<'static>, message: &str, now: Instant) -> bool {
        let recent = self.0.entry(place).or_default();
        recent.retain(|_, printed| now.duration_since(*printed) < Duration::from_secs(60));
        let is_due = recent.len() < Self::PER_PLACE && !recent.contains_key(message);
        if is_due {
            recent.insert(message.into(), now);
        }
        is_due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_is_one_short_line() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let log = tracing_subscriber::fmt().fmt_fields(debug_fn(write_field));
        let log = log.with_writer(file.reopen().unwrap()).finish();
        tracing::subscriber::with_default(log, || tracing::warn!("a\nb{}", "c".repeat(9000)));
        let written = std::fs::read_to_string(&file).unwrap();
        assert!(written.lines().count() == 1 && written.len() < MAX_LENGTH + 200, "{written}");
    }

    #[test]
    fn a_flood_of_one_kind_of_warning_silences_no_other() {
        let (mut recent, now) = (RecentWarnings::default(), Instant::now());
        let (flooded, other) = (Location::caller(), Location::caller());
        let printed = (0..1000).filter(|number| recent.admit(flooded, &number.to_string(), now));
        assert_eq!(printed.count(), RecentWarnings::PER_PLACE);
        assert!(recent.admit(other, "down", now));
        assert!(!recent.admit(other, "down", now + Duration::from_secs(59)));
        assert!(recent.admit(other, "down", now + Duration::from_secs(60)));
    }
}
