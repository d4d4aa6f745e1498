//! Recognizes what container runtimes, system logs and Kafka tools put in front of a line.
//!
//! Every pattern is anchored at the start of the line and describes the whole prefix. Nothing here
//! searches a line for the place where an event might begin: the proxy's diagnostics quote text
//! from clients, and such a search would let a client write events of its own.

use std::sync::LazyLock;

use regex::bytes::Regex;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Prefix {
    /// The start of one of the proxy's diagnostics, or of a remark by the tool that made the file.
    Diagnostic,
    /// `TIME stdout F `, as containerd and CRI-O write it. `P` in place of `F` marks a part of a line.
    Cri,
    /// `TIME HOST TAG[PID]: `, from syslog or journalctl.
    Syslog,
    /// `TIME `, from `--timestamps`.
    Time,
    /// The name of a pod or a Compose service.
    Container,
    /// A Kafka record's timestamp, partition, offset, headers and key. The match includes the
    /// opening brace of the record's value.
    Record,
}

const TIME: &str = r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(?:[.,]\d+)?(?:Z|[+-]\d\d:?\d\d)";
const COLOUR: &str = r"(?:\x1b\[[\d;]*m)*";

/// The first pattern that matches counts. `Diagnostic` is first because `TIME WARN word: ` also has
/// the form of a syslog prefix.
static PATTERNS: LazyLock<Vec<(Prefix, Regex)>> = LazyLock::new(|| {
    let syslog_time = [
        TIME,
        r"\S{3,6} +\d{1,2} \d\d:\d\d:\d\d(?:\.\d+)?",
        // journalctl's short-full, short-unix and short-monotonic.
        r"\w{3} \d{4}-\d\d-\d\d \d\d:\d\d:\d\d [\w+-]+",
        r"\d+\.\d{6}",
        r"\[ *\d+\.\d{6}\]",
    ]
    .join("|");
    let structured_data = r#"(?:-|(?:\[(?:[^\]"]|"(?:[^"\\]|\\.)*")*\])+)"#;
    let remarks =
        r"(?:error|warning): |-- .* --$|% |Processed a total of \d+ messages|Attaching to ";
    [
        (Prefix::Diagnostic, format!("{TIME} +(?:TRACE|DEBUG|INFO|WARN|ERROR) |{remarks}")),
        (Prefix::Cri, format!(r"{TIME} std(?:out|err) [FP](?::\S*)?(?: |$)")),
        (Prefix::Syslog, format!(r#"(?:<\d+>)?(?:{syslog_time}) [\w.:-]*\w [^\s"{{]+:(?: |$)"#)),
        // RFC 5424.
        (Prefix::Syslog, format!(r"<\d+>1 (?:\S+ ){{5}}{structured_data}(?: |$)")),
        (Prefix::Time, format!("{TIME}(?: |$)")),
        (
            Prefix::Container,
            format!(r"\[pod/[\w./-]+\] |{COLOUR}\w[\w.-]* +\|{COLOUR}(?: |$){COLOUR}"),
        ),
        (Prefix::Record, r#"\w[^ "{}]*[\t:|,;]\{"#.into()),
    ]
    .into_iter()
    .map(|(prefix, pattern)| {
        (prefix, Regex::new(&format!("(?-u)^(?:{pattern})")).expect("the patterns are constant"))
    })
    .collect()
});

/// The kind of the line's first prefix, that prefix, and the rest of the line.
pub(super) fn split(line: &[u8]) -> Option<(Prefix, &[u8], &[u8])> {
    PATTERNS.iter().find_map(|(prefix, pattern)| {
        let end = pattern.find(line)?.end() - usize::from(*prefix == Prefix::Record);
        Some((*prefix, &line[..end], &line[end..]))
    })
}

/// The word of a syslog prefix that names the program, such as `kwitness[812]:`. In RFC 5424, where
/// other fields follow, it is the process id.
pub(super) fn syslog_sender(prefix: &[u8]) -> &[u8] {
    let mut words = prefix.trim_ascii_end().split(|&byte| byte == b' ');
    let is_rfc_5424 = words.next().is_some_and(|first| first.ends_with(b">1"));
    if is_rfc_5424 { words.nth(3) } else { words.next_back() }.unwrap_or_default()
}
