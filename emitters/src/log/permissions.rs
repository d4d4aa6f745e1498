//! The mode and group of log files. A log shipper that can read one file must also be able to read
//! the next after a rotation.

use std::fs::{File, Metadata, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};

use serde::Deserialize;

/// Permission bits, written in octal as for `chmod`.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
pub(super) struct Mode(u32);

impl TryFrom<String> for Mode {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        match u32::from_str_radix(text.trim().trim_start_matches("0o"), 8) {
            Ok(bits @ ..=0o777) if bits & 0o200 != 0 => Ok(Self(bits)),
            Ok(..=0o777) => Err(format!("with mode `{text}` the file's owner could not write it")),
            _ => Err(format!("`{text}` is not a mode in octal, such as 0640")),
        }
    }
}

impl Mode {
    /// Only a file's owner may set its mode, so one that is right already is left alone.
    pub fn apply(self, file: &File) -> io::Result<()> {
        match file.metadata()?.mode() & 0o777 == self.0 {
            true => Ok(()),
            false => file.set_permissions(Permissions::from_mode(self.0)),
        }
    }
}

/// Gives a new file the group and the mode of the one that it replaces. A failure is only a
/// warning: the events matter more than who can read them.
pub(super) fn inherit(file: &File, predecessor: &Metadata) {
    let outcome = fchown(file, None, Some(predecessor.gid()))
        .and(Mode(predecessor.mode() & 0o777).apply(file));
    if let Err(error) = outcome {
        tracing::warn!("a new log file cannot be given the group and mode of the old one: {error}");
    }
}
