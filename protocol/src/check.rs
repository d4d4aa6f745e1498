//! Walks bytes along a layout. Whatever a broker could read in another way is refused.

use super::cursor::{Cursor, Malformed, Result};
use super::layout::{FieldSpec, Kind, Layout};

pub(super) struct Walk {
    elements_left: usize,
    /// Off when stepping over bytes that have passed before.
    is_checking: bool,
}

impl Walk {
    pub fn checking(max_elements: usize) -> Self {
        Self { elements_left: max_elements, is_checking: true }
    }

    pub fn skipping() -> Self {
        Self { elements_left: usize::MAX, is_checking: false }
    }

    pub fn structure(&mut self, layout: &Layout, cursor: &mut Cursor) -> Result<()> {
        for field in &layout.fields {
            self.field(field, cursor)?;
        }
        cursor.tags(|tag, bytes| {
            let Some(field) = layout.tagged_field(tag).filter(|_| self.is_checking) else {
                return Ok(());
            };
            // Kafka ignores the declared size of a tag it knows, so the two must agree.
            let mut inside = Cursor::new(bytes, true);
            match self.field(field, &mut inside) {
                Ok(()) if inside.rest.is_empty() => Ok(()),
                Ok(()) | Err(Malformed::Truncated) => Err(Malformed::TagSize),
                Err(other) => Err(other),
            }
        })
    }

    pub fn field(&mut self, field: &FieldSpec, cursor: &mut Cursor) -> Result<()> {
        if !field.is_array {
            return self.element(&field.kind, field.is_nullable, cursor);
        }
        let Some(count) = cursor.nullable_count()? else { return null(field.is_nullable) };
        self.elements_left =
            self.elements_left.checked_sub(count).ok_or(Malformed::TooManyElements)?;
        match field.kind.width() {
            Some(width) => cursor.take(count.saturating_mul(width)).map(drop),
            None => (0..count).try_for_each(|_| self.element(&field.kind, false, cursor)),
        }
    }

    pub fn element(&mut self, kind: &Kind, is_nullable: bool, cursor: &mut Cursor) -> Result<()> {
        let is_null = match kind {
            Kind::String if self.is_checking => cursor.nullable_string()?.is_none(),
            Kind::String => cursor.raw_string()?.is_none(),
            Kind::Bytes => cursor.nullable_bytes()?.is_none(),
            Kind::Struct(_) if is_nullable && cursor.i8()? < 0 => true,
            Kind::Struct(layout) => return self.structure(layout, cursor),
            _ => return cursor.take(kind.width().unwrap_or_default()).map(drop),
        };
        if is_null { null(is_nullable) } else { Ok(()) }
    }
}

fn null(is_allowed: bool) -> Result<()> {
    if is_allowed { Ok(()) } else { Err(Malformed::UnexpectedNull) }
}
