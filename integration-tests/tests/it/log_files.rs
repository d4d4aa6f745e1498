//! Rotation, reopening, and a closed stdout.

use std::fs;
use std::process::Stdio;

use kwitness_integration_tests::proxy::{Launch, Proxy};
use kwitness_integration_tests::raw::{Raw, Topic, batch};
use kwitness_integration_tests::trail::Trail;
use kwitness_integration_tests::*;

fn logging(settings: &str) -> Proxy {
    let launch = Launch::new(&scripted::agreeable()).sealed().set("audit.coalesce.offsets", "0s");
    launch
        .set("audit.emitters", &format!("[log, {{log: {{to: logs/audit.jsonl, {settings}}}}}]"))
        .start()
}

fn write(address: &str, times: usize) {
    let mut client = Raw::connect(address);
    (0..times).for_each(|_| drop(client.call(9, &Topic::named("t").produce(0, batch(0, 1, 1)))));
}

/// The rotated files, oldest first, then the current one.
fn files(proxy: &Proxy) -> Vec<std::path::PathBuf> {
    let mut files: Vec<_> =
        fs::read_dir(proxy.path("logs")).unwrap().map(|entry| entry.unwrap().path()).collect();
    files.sort();
    files.rotate_left(1);
    files
}

#[test]
fn rotation_by_size_splits_and_loses_no_line() {
    let mut proxy = logging("rotate: {maxSize: 8KiB}");
    write(&proxy.address(), 300);
    proxy.stop();
    let contents: Vec<_> = files(&proxy).iter().map(|file| fs::read(file).unwrap()).collect();
    assert!(
        contents.len() > 10
            && contents.iter().all(|bytes| bytes.len() <= 8192 && bytes.ends_with(b"\n"))
    );
    assert!(contents.concat() == fs::read(proxy.path("stdout")).unwrap());

    proxy.assert_verifies(&["--whole", "logs"]);
    fs::remove_file(&files(&proxy)[3]).unwrap();
    assert!(proxy.verify(&["logs"]).1.contains("removed: events"));
}

#[test]
fn old_files_are_compressed_and_expire() {
    let mut proxy = logging("rotate: {maxSize: 8KiB, keep: 3, compress: true}");
    write(&proxy.address(), 300);
    proxy.stop();
    let files = files(&proxy);
    assert_eq!(
        files.iter().map(|file| file.extension().unwrap().to_str().unwrap()).collect::<Vec<_>>(),
        ["gz", "gz", "gz", "jsonl"]
    );
    let unpacked = process::run(std::process::Command::new("gzip").arg("-dcf").args(&files));
    assert!(fs::read_to_string(proxy.path("stdout")).unwrap().ends_with(&unpacked));
    assert!(proxy.assert_verifies(&["logs"]).contains("expired: events 1 to"));
}

#[test]
fn rotation_by_time() {
    let mut proxy = logging("rotate: {every: 1s}");
    wait_until("two rotations", || {
        write(&proxy.address(), 1);
        files(&proxy).len() >= 3
    });
    proxy.stop();
    proxy.assert_verifies(&["--whole", "logs"]);
}

#[test]
fn sighup_reopens_the_file_and_a_torn_line_is_mended() {
    let mut proxy = logging("");
    let (current, old) = (proxy.path("logs/audit.jsonl"), proxy.path("logs/audit.jsonl.1"));
    wait_until("the first lines", || !Trail::read(&current).is_empty());
    fs::rename(&current, &old).unwrap();
    proxy.signal(rustix::process::Signal::HUP);
    wait_until("the new file", || !Trail::read(&current).of("ConfigReload").is_empty());
    proxy.stop();
    fs::write(&current, [fs::read(&current).unwrap(), br#"{"timestamp":"20"#.into()].concat())
        .unwrap();
    proxy.restart();
    let trail = proxy.stop();
    assert_eq!(Trail([Trail::read(&old).0, Trail::read(&current).0].concat()), trail);
}

#[test]
fn a_closed_stdout_is_an_emitter_failure() {
    let launch = Launch::new(&scripted::agreeable());
    let mut child = launch
        .command("run")
        .stdout(Stdio::piped())
        .stderr(fs::File::create(launch.path("stderr")).unwrap())
        .spawn()
        .unwrap();
    drop(child.stdout.take());
    wait_until("the port", || std::net::TcpStream::connect(launch.address()).is_ok());
    wait_until("the report", || {
        fs::read_to_string(launch.path("stderr"))
            .unwrap()
            .contains("emitter log cannot deliver: cannot write to stdout")
    });
    write(&launch.address(), 1);
    child.kill().unwrap();
    child.wait().unwrap();
}
