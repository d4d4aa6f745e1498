//! Reads the values of `${file:PATH}`, and keeps them out of error messages.
//!
//! Any value can come from a file, and the code that rejects a value often quotes it. Every error
//! passes through `Node::error` to get its location, so that is where such text is masked.

use std::io::Read;
use std::path::Path;

use super::encoding::decode_text;

const MAX_SIZE: u64 = 1 << 20;
const HIDDEN: &str = "[from a file]";

/// The text of the file, without the line break that an editor or `echo` puts at its end.
pub(super) fn read(path: &Path) -> Result<String, String> {
    let failure =
        |cause: &dyn std::fmt::Display| format!("cannot read {}: {cause}", path.display());
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(MAX_SIZE + 1).read_to_end(&mut bytes))
        .map_err(|error| failure(&error))?;
    if bytes.len() as u64 > MAX_SIZE {
        return Err(failure(&"a value may have at most 1 MiB"));
    }
    let text = decode_text(&bytes).map_err(|cause| failure(&cause))?;
    Ok(text.trim_end_matches(['\r', '\n']).into())
}

/// Masks `secret` in `message`. The message may quote the whole value, possibly escaped or in lower
/// case, or a part of it between backticks.
pub(super) fn hide(mut message: String, secret: &str) -> String {
    if secret.is_empty() {
        return message;
    }
    let lower_case = secret.to_lowercase();
    for spelling in [secret, &lower_case, &secret.escape_debug().to_string()] {
        message = hide_whole(&message, spelling);
    }
    let parts = message.split('`').enumerate().map(|(index, part)| {
        let is_quoted = index % 2 == 1 && !part.is_empty();
        if is_quoted && lower_case.contains(&part.to_lowercase()) { HIDDEN } else { part }
    });
    parts.collect::<Vec<_>>().join("`")
}

/// Masks each occurrence of `secret`. A very short secret is not masked inside a longer word,
/// because the missing letters would reveal it.
fn hide_whole(message: &str, secret: &str) -> String {
    let (mut out, mut copied) = (String::new(), 0);
    for (start, _) in message.match_indices(secret) {
        let end = start + secret.len();
        let is_in_word = message[..start].ends_with(char::is_alphanumeric)
            || message[end..].starts_with(char::is_alphanumeric);
        if secret.len() > 3 || !is_in_word {
            out.extend([&message[copied..start], HIDDEN]);
            copied = end;
        }
    }
    out + &message[copied..]
}
