//! Errors in the arguments of a command, and parsers that several commands share.

/// An invalid argument that clap cannot detect by itself. The command exits with code 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct Usage(pub String);

pub(super) fn key_and_value(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=')
        .map(|(key, value)| (key.trim().into(), value.trim().into()))
        .ok_or("expected KEY=VALUE")
}
