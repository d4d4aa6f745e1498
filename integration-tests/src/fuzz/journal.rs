//! A journal of any bytes, through `verify` and `query`.

use kwitness_trail::query::{Answer, Filter, Query, Style};
use kwitness_trail::source::Source;
use kwitness_trail::verify::{Options, Verifier};

use super::input;
use crate::proxy::Launch;
use crate::raw::{Raw, Topic, batch};
use crate::scripted;

/// The parts are a ledger and the frames of a segment. An even mode gives them right checksums.
pub fn read(mode: u8, parts: &[&[u8]]) {
    thread_local!(static FOLDER: tempfile::TempDir = crate::scratch());
    let folder = FOLDER.with(|folder| folder.path().to_owned());
    let ledger = format!("kwitness-journal 1 {:08x}\n", crc32fast::hash(parts[0]));
    let (ledger, segment) = match mode % 2 {
        0 => (
            [ledger.as_bytes(), parts[0], b"\n"].concat(),
            parts[1..].iter().flat_map(frame).collect(),
        ),
        _ => (parts[0].into(), parts[1..].concat()),
    };
    std::fs::write(folder.join("ledger"), ledger).unwrap();
    std::fs::write(folder.join(format!("{:010}-{:020}.kwj", 1, 1)), segment).unwrap();

    let source = Source::Path(folder);
    let mut verifier = Verifier::new(Options { whole: mode & 2 != 0, ..Options::default() });
    if source.read(&mut verifier).is_ok() {
        assert_harmless(verifier.finish().to_string().as_bytes());
    }
    let answer = if mode & 4 == 0 { Answer::Events } else { Answer::Summary };
    let (style, mut out) =
        ([Style::Table, Style::Csv, Style::Json][usize::from(mode / 8 % 3)], Vec::new());
    let mut query = Query::new(Filter::default(), answer, style, &mut out);
    if source.read(&mut query).is_ok() {
        assert_harmless(query.finish().unwrap().warnings.concat().as_bytes());
        assert_harmless(&out);
    }
}

fn assert_harmless(output: &[u8]) {
    assert!(!output.contains(&0x1b), "{}", output.escape_ascii());
}

fn frame(lines: &&[u8]) -> Vec<u8> {
    let count = memchr::memchr_iter(b'\n', lines).count() as u32;
    let sizes = [lines.len() as u32, count, 0, 1].map(u32::to_be_bytes).concat();
    let checked = [&sizes[..], &[7; 16], lines].concat();
    [b"\0KW\x01", &crc32fast::hash(&checked).to_be_bytes(), &checked[..]].concat()
}

/// What a proxy leaves after a crash and a clean run.
pub fn seeds() -> Vec<Vec<u8>> {
    let mut proxy = Launch::new(&scripted::agreeable()).sealed().start();
    proxy.wait_for("ProxyStartup", 1);
    proxy.kill();
    proxy.restart();
    Raw::connect(&proxy.address()).call(9, &Topic::named("t").produce(0, batch(0, 2, 1)));
    proxy.stop();
    let [lines, ledger] =
        ["stdout", "journal/ledger"].map(|name| std::fs::read(proxy.path(name)).unwrap());
    let json = &ledger[memchr::memchr(b'\n', &ledger).unwrap() + 1..ledger.len() - 1];
    let mut seeds: Vec<_> = (0..12).map(|mode| input(mode * 2, &[json, &lines])).collect();
    seeds.push(input(1, &[&ledger, &frame(&&lines[..]), &frame(&&lines[..])]));
    seeds
}
