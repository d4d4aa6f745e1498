//! What the broker itself wrote down: its authorizer's log, and the partition logs on its disk.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use kwitness_integration_tests::wait_for;
use uuid::Uuid;

use super::records::Label;

/// One line of the authorizer's log.
#[derive(Debug)]
pub struct Logged {
    pub principal: String,
    pub is_allowed: bool,
    pub op: String,
    pub resource_type: String,
    pub name: String,
    pub api: String,
    /// The broker only wanted to know, as for a bitmap of authorized operations.
    pub is_query: bool,
}

impl Logged {
    fn parse(line: &str) -> Option<Self> {
        let (prefix, rest) = line.split_once("Principal = ")?;
        let (principal, rest) = rest.split_once(" is ")?;
        let (verdict, rest) = rest.split_once(" operation = ")?;
        let (op, rest) = rest.split_once(" from host = ")?;
        let (resource_type, rest) =
            rest.split_once(" on resource = ")?.1.split_once(":LITERAL:")?;
        let (name, rest) = rest.split_once(" for request = ")?;
        Some(Self {
            principal: principal.into(),
            is_allowed: verdict == "Allowed",
            op: op.into(),
            resource_type: resource_type.into(),
            name: name.into(),
            api: rest.split(' ').next()?.into(),
            is_query: prefix.contains(" TRACE "),
        })
    }
}

/// Follows the authorizer's log. The broker writes a line before it answers the request.
pub struct AuthorizerLog {
    file: File,
    unfinished: Vec<u8>,
    pub lines: Vec<Logged>,
}

impl AuthorizerLog {
    pub fn from_now_on(path: &Path) -> Self {
        let mut file = File::open(path).unwrap();
        file.seek(SeekFrom::End(0)).unwrap();
        Self { file, unfinished: Vec::new(), lines: Vec::new() }
    }

    /// Returns the number of lines so far.
    pub fn catch_up(&mut self) -> usize {
        self.file.read_to_end(&mut self.unfinished).unwrap();
        let end = memchr::memrchr(b'\n', &self.unfinished).map_or(0, |last| last + 1);
        let whole: Vec<_> = self.unfinished.drain(..end).collect();
        self.lines.extend(String::from_utf8_lossy(&whole).lines().filter_map(Logged::parse));
        self.lines.len()
    }
}

/// A partition's folder. That of a deleted topic stays for some minutes, under another name.
pub struct Partition {
    pub topic: String,
    /// The broker writes it down before the first record, at the latest.
    pub topic_id: Option<Uuid>,
    pub index: i64,
    pub is_deleted: bool,
    pub records: Vec<Stored>,
}

pub struct Stored {
    pub offset: i64,
    pub label: Label,
    pub has_producer_id: bool,
}

/// The partitions of the topics whose names end with `suffix`.
pub fn partitions(data_folder: &Path, suffix: &str) -> Vec<Partition> {
    let list = || -> BTreeSet<PathBuf> {
        let entries = fs::read_dir(data_folder).unwrap().flatten();
        let is_wanted = |name: &str| name.contains(&format!("{suffix}-"));
        entries
            .filter(|one| is_wanted(&one.file_name().to_string_lossy()))
            .map(|one| one.path())
            .collect()
    };
    // The broker may be renaming a folder just now.
    wait_for("the partition logs", || {
        let folders = list();
        let read: io::Result<Vec<_>> = folders.iter().map(|one| partition(one, suffix)).collect();
        read.ok().filter(|_| list() == folders)
    })
}

fn partition(folder: &Path, suffix: &str) -> io::Result<Partition> {
    let name = folder.file_name().unwrap().to_str().unwrap();
    let (stem, rest) = name.split_once(&format!("{suffix}-")).unwrap();
    let mut partition = Partition {
        topic: format!("{stem}{suffix}"),
        topic_id: None,
        index: rest.split('.').next().unwrap().parse().unwrap(),
        is_deleted: rest.ends_with("-delete"),
        records: Vec::new(),
    };
    for file in fs::read_dir(folder)? {
        let path = file?.path();
        let name = path.file_name().unwrap().to_str().unwrap();
        if name == "partition.metadata" {
            partition.topic_id = topic_id(&fs::read_to_string(&path)?);
        } else if name.contains(".log") {
            read_segment(&fs::read(&path)?, &mut partition.records);
        }
    }
    Ok(partition)
}

fn topic_id(metadata: &str) -> Option<Uuid> {
    let id = metadata.split_once("topic_id: ")?.1.trim();
    Uuid::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(id).ok()?).ok()
}

fn read_segment(mut rest: &[u8], records: &mut Vec<Stored>) {
    while let Some(header) = rest.get(..61) {
        let long = |at: usize| i64::from_be_bytes(header[at..at + 8].try_into().unwrap());
        let size = 12 + u32::from_be_bytes(header[8..12].try_into().unwrap()) as usize;
        let Some((batch, after)) = rest.split_at_checked(size) else { return };
        let stored = |(label, offset)| Stored { offset, label, has_producer_id: long(43) >= 0 };
        records.extend(Label::all_in(batch).into_iter().zip(long(0)..).map(stored));
        rest = after;
    }
}
