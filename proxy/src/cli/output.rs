//! Prints a command's results to stdout and its diagnostics to stderr.

use std::io::Write;

/// Prints a line to stdout. Unlike `println!`, it does not panic if stdout is closed.
pub(super) fn print_stdout(line: std::fmt::Arguments) -> anyhow::Result<()> {
    Ok(writeln!(std::io::stdout(), "{line}")?)
}

/// Prints a line to stderr, and ignores a failure to do so.
pub(super) fn print_stderr(line: std::fmt::Arguments) {
    let _ = writeln!(std::io::stderr(), "{line}");
}

/// Prints each warning to stderr. They can quote text from clients.
pub(super) fn print_warnings(warnings: &[String]) {
    for warning in warnings {
        print_stderr(format_args!("warning: {}", kwitness_events::text::printable(warning)));
    }
}
