//! Rotation, reopening, and a closed stdout.

use std::fs;
use std::os::unix::fs::PermissionsExt;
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

#[test]
fn a_deleted_file_is_made_again_and_loses_no_later_event() {
    let launch = Launch::new(&scripted::agreeable()).sealed().set("audit.delivery", "strict");
    let mut proxy = launch.set("audit.emitters", "[{log: {to: audit.log}}]").start();
    let log = proxy.path("audit.log");
    wait_until("the first lines", || !Trail::read(&log).is_empty());
    fs::remove_file(&log).unwrap();
    write(&proxy.address(), 10);
    proxy.stop();
    assert_eq!(Trail::read(&log).of("Write").len(), 10);
}

#[test]
fn a_moved_file_gets_a_successor_without_a_signal() {
    let mut proxy = logging("");
    let (current, old) = (proxy.path("logs/audit.jsonl"), proxy.path("logs/audit.jsonl.1"));
    fs::set_permissions(&current, fs::Permissions::from_mode(0o644)).unwrap();
    fs::rename(&current, &old).unwrap();
    wait_until("the new file", || {
        write(&proxy.address(), 1);
        current.exists()
    });
    let trail = proxy.stop();
    assert_eq!(Trail([Trail::read(&old).0, Trail::read(&current).0].concat()), trail);
    assert_eq!(modes(&proxy), [0o644; 2]);
}

fn modes(proxy: &Proxy) -> Vec<u32> {
    files(proxy)
        .iter()
        .map(|file| fs::metadata(file).unwrap().permissions().mode() & 0o777)
        .collect()
}

#[test]
fn rotation_keeps_the_mode_and_a_key_sets_it() {
    for (key, by_chmod, expected) in
        [("", None, 0o600), ("", Some(0o640), 0o640), ("mode: 0664", None, 0o664)]
    {
        let mut proxy =
            logging(&format!("rotate: {{maxSize: 8KiB, keep: 2, compress: true}}, {key}"));
        if let Some(mode) = by_chmod {
            fs::set_permissions(&files(&proxy)[0], fs::Permissions::from_mode(mode)).unwrap();
        }
        write(&proxy.address(), 100);
        proxy.stop();
        assert_eq!(modes(&proxy), [expected; 3]);
    }
}

#[test]
fn a_mode_that_cannot_work_is_refused() {
    for (settings, cause) in [
        ("to: a.log, mode: rw-r", "not a mode in octal"),
        ("to: a.log, mode: 0440", "could not write it"),
        ("mode: 0640", "only a file has a mode"),
    ] {
        let launch =
            Launch::new("127.0.0.1:1").set("audit.emitters", &format!("[{{log: {{{settings}}}}}]"));
        let (code, stderr) = crate::commands::failure(launch.command("check").arg("--offline"));
        assert!(code == 2 && stderr.contains(cause), "{stderr}");
    }
}
