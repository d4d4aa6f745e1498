use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering};

use kwitness_integration_tests::wait_until;

use super::*;

#[test]
fn compaction_that_is_killed_at_any_point_loses_nothing() {
    let site = Site::archived(&several_days(3_000), 12);
    let before = parquet_files(&site.path("archive")).len();
    // Each kill comes just after the files have changed, so the next run starts from a new state.
    let mut kills = 0;
    loop {
        let files = parquet_files(&site.path("archive"));
        let mut command = kwitness(&["archive", "compact", "archive"]);
        let mut child =
            command.current_dir(site.folder.path()).stdout(Stdio::null()).spawn().unwrap();
        wait_until("a step", || {
            child.try_wait().unwrap().is_some() || parquet_files(&site.path("archive")) != files
        });
        child.kill().unwrap();
        let has_finished = child.wait().unwrap().success();
        site.assert_whole("archive");
        if has_finished {
            break;
        }
        kills += 1;
    }
    assert!(kills > 0 && parquet_files(&site.path("archive")).len() < before / 2);
}

#[test]
fn a_merged_file_beside_its_inputs_gives_each_event_once() {
    let site = Site::archived(&several_days(3_000), 8);
    site.copy();
    site.run("archive compact copy");
    let merged = parquet_files(&site.path("copy"));
    fs::remove_dir_all(site.path("copy/_index")).unwrap();
    copy_folder(&site.path("copy"), &site.path("archive"));
    site.assert_whole("archive");
    assert!(!site.run("verify archive").contains(" 0 repeats"));
    site.run("archive compact archive");
    assert!(site.run("verify archive").contains(" 0 repeats"));
    assert_eq!(parquet_files(&site.path("archive")).len(), merged.len());
    assert_eq!(fs::read_dir(site.path("archive/_index")).unwrap().count(), 1);
}

#[test]
fn compactions_run_beside_a_writer_and_readers() {
    let site =
        Site::new(&GeneratedTrail { events: 3_000, events_per_second: 20.0, ..Default::default() });
    let (mut parts, is_done) = (site.lines.chunks(100), AtomicBool::new(false));
    site.import("archive", parts.next().unwrap());
    let repeat = |step: &dyn Fn()| {
        while !is_done.load(Ordering::Relaxed) {
            step();
        }
    };
    std::thread::scope(|scope| {
        scope.spawn(|| repeat(&|| drop(site.run("archive compact archive"))));
        scope.spawn(|| repeat(&|| drop(site.run("archive compact archive"))));
        scope.spawn(|| {
            repeat(&|| {
                let found = site.attempt("query archive");
                assert_eq!(found.stderr, "");
                let count = found.stdout.lines().count();
                assert!(count >= 100 && found.stdout.lines().eq(&site.lines[..count]));
                site.run("verify --key key.pub archive");
            })
        });
        let imported = scope.spawn(|| parts.for_each(|part| site.import("archive", part))).join();
        is_done.store(true, Ordering::Relaxed);
        imported.unwrap();
    });
    site.assert_whole("archive");
}
