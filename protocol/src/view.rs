//! Reads the fields of a checked message by name, in place.

use uuid::Uuid;

use super::check::Walk;
use super::cursor::{Cursor, Result};
use super::field::Field;
use super::layout::{FieldSpec, Kind, Layout};

/// A struct that has passed its layout's check, so reading it cannot fail.
#[derive(Clone, Copy)]
pub struct View<'a> {
    pub(super) layout: &'static Layout,
    pub(super) bytes: &'a [u8],
}

/// A checked struct that outlives its frame, and need not be checked again.
pub struct OwnedView {
    pub(super) layout: &'static Layout,
    pub(super) bytes: Box<[u8]>,
}

impl OwnedView {
    pub fn view(&self) -> View<'_> {
        View { layout: self.layout, bytes: &self.bytes }
    }
}

impl From<View<'_>> for OwnedView {
    fn from(view: View) -> Self {
        Self { layout: view.layout, bytes: view.bytes.into() }
    }
}

#[derive(Clone, Copy)]
pub enum Value<'a> {
    /// Null, or not in this version.
    Null,
    Bool(bool),
    Int(i64),
    Float(f64),
    Uuid(Uuid),
    Text(&'a str),
    Bytes(&'a [u8]),
    List(List<'a>),
    Struct(View<'a>),
}

#[derive(Clone, Copy)]
pub struct List<'a> {
    kind: &'static Kind,
    left: usize,
    cursor: Cursor<'a>,
}

impl<'a> View<'a> {
    /// Bytes after the message are left out, as brokers and clients ignore them too.
    pub fn check(layout: &'static Layout, bytes: &'a [u8], max_elements: usize) -> Result<Self> {
        let start = Cursor::new(bytes, layout.is_flexible);
        let mut cursor = start;
        Walk::checking(max_elements).structure(layout, &mut cursor)?;
        Ok(Self { layout, bytes: cursor.since(start) })
    }

    pub fn layout(&self) -> &'static Layout {
        self.layout
    }

    pub fn get(&self, name: Field) -> Value<'a> {
        let Some(wanted) = self.layout.field(name) else { return Value::Null };
        let mut cursor = Cursor::new(self.bytes, self.layout.is_flexible);
        for field in &self.layout.fields {
            if std::ptr::eq(field, wanted) {
                return read_field(field, cursor);
            }
            let _ = Walk::skipping().field(field, &mut cursor);
        }
        let mut found = Value::Null;
        let _ = cursor.tags(|tag, bytes| {
            if self.layout.tagged_field(tag).is_some_and(|field| std::ptr::eq(field, wanted)) {
                found = read_field(wanted, Cursor::new(bytes, true));
            }
            Ok(())
        });
        found
    }

    pub fn int(&self, name: Field) -> Option<i64> {
        self.get(name).int()
    }

    pub fn text(&self, name: Field) -> Option<&'a str> {
        self.get(name).text()
    }

    pub fn flag(&self, name: Field) -> bool {
        matches!(self.get(name), Value::Bool(true))
    }

    /// An id of all zeros means none.
    pub fn uuid(&self, name: Field) -> Option<Uuid> {
        match self.get(name) {
            Value::Uuid(id) if !id.is_nil() => Some(id),
            _ => None,
        }
    }

    pub fn bytes(&self, name: Field) -> &'a [u8] {
        match self.get(name) {
            Value::Bytes(bytes) => bytes,
            _ => &[],
        }
    }

    /// The field `errorCode`, or 0 where the struct has none.
    pub fn error_code(&self) -> i16 {
        self.int(Field::ErrorCode).unwrap_or(0) as i16
    }

    /// The elements of an array of structs, or a nested struct as the only element.
    pub fn each(&self, name: Field) -> impl Iterator<Item = View<'a>> + use<'a> {
        self.get(name).items().filter_map(Value::structure)
    }

    /// Gives `each` every error code in the struct, however deep.
    pub fn error_codes(&self, each: &mut impl FnMut(i16)) {
        for field in &self.layout.fields {
            match field.kind {
                Kind::Struct(_) => self.each(field.name).for_each(|inner| inner.error_codes(each)),
                _ if matches!(field.name, Field::ErrorCode | Field::PartitionErrorCode) => {
                    each(self.int(field.name).unwrap_or(0) as i16);
                }
                _ => {}
            }
        }
    }
}

impl<'a> Value<'a> {
    pub fn int(self) -> Option<i64> {
        if let Self::Int(number) = self { Some(number) } else { None }
    }

    pub fn text(self) -> Option<&'a str> {
        if let Self::Text(text) = self { Some(text) } else { None }
    }

    pub fn structure(self) -> Option<View<'a>> {
        if let Self::Struct(view) = self { Some(view) } else { None }
    }

    pub fn is_null(self) -> bool {
        matches!(self, Self::Null)
    }

    /// The elements of a list, nothing for null, and any other value as the only element.
    pub fn items(self) -> impl Iterator<Item = Value<'a>> + use<'a> {
        let (list, single) = match self {
            Self::Null => (None, None),
            Self::List(list) => (Some(list), None),
            other => (None, Some(other)),
        };
        list.into_iter().flatten().chain(single)
    }
}

impl<'a> Iterator for List<'a> {
    type Item = Value<'a>;

    fn next(&mut self) -> Option<Value<'a>> {
        self.left = self.left.checked_sub(1)?;
        read_element(self.kind, false, &mut self.cursor).ok()
    }
}

fn read_field<'a>(field: &'static FieldSpec, mut cursor: Cursor<'a>) -> Value<'a> {
    if !field.is_array {
        return read_element(&field.kind, field.is_nullable, &mut cursor).unwrap_or(Value::Null);
    }
    match cursor.nullable_count() {
        Ok(Some(left)) => Value::List(List { kind: &field.kind, left, cursor }),
        _ => Value::Null,
    }
}

fn read_element<'a>(
    kind: &'static Kind,
    is_nullable: bool,
    cursor: &mut Cursor<'a>,
) -> Result<Value<'a>> {
    Ok(match kind {
        Kind::Bool => Value::Bool(cursor.i8()? != 0),
        Kind::Int(1) => Value::Int(cursor.i8()?.into()),
        Kind::Int(2) => Value::Int(cursor.i16()?.into()),
        Kind::Int(4) => Value::Int(cursor.i32()?.into()),
        Kind::Int(_) => Value::Int(cursor.i64()?),
        Kind::Uint16 => Value::Int(u16::from_be_bytes(cursor.fixed()?).into()),
        Kind::Float => Value::Float(f64::from_be_bytes(cursor.fixed()?)),
        Kind::Uuid => Value::Uuid(cursor.uuid()?),
        Kind::String => cursor.nullable_string()?.map_or(Value::Null, Value::Text),
        Kind::Bytes => cursor.nullable_bytes()?.map_or(Value::Null, Value::Bytes),
        Kind::Struct(_) if is_nullable && cursor.i8()? < 0 => Value::Null,
        Kind::Struct(layout) => {
            let start = *cursor;
            Walk::skipping().structure(layout, cursor)?;
            Value::Struct(View { layout, bytes: cursor.since(start) })
        }
    })
}
