use super::*;

impl Site {
    #[track_caller]
    fn assert_fails(&self, args: &str, finding: &str) {
        let found = self.attempt(&format!("verify --key key.pub {args}"));
        assert!(
            !found.succeeded && found.stdout.contains(finding),
            "no `{finding}` in:\n{}{}",
            found.stdout,
            found.stderr
        );
    }

    /// An archive of other lines, whose files and index are as kwitness would write them.
    fn forge(&self, edit: impl FnOnce(&mut Vec<String>)) {
        let mut lines = self.lines.clone();
        edit(&mut lines);
        let _ = fs::remove_dir_all(self.path("forged"));
        self.import("forged", &lines);
    }
}

#[test]
fn edited_removed_and_added_rows_are_found_although_the_files_are_well_formed() {
    let site = Site::archived(&several_days(4_000), 1);
    let read =
        site.lines.iter().skip(1500).position(|line| line.contains(r#""event":"Read""#)).unwrap()
            + 1500;
    let edit = |lines: &mut Vec<String>| lines[read] = lines[read].replace("User:", "User:x");
    site.forge(edit);
    site.assert_fails("forged", "altered: event");
    site.assert_fails("forged trail.jsonl", "two different lines have this seq");
    site.forge(|lines| drop(lines.remove(read)));
    site.assert_fails("forged", "removed: event");

    // A file that has the genuine events again, and one forged one.
    site.forge(edit);
    fs::remove_dir_all(site.path("forged/_index")).unwrap();
    copy_folder(&site.path("forged"), &site.copy());
    site.assert_fails("copy", "different lines with this seq");
    assert!(site.attempt("archive compact copy").stderr.contains("disagree about event"));

    let stranger = Site::archived(&GeneratedTrail { seed: 2, ..several_days(500) }, 1);
    fs::remove_dir_all(stranger.path("archive/_index")).unwrap();
    copy_folder(&stranger.path("archive"), &site.copy());
    site.assert_fails("copy", "wrong key");
}

#[test]
fn any_file_that_is_removed_swapped_or_changed_is_found() {
    let site = Site::archived(&GeneratedTrail { proxies: 1, ..several_days(2_000) }, 2);
    let count = parquet_files(&site.path("archive")).len();
    assert!(count >= 8);
    for at in 0..count {
        let files = parquet_files(&site.copy());
        let (file, next) = (&files[at], &files[(at + 1) % count]);
        let original = fs::read(file).unwrap();
        fs::copy(next, file).unwrap();
        site.assert_fails("copy", "do not match the hash in its name");
        fs::remove_file(file).unwrap();
        site.assert_fails("copy", "neither compaction nor retention has removed it");
        // Compaction does not make it forgotten.
        site.run("archive compact copy");
        site.assert_fails("copy", "removed: ");

        let files = parquet_files(&site.copy());
        fs::write(files[at].with_file_name("_more.parquet"), original).unwrap();
        site.assert_fails("copy", "_more.parquet was not written by kwitness");
    }

    // Without the index, the files that are left show it.
    for at in [0, 3] {
        let copy = site.copy();
        fs::remove_dir_all(copy.join("_index")).unwrap();
        fs::remove_file(&parquet_files(&copy)[at]).unwrap();
        site.assert_fails("copy", "removed: ");
    }
    let files = parquet_files(&site.copy());
    fs::rename(&files[0], files[count - 1].with_file_name(files[0].file_name().unwrap())).unwrap();
    site.assert_fails("copy", "another day than its folder's");
}

#[test]
fn an_index_that_hides_a_principal_is_found() {
    let site = Site::archived(&several_days(2_000), 1);
    let principal = &site.facts.read.as_ref().unwrap().principal;
    let path = fs::read_dir(site.path("archive/_index")).unwrap().next().unwrap().unwrap().path();
    let mut index = fs::read(&path).unwrap();
    let catalog = 16..16 + u32::from_le_bytes(index[8..12].try_into().unwrap()) as usize;
    let key = [&[1, principal.len() as u8], principal.as_bytes()].concat();
    let at = memchr::memmem::rfind(&index[..catalog.end], &key).unwrap();
    index[at + 7] = b'#';
    let checksum = crc32fast::hash(&index[catalog]);
    index[12..16].copy_from_slice(&checksum.to_le_bytes());
    fs::write(path, index).unwrap();

    assert_eq!(site.run(&format!("query --principal {principal} archive")), "");
    site.assert_fails("archive", "does not describe");
    fs::remove_dir_all(site.path("archive/_index")).unwrap();
    site.run("archive compact archive");
    site.assert_whole("archive");
}

#[test]
fn a_period_is_verified_up_to_its_edges_and_no_further() {
    let site = Site::archived(
        &GeneratedTrail { events: 9_000, events_per_second: 0.012, ..Default::default() },
        30,
    );
    const PERIOD: &str = "--since 2026-03-03 --until 2026-03-03T23:00:00Z copy";
    let files = parquet_files(&site.copy());
    let is_in_period = |file: &&PathBuf| file.parent().unwrap().ends_with("date=2026-03-03");
    fs::write(&files[0], b"damaged").unwrap();
    fs::remove_file(files.last().unwrap()).unwrap();
    let report = site.run(&format!("verify --key key.pub {PERIOD}"));
    assert!(
        report.contains("goes on after the period") && !report.contains("events 1 to"),
        "{report}"
    );
    assert!(files.iter().filter(is_in_period).count() > 2);
    for file in files.iter().filter(is_in_period) {
        fs::remove_dir_all(site.copy().join("_index")).unwrap();
        fs::remove_file(file).unwrap();
        site.assert_fails(PERIOD, "removed: ");
    }
}

#[test]
fn retention_is_told_from_a_removal() {
    use kwitness::events::Timestamp;
    let site = Site::archived(&several_days(4_000), 6);
    let third_day: Timestamp = "2026-03-03T12:00:00Z".parse().unwrap();
    let age = (Timestamp::now().micros() - third_day.micros()) / 1_000_000;
    let report = site.run(&format!("archive compact --retain {age}s archive"));
    assert!(report.starts_with("removed 2 days"), "{report}");
    assert!(
        site.run("verify --key key.pub archive")
            .contains("expired: retention removed the days before")
    );
    site.assert_fails("--whole archive", "retention has removed");

    let first_day = "2026-03-03";
    let kept = site.lines.iter().filter(|line| line[14..24] >= *first_day);
    let found = site.attempt("query archive");
    assert!(sorted(found.stdout.lines()) == sorted(kept));
    assert!(
        found.stderr.contains("retention has removed") && !found.stderr.contains("gap"),
        "{}",
        found.stderr
    );

    // One more day, removed by hand together with the index.
    let copy = site.copy();
    fs::remove_dir_all(copy.join("_index")).unwrap();
    fs::remove_dir_all(copy.join(format!("date={first_day}"))).unwrap();
    site.assert_fails("copy", "removed: ");
}
