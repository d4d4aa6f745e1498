//! The fields of every message at every version, from `layouts.txt`.

use std::ops::RangeInclusive;
use std::sync::{LazyLock, OnceLock};

use crate::field::Field;

/// The request and response of one API.
pub struct Message {
    pub key: i16,
    pub name: &'static str,
    pub versions: RangeInclusive<i16>,
    flexible_from: i16,
    /// The field lines of the request and of the response.
    text: [&'static str; 2],
    /// For each version, built on first use.
    layouts: Vec<OnceLock<[Layout; 2]>>,
}

/// The fields of a struct at one version.
#[derive(Debug)]
pub struct Layout {
    pub(super) fields: Vec<FieldSpec>,
    /// In the order of their tags.
    pub(super) tagged: Vec<(usize, FieldSpec)>,
    pub(super) is_flexible: bool,
    is_request: bool,
}

#[derive(Debug)]
pub(super) struct FieldSpec {
    pub name: Field,
    pub kind: Kind,
    pub is_array: bool,
    pub is_nullable: bool,
    /// A number, or `None` for null.
    pub default: Option<i64>,
}

#[derive(Debug)]
pub(super) enum Kind {
    Bool,
    /// A signed integer of this many bytes.
    Int(usize),
    Uint16,
    Float,
    Uuid,
    String,
    Bytes,
    Struct(Layout),
}

impl Kind {
    pub fn width(&self) -> Option<usize> {
        match self {
            Self::Bool => Some(1),
            Self::Int(width) => Some(*width),
            Self::Uint16 => Some(2),
            Self::Float => Some(8),
            Self::Uuid => Some(16),
            Self::String | Self::Bytes | Self::Struct(_) => None,
        }
    }
}

static MESSAGES: LazyLock<Vec<Message>> = LazyLock::new(|| {
    let sections = include_str!("layouts.txt").split("\nrequest ").skip(1);
    sections
        .map(|section| Message::parse(section).expect("layouts.txt is generated, and tested"))
        .collect()
});

impl Message {
    pub fn all() -> &'static [Self] {
        &MESSAGES
    }

    pub fn request(&'static self, version: i16) -> Option<&'static Layout> {
        self.at(version).map(|[request, _]| request)
    }

    pub fn response(&'static self, version: i16) -> Option<&'static Layout> {
        self.at(version).map(|[_, response]| response)
    }

    fn at(&'static self, version: i16) -> Option<&'static [Layout; 2]> {
        let slot = self
            .layouts
            .get(usize::try_from(version.checked_sub(*self.versions.start())?).ok()?)?;
        Some(slot.get_or_init(|| {
            let build = |side: usize| {
                let (lines, is_flexible) = (self.text[side].lines(), version >= self.flexible_from);
                Layout::parse(&mut lines.peekable(), 1, version, is_flexible, side == 0)
            };
            [0, 1].map(build)
        }))
    }

    fn parse(section: &'static str) -> Option<Self> {
        let (request, response) = section.split_once("\nresponse ")?;
        let (title, request) = request.split_once('\n')?;
        let [key, name, versions, flexible] = title.split(' ').collect::<Vec<_>>()[..] else {
            return None;
        };
        let versions = parse_versions(versions)?;
        Some(Self {
            key: key.parse().ok()?,
            name,
            flexible_from: flexible.parse().unwrap_or(i16::MAX),
            text: [request, response.split_once('\n')?.1],
            layouts: versions.clone().map(|_| OnceLock::new()).collect(),
            versions,
        })
    }
}

type Lines = std::iter::Peekable<std::str::Lines<'static>>;

impl Layout {
    pub fn is_flexible(&self) -> bool {
        self.is_flexible
    }

    /// Whether the struct is part of a request, so that a client chose its values.
    pub fn is_request(&self) -> bool {
        self.is_request
    }

    pub fn has(&self, name: Field) -> bool {
        self.field(name).is_some()
    }

    pub fn is_nullable(&self, name: Field) -> bool {
        self.field(name).is_some_and(|field| field.is_nullable)
    }

    /// The layout of a nested struct, or of the elements of an array of structs.
    pub fn child(&self, name: Field) -> Option<&Self> {
        match &self.field(name)?.kind {
            Kind::Struct(layout) => Some(layout),
            _ => None,
        }
    }

    pub fn names(&self) -> impl Iterator<Item = Field> {
        self.all_fields().map(|field| field.name)
    }

    pub fn lists(&self) -> impl Iterator<Item = Field> {
        self.fields.iter().filter(|field| field.is_array).map(|field| field.name)
    }

    pub(super) fn all_fields(&self) -> impl Iterator<Item = &FieldSpec> {
        self.fields.iter().chain(self.tagged.iter().map(|(_, field)| field))
    }

    pub(super) fn field(&self, name: Field) -> Option<&FieldSpec> {
        self.all_fields().find(|field| field.name == name)
    }

    pub(super) fn tagged_field(&self, tag: usize) -> Option<&FieldSpec> {
        self.tagged.iter().find(|(known, _)| *known == tag).map(|(_, field)| field)
    }

    fn parse(
        lines: &mut Lines,
        depth: usize,
        version: i16,
        is_flexible: bool,
        is_request: bool,
    ) -> Self {
        let mut layout = Self { fields: Vec::new(), tagged: Vec::new(), is_flexible, is_request };
        while let Some(line) = lines.next_if(|line| line.len() - line.trim_start().len() == depth) {
            let words: Vec<_> = line.split_whitespace().collect();
            let option = |key: &str| words.iter().find_map(|word| word.strip_prefix(key));
            let applies = |versions: &str| {
                parse_versions(versions).is_some_and(|range| range.contains(&version))
            };
            let kind = match words[1].trim_start_matches("[]") {
                "bool" => Kind::Bool,
                "int8" => Kind::Int(1),
                "int16" => Kind::Int(2),
                "int32" => Kind::Int(4),
                "int64" => Kind::Int(8),
                "uint16" => Kind::Uint16,
                "float64" => Kind::Float,
                "uuid" => Kind::Uuid,
                "string" => Kind::String,
                "bytes" | "records" => Kind::Bytes,
                "struct" => {
                    Kind::Struct(Self::parse(lines, depth + 1, version, is_flexible, is_request))
                }
                other => panic!("layouts.txt has the unknown type {other}"),
            };
            let field = FieldSpec {
                name: Field::named(words[0]).expect("the enum is generated from the same file"),
                kind,
                is_array: words[1].starts_with("[]"),
                is_nullable: option("null=").is_some_and(applies),
                default: option("default=").map_or(Some(0), |number| number.parse().ok()),
            };
            match option("tag=").and_then(|tag| tag.parse().ok()) {
                _ if !applies(words[2]) => {}
                Some(tag) => layout.tagged.push((tag, field)),
                None => layout.fields.push(field),
            }
        }
        layout.tagged.sort_by_key(|(tag, _)| *tag);
        layout
    }
}

/// `3`, `3-7` or `3+`.
fn parse_versions(text: &str) -> Option<RangeInclusive<i16>> {
    if let Some(first) = text.strip_suffix('+') {
        return Some(first.parse().ok()?..=i16::MAX);
    }
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    Some(first.parse().ok()?..=last.parse().ok()?)
}
