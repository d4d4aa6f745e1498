use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::Context as _;

use crate::{Batch, Delivery, Emitter};

pub(super) struct LogFile {
    path: PathBuf,
    file: File,
}

impl LogFile {
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let file = path
            .parent()
            .map_or(Ok(()), std::fs::create_dir_all)
            .and_then(|()| File::options().create(true).append(true).mode(0o600).open(path))
            .with_context(|| format!("cannot open {}", path.display()))?;
        Ok(Self { path: path.into(), file })
    }
}

impl Emitter for LogFile {
    fn emit(&mut self, batch: &Batch, _: &Delivery) -> anyhow::Result<()> {
        let before = self.file.metadata()?.len();
        let outcome = self.file.write_all(batch.json_lines());
        if outcome.is_err() {
            // The batch comes again, so half a line must not stay.
            let _ = self.file.set_len(before);
        }
        outcome.with_context(|| format!("cannot write {}", self.path.display()))
    }
}
