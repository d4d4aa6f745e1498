//! The Parquet archive.

mod compaction;
mod emitter;
mod engines;
mod queries;
mod s3;
mod tampering;

use std::fs;
use std::path::{Path, PathBuf};

use kwitness_integration_tests::generated_trail::{Facts, GeneratedTrail};
use kwitness_integration_tests::process::{Finished, finish};
use kwitness_integration_tests::proxy::kwitness;
use kwitness_integration_tests::scratch;

/// A folder with `trail.jsonl` and `key.pub`, in which commands are run.
struct Site {
    folder: tempfile::TempDir,
    lines: Vec<String>,
    facts: Facts,
}

/// About four days of two proxies that restart and crash.
fn several_days(events: u64) -> GeneratedTrail {
    GeneratedTrail {
        events,
        events_per_second: events as f64 / 280_000.0,
        proxies: 2,
        restarts: 2,
        crashes: 1,
        ..Default::default()
    }
}

impl Site {
    fn new(trail: &GeneratedTrail) -> Self {
        let (folder, (bytes, facts)) = (scratch(), trail.to_bytes());
        fs::write(folder.path().join("trail.jsonl"), &bytes).unwrap();
        fs::write(folder.path().join("key.pub"), trail.public_key_pem()).unwrap();
        Self {
            folder,
            lines: String::from_utf8(bytes).unwrap().lines().map(String::from).collect(),
            facts,
        }
    }

    /// With the trail in `archive`, imported in `parts`, so that a day has several files.
    fn archived(trail: &GeneratedTrail, parts: usize) -> Self {
        let site = Self::new(trail);
        site.lines
            .chunks(site.lines.len().div_ceil(parts))
            .for_each(|part| site.import("archive", part));
        site
    }

    fn import(&self, archive: &str, lines: &[String]) {
        fs::write(self.path("part.jsonl"), lines.join("\n") + "\n").unwrap();
        self.run(&format!("archive import --to {archive} part.jsonl"));
    }

    fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(name)
    }

    fn attempt(&self, args: &str) -> Finished {
        finish(kwitness(&[]).args(args.split_whitespace()).current_dir(self.folder.path()), "")
    }

    #[track_caller]
    fn run(&self, args: &str) -> String {
        let finished = self.attempt(args);
        assert!(finished.succeeded, "{args}:\n{}{}", finished.stdout, finished.stderr);
        finished.stdout
    }

    /// Asserts that the archive verifies and gives the trail back, byte for byte.
    #[track_caller]
    fn assert_whole(&self, archive: &str) {
        let report = self.run(&format!("verify --whole --key key.pub {archive}"));
        assert!(report.contains(&format!("OK: {} events", self.lines.len())), "{report}");
        assert!(sorted(self.run(&format!("query {archive}")).lines()) == sorted(&self.lines));
    }

    /// A fresh copy of `archive`, named `copy`.
    fn copy(&self) -> PathBuf {
        let _ = fs::remove_dir_all(self.path("copy"));
        copy_folder(&self.path("archive"), &self.path("copy"));
        self.path("copy")
    }
}

/// Adds the files of one folder to another.
fn copy_folder(from: &Path, to: &Path) {
    kwitness_integration_tests::process::run(
        std::process::Command::new("cp").arg("-r").arg(from.join(".")).arg(to),
    );
}

fn sorted(lines: impl IntoIterator<Item = impl ToString>) -> Vec<String> {
    let mut lines: Vec<_> = lines.into_iter().map(|line| line.to_string()).collect();
    lines.sort();
    lines
}

fn parquet_files(archive: &Path) -> Vec<PathBuf> {
    let days = fs::read_dir(archive).unwrap().map(|day| day.unwrap().path());
    let days = days.filter(|day| day.file_name().unwrap().to_str().unwrap().starts_with("date="));
    let mut files: Vec<_> =
        days.flat_map(|day| fs::read_dir(day).unwrap()).map(|file| file.unwrap().path()).collect();
    files.sort();
    files
}
