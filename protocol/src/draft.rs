//! Changes a message, or makes a new one. What is not changed keeps its bytes.

use bytes::Bytes;

use super::check::Walk;
use super::cursor::Cursor;
use super::layout::{FieldSpec, Kind, Layout};
use super::{Field, Outbox, OwnedView, PREFIX, Value, View};

/// Runs of at least this many unchanged bytes are shared with the old frame, not copied.
const SHARE_FROM: usize = 1024;

#[derive(Clone)]
pub struct Draft<'a> {
    layout: &'static Layout,
    /// What the struct was. A new one has every field at its default.
    base: Option<&'a [u8]>,
    changes: Vec<(&'static FieldSpec, Change<'a>)>,
}

#[derive(Clone)]
enum Change<'a> {
    One(Value<'a>),
    Text(String),
    Many(Vec<Value<'a>>),
    Structs(Vec<Draft<'a>>),
}

impl<'a> From<View<'a>> for Draft<'a> {
    fn from(view: View<'a>) -> Self {
        Self { layout: view.layout, base: Some(view.bytes), changes: Vec::new() }
    }
}

impl<'a> Draft<'a> {
    pub fn new(layout: &'static Layout) -> Self {
        Self { layout, base: None, changes: Vec::new() }
    }

    pub fn layout(&self) -> &'static Layout {
        self.layout
    }

    /// Like every setter, it does nothing where this version lacks the field.
    pub fn set(self, name: Field, value: Value<'a>) -> Self {
        self.change(name, Change::One(value))
    }

    pub fn set_int(self, name: Field, number: impl Into<i64>) -> Self {
        self.set(name, Value::Int(number.into()))
    }

    pub fn set_text(self, name: Field, text: String) -> Self {
        self.change(name, Change::Text(text))
    }

    pub fn set_values(self, name: Field, values: Vec<Value<'a>>) -> Self {
        self.change(name, Change::Many(values))
    }

    /// Sets an array of structs, or a nested struct to the one element given.
    pub fn set_structs(self, name: Field, structs: Vec<Self>) -> Self {
        self.change(name, Change::Structs(structs))
    }

    fn change(mut self, name: Field, change: Change<'a>) -> Self {
        if let Some(field) = self.layout.field(name) {
            self.changes.retain(|(other, _)| !std::ptr::eq(*other, field));
            self.changes.push((field, change));
        }
        self
    }

    pub fn is_changed(&self) -> bool {
        self.base.is_none() || !self.changes.is_empty()
    }

    /// The body alone, in one piece.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = Encoder {
            source: &Bytes::new(),
            done: Vec::new(),
            open: Vec::new(),
            is_flexible: self.layout.is_flexible,
        };
        out.structure(self);
        out.open
    }

    /// The message as it now reads. Whatever a draft encodes fits its layout.
    pub fn to_view(&self) -> OwnedView {
        OwnedView { layout: self.layout, bytes: self.to_bytes().into() }
    }

    /// The whole frame, in one piece.
    pub fn to_frame(&self, header: &[u8]) -> Bytes {
        let body = self.to_bytes();
        [&((header.len() + body.len()) as u32).to_be_bytes(), header, &body].concat().into()
    }

    /// Appends the whole frame to `outbox`. `source` is the frame that the views came from.
    pub fn send(&self, header: &[u8], source: &Bytes, outbox: &mut Outbox) {
        let mut out = Encoder {
            source,
            done: Vec::new(),
            open: Vec::new(),
            is_flexible: self.layout.is_flexible,
        };
        out.structure(self);
        out.done.push(out.open.into());
        let length = header.len() + out.done.iter().map(Bytes::len).sum::<usize>();
        let mut head = Vec::with_capacity(PREFIX + header.len());
        head.extend_from_slice(&(length as u32).to_be_bytes());
        head.extend_from_slice(header);
        outbox.push(head.into());
        out.done.into_iter().for_each(|part| outbox.push(part));
    }
}

struct Encoder<'s> {
    source: &'s Bytes,
    done: Vec<Bytes>,
    open: Vec<u8>,
    is_flexible: bool,
}

impl Encoder<'_> {
    fn raw(&mut self, bytes: &[u8]) {
        if bytes.len() >= SHARE_FROM && self.source.as_ptr_range().contains(&bytes.as_ptr()) {
            self.done.push(std::mem::take(&mut self.open).into());
            self.done.push(self.source.slice_ref(bytes));
        } else {
            self.open.extend_from_slice(bytes);
        }
    }

    fn varint(&mut self, mut value: usize) {
        while value >= 0x80 {
            self.open.push(value as u8 | 0x80);
            value >>= 7;
        }
        self.open.push(value as u8);
    }

    fn int(&mut self, number: i64, width: usize) {
        self.open.extend_from_slice(&number.to_be_bytes()[8 - width..]);
    }

    fn length(&mut self, length: Option<usize>, width: usize) {
        match self.is_flexible {
            true => self.varint(length.map_or(0, |length| length + 1)),
            false => self.int(length.map_or(-1, |length| length as i64), width),
        }
    }

    fn structure(&mut self, draft: &Draft) {
        if let (Some(bytes), []) = (draft.base, draft.changes.as_slice()) {
            return self.raw(bytes);
        }
        let change_of = |field: &FieldSpec| {
            draft
                .changes
                .iter()
                .find(|(other, _)| std::ptr::eq(*other, field))
                .map(|(_, change)| change)
        };
        let mut old = draft.base.map(|bytes| Cursor::new(bytes, self.is_flexible));
        for field in &draft.layout.fields {
            let before = old.as_mut().map(|cursor| {
                let start = *cursor;
                let _ = Walk::skipping().field(field, cursor);
                cursor.since(start)
            });
            match (change_of(field), before) {
                (Some(change), _) => self.field(field, change),
                (None, Some(bytes)) => self.raw(bytes),
                (None, None) => self.default(field),
            }
        }
        if !self.is_flexible {
            return;
        }
        let mut tags = std::collections::BTreeMap::new();
        if let Some(mut cursor) = old {
            let _ = cursor.tags(|tag, bytes| {
                tags.insert(tag, bytes.to_vec());
                Ok(())
            });
        }
        for (tag, field) in &draft.layout.tagged {
            if let Some(change) = change_of(field) {
                let mut inner = Encoder {
                    source: &Bytes::new(),
                    done: Vec::new(),
                    open: Vec::new(),
                    is_flexible: true,
                };
                inner.field(field, change);
                tags.insert(*tag, inner.open);
            }
        }
        self.varint(tags.len());
        for (tag, bytes) in tags {
            self.varint(tag);
            self.varint(bytes.len());
            self.open.extend(bytes);
        }
    }

    fn default(&mut self, field: &'static FieldSpec) {
        let value = match (&field.kind, field.default) {
            (_, None) => Value::Null,
            _ if field.is_array => return self.length(Some(0), 4),
            (Kind::String, _) if field.name == Field::ErrorMessage => Value::Null,
            (Kind::String, _) => Value::Text(""),
            (Kind::Bytes, _) => Value::Bytes(&[]),
            (Kind::Struct(layout), _) => {
                return self.field(field, &Change::Structs(vec![Draft::new(layout)]));
            }
            (_, Some(number)) => Value::Int(number),
        };
        self.field(field, &Change::One(value));
    }

    fn field(&mut self, field: &'static FieldSpec, change: &Change) {
        match change {
            Change::Structs(structs) => {
                if field.is_array {
                    self.length(Some(structs.len()), 4);
                } else if field.is_nullable {
                    self.int(1, 1);
                }
                structs.iter().for_each(|draft| self.structure(draft));
            }
            Change::Many(values) => {
                self.length(Some(values.len()), 4);
                values.iter().for_each(|value| self.element(&field.kind, false, *value));
            }
            Change::Text(text) => self.field(field, &Change::One(Value::Text(text))),
            Change::One(Value::Null) if field.is_array => {
                self.length((!field.is_nullable).then_some(0), 4)
            }
            Change::One(value) if field.is_array => {
                self.field(field, &Change::Many(value.items().collect()))
            }
            Change::One(value) => self.element(&field.kind, field.is_nullable, *value),
        }
    }

    /// A value of the wrong type is written as the empty one, so the result always fits the layout.
    fn element(&mut self, kind: &'static Kind, is_nullable: bool, value: Value) {
        let mut sized = |bytes: Option<&[u8]>, width| {
            self.length(bytes.map(<[u8]>::len).or((!is_nullable).then_some(0)), width);
            self.raw(bytes.unwrap_or_default());
        };
        match (kind, value) {
            (Kind::String, _) => sized(value.text().map(str::as_bytes), 2),
            (Kind::Bytes, Value::Bytes(bytes)) => sized(Some(bytes), 4),
            (Kind::Bytes, _) => sized(None, 4),
            (Kind::Struct(layout), Value::Struct(view)) if std::ptr::eq(layout, view.layout) => {
                self.open.extend(is_nullable.then_some(1));
                self.raw(view.bytes);
            }
            (Kind::Struct(_), _) if is_nullable => self.int(-1, 1),
            (Kind::Struct(layout), _) => self.structure(&Draft::new(layout)),
            (Kind::Uuid, Value::Uuid(id)) => self.raw(id.as_bytes()),
            (Kind::Uuid, _) => self.raw(&[0; 16]),
            (Kind::Float, Value::Float(number)) => self.raw(&number.to_be_bytes()),
            (_, Value::Bool(flag)) => self.int(flag.into(), kind.width().unwrap_or(1)),
            _ => self.int(value.int().unwrap_or(0), kind.width().unwrap_or(1)),
        }
    }
}
