//! Takes one sample of one subject.

use std::os::unix::fs::FileExt;
use std::time::Instant;

use kafka_protocol::messages::ApiVersionsRequest;
use kwitness_integration_tests::raw::Raw;
use kwitness_integration_tests::{median, scratch};

use crate::subject::{Stream, Subject};

#[derive(Clone, Copy, Default)]
pub struct Sample {
    /// CPU seconds for each GiB, or CPU microseconds for each request or connection.
    pub cost: f64,
    /// MiB, requests or connections a second.
    pub rate: f64,
    /// The median and the 99th percentile of round trips, in microseconds.
    pub latency: [f64; 2],
}

pub type Client = Raw<Box<dyn Stream>>;

pub fn connect(subject: &Subject) -> Client {
    let (mut client, hello) = (Raw::over(subject.connect()), ApiVersionsRequest::default());
    client.call(
        3,
        &hello.with_client_software_name("bench".into()).with_client_software_version("1".into()),
    );
    client
}

/// `work` returns the bytes or requests that it moved. Connecting is not measured. What the subject
/// has done since its last sample is, such as emitting the events of a window. A lone connection is
/// closed within the sample. Several are kept, because a thousand handshakes take minutes.
pub fn measure(
    subject: &Subject,
    connections: usize,
    is_bulk: bool,
    work: impl FnOnce(&mut [Client]) -> usize,
) -> Sample {
    let deferred = subject.measured_until.get().map_or(0.0, |until| subject.cpu_seconds() - until);
    let mut clients = subject.kept.take();
    clients.resize_with(connections, || connect(subject));
    subject.settle();
    let (cpu, start) = (subject.cpu_seconds(), Instant::now());
    let amount = work(&mut clients) as f64;
    let seconds = start.elapsed().as_secs_f64();
    subject.kept.replace(Some(clients).filter(|_| connections > 1).unwrap_or_default());
    subject.settle();
    subject.measured_until.set(Some(subject.cpu_seconds()));
    let cpu = subject.cpu_seconds() - cpu + deferred;
    let (cost, rate) = match is_bulk {
        true => (cpu / (amount / f64::from(1 << 30)), amount / f64::from(1 << 20) / seconds),
        false => (cpu * 1e6 / amount, amount / seconds),
    };
    Sample { cost, rate, ..Sample::default() }
}

/// The median microseconds for 100 bytes in a preallocated file on the journal's disk.
pub fn bare_fdatasync() -> f64 {
    let folder = scratch();
    let file = std::fs::File::create(folder.path().join("synced")).unwrap();
    file.write_all_at(&[0; 50_000], 0).and_then(|()| file.sync_all()).unwrap();
    median((0..500).map(|turn| {
        let start = Instant::now();
        file.write_all_at(&[1; 100], turn * 100).and_then(|()| file.sync_data()).unwrap();
        start.elapsed().as_secs_f64() * 1e6
    }))
}
