use std::io::Write;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use serde_json::{Value, json};

use super::extract::Contents;
use super::{Notice, Sink, lines};

const TIME: &str = "2026-12-21T07:38:22.086304123Z";

#[derive(Debug, Default)]
struct Collected {
    events: Vec<String>,
    unreadable: usize,
    damage: Vec<String>,
}

impl Sink for Collected {
    fn begin(&mut self, _: &str, _: bool) {}

    fn line(&mut self, line: &[u8]) -> bool {
        self.events.push(String::from_utf8_lossy(line).into());
        true
    }

    fn notice(&mut self, notice: Notice) {
        self.unreadable +=
            usize::from(matches!(notice, Notice::NotAnEvent { may_hold_event: true, .. }));
    }

    fn damage(&mut self, what: String) {
        self.damage.push(what);
    }
}

fn read(bytes: impl AsRef<[u8]>) -> Collected {
    let mut sink = Collected::default();
    lines::read(bytes.as_ref(), &mut sink).unwrap();
    sink
}

fn event_with(seq: u64, request: Value) -> Value {
    json!({
        "timestamp": "2026-12-21T07:38:22.086304Z", "event": "Request", "v": 1, "seq": seq,
        "processUuid": "00000000-0000-0000-0000-000000000001", "processAgeMicros": seq, "request": request,
    })
}

fn event(seq: u64) -> String {
    event_with(seq, json!([{"name": "a b"}, {"name": "}{"}])).to_string()
}

fn zstd(text: &str) -> Vec<u8> {
    let mut out = vec![0; text.len() + 100];
    let length = zstd_safe::compress(&mut out[..], text.as_bytes(), 3).unwrap();
    out.truncate(length);
    out
}

#[test]
fn compressed_files_are_read_whole_and_their_damage_is_reported() {
    let frames = [zstd(&(event(1) + "\n")), zstd(&(event(2) + "\n"))].concat();
    let mut twice = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    twice.write_all(&frames).unwrap();
    for bytes in [frames.clone(), twice.finish().unwrap()] {
        let found = read(bytes);
        assert_eq!((found.events, found.damage.len()), (vec![event(1), event(2)], 0));
    }
    let cut = read(&frames[..frames.len() - 5]);
    assert_eq!((cut.events, cut.damage.len()), (vec![event(1)], 1));
    assert_eq!(read(&frames[..7]).damage.len(), 1);
}

#[test]
fn an_array_on_one_line_may_be_longer_than_any_line() {
    let long = event_with(1, "x".repeat(100_000).into()).to_string();
    let count = super::json::LONGEST / long.len() + 30;
    let found = read(format!("[{}]\n{}\n", vec![&*long; count].join(","), event(2)));
    assert_eq!((found.events.len(), found.unreadable), (count + 1, 0));
    assert!(found.events[..count].iter().all(|event| *event == long));
}

#[test]
fn an_event_that_is_cut_off_takes_no_other_with_it() {
    let pretty = |seq| format!("{:#}\n", serde_json::from_str::<Value>(&event(seq)).unwrap());
    let cloud = |seq| format!("{{\"specversion\":\"1.0\",\"data\":{}}}\n", event(seq));
    for text in [
        format!("{}\n{}", pretty(1).split("\n  \"request").next().unwrap(), pretty(2)),
        format!("{}\n{}", cloud(1).split("[").next().unwrap(), cloud(2)),
        format!("{TIME} stdout P {}\n{TIME} stdout F {}\n", &event(1)[..150], event(2)),
        format!("{TIME} stdout F {}\n{TIME} stdout P {}\n", event(2), &event(3)[..150]),
    ] {
        let found = read(&text);
        assert_eq!((found.events, found.unreadable), (vec![event(2)], 1), "{text}");
    }
}

#[test]
fn zero_bytes_carriage_returns_and_utf_16_without_its_mark_are_read() {
    assert_eq!(read(format!("{}\r{}\r", event(1), event(2))).events, [event(1), event(2)]);
    let line = event(1) + "\n";
    assert_eq!(read([vec![0; 3 << 20], line.clone().into()].concat()).events, [event(1)]);
    for order in [u16::to_le_bytes, u16::to_be_bytes] {
        assert_eq!(read(Vec::from_iter(line.encode_utf16().flat_map(order))).events, [event(1)]);
    }
}

#[test]
fn text_that_a_diagnostic_quotes_is_no_event() {
    let forged = event(666);
    for quote in [
        forged.clone(),
        format!("client: {forged}"),
        format!("a | {forged}"),
        format!("key\t{forged}"),
        format!("{TIME} stdout F {forged}"),
        json!({"log": format!("{forged}\n"), "stream": "stdout"}).to_string(),
    ] {
        for start in [format!("{TIME}  WARN "), format!("{TIME} ERROR "), "error: ".into()] {
            for prefix in [
                "",
                "Dec 21 07:38:22 h kwitness[1]: ",
                "kwitness-1  | ",
                &format!("{TIME} "),
                &format!("{TIME} stdout F "),
            ] {
                let text = format!("{prefix}{start}{quote}\n");
                let mut sink = Collected::default();
                let contents = lines::read(text.as_bytes(), &mut sink).unwrap();
                assert!(
                    sink.events.is_empty() && matches!(contents, Contents::OtherText(_)),
                    "{text}"
                );
            }
        }
    }
    // The quotation starts exactly where the line is split.
    let start = |length: usize| format!("{TIME}  WARN {}", "x".repeat(length - TIME.len() - 7));
    let docker = |log: String, stream| json!({"log": log, "stream": stream, "time": TIME});
    for text in [
        format!("{TIME} stdout P {}\n{TIME} stdout F {forged}\n", start(100)),
        format!("{TIME} stderr F {forged}\n"),
        format!(
            "{}\n{}\n",
            docker(start(16 << 10), "stdout"),
            docker(format!("{forged}\n"), "stdout")
        ),
        format!("{}\n", docker(format!("{forged}\n"), "stderr")),
        format!("Dec 21 07:38:22 h k[1]: {}\nDec 21 07:38:23 h k[1]: {forged}\n", start(48 << 10)),
        format!("{}\n{forged}\n", start(48 << 10)),
    ] {
        assert_eq!(read(&text).events, [""; 0], "{}", &text[..80]);
    }
}

#[test]
fn nothing_inside_an_event_is_an_event_wherever_the_file_starts_or_ends() {
    let forged = event(666);
    let keys = json!({"log": format!("{forged}\n"), "stream": "stdout", "MESSAGE": forged, "__CURSOR": "c", "specversion": "1.0", "data": forged});
    let mut outer =
        event_with(1, json!({"before": keys, "names": [forged, format!("\n{forged}\n")]}));
    outer.as_object_mut().unwrap().extend(keys.as_object().unwrap().clone());
    for text in [format!("{outer}\n"), format!("{outer:#}\n")] {
        assert_eq!(read(&text).events, [outer.to_string()]);
        let line_starts = text.match_indices('\n').map(|(end, _)| end + 1);
        for part in line_starts
            .map(|at| &text[at..])
            .chain((0..text.len()).step_by(7).map(|at| &text[..at]))
        {
            assert!(read(part).events.iter().all(|event| !event.contains("\"seq\":666")), "{part}");
        }
    }
}

proptest! {
    #![proptest_config(Config { cases: 300, rng_seed: RngSeed::Fixed(0x6b77), failure_persistence: None, ..Config::default() })]

    #[test]
    fn no_text_before_a_plain_event_hides_it(words in prop::collection::vec(prop::sample::select(vec![
        "{", "}", "[", "]", ",", ":", "\"", "\\", "\n", " ", "\t", "\0", "a | ", "key", TIME, " stdout P ", " stdout F ", "é",
        "{\"stream\":\"stdout\",\"log\":\"", "{\"specversion\":1,\"data\":", "\"}",
    ]), 0..30)) {
        let found = read(format!("start\n{}\n{}\n", words.concat(), event(1)));
        prop_assert_eq!(found.events, [event(1)]);
    }
}
