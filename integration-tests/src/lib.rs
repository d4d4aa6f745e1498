//! The harness of the integration tests: the proxy as a process, real Kafka, scripted brokers, and
//! clients. Everything listens on loopback. A failure panics, as in a test.

#![allow(clippy::unwrap_used)]

pub mod admin;
pub mod connect;
pub mod console;
pub mod fuzz;
pub mod generated_trail;
pub mod haproxy;
pub mod issuer;
pub mod java;
pub mod kafka;
pub mod kerberos;
pub mod librdkafka;
pub mod pki;
pub mod probe;
pub mod process;
pub mod proxy;
pub mod questions;
pub mod raw;
pub mod s3;
pub mod scripted;
pub mod trail;

use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

/// Long enough for a machine with two busy cores.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// A record as a client saw it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Seen {
    pub partition: i32,
    pub offset: i64,
    pub value: Vec<u8>,
}

pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// A folder under `target`, removed when dropped.
pub fn scratch() -> tempfile::TempDir {
    tempfile::tempdir_in(scratch_root()).unwrap()
}

fn scratch_root() -> PathBuf {
    let root = repository().join("target/scratch");
    std::fs::create_dir_all(&root).unwrap();
    root
}

/// Polls until `found` gives something.
#[track_caller]
pub fn wait_for<T>(what: &str, mut found: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(value) = found() {
            return value;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

/// The first of `count` free ports in a row, below the range that outgoing connections use.
pub fn free_ports(count: u16) -> u16 {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    wait_for("free ports", || {
        let first = (10_000
            + (std::process::id() * 997 + NEXT.fetch_add(count.into(), Ordering::Relaxed)) % 22_000)
            as u16;
        (first..first + count)
            .all(|port| TcpListener::bind(("127.0.0.1", port)).is_ok())
            .then_some(first)
    })
}

/// `short` in an ordinary run, and `long` with `SOAK=1`.
pub fn scaled<T>(short: T, long: T) -> T {
    if std::env::var_os("SOAK").is_some() { long } else { short }
}

/// A name that no other test uses.
pub fn unique(prefix: &str) -> String {
    format!("{prefix}-{}", &uuid::Uuid::new_v4().simple().to_string()[..8])
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
