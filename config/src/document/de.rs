//! A serde deserializer for the configuration tree.
//!
//! It converts text to the type that is asked for, and accepts harmless variations such as `yes`
//! for `true` or a single value for a list. Every error gets the file, line and key of the
//! innermost node that it came from.

use serde::de::value::StrDeserializer;
use serde::de::{self, DeserializeOwned, DeserializeSeed, Error as _, Visitor};

use super::{Node, Value};
use crate::Error;

/// When a newtype with this name is deserialized, a relative path is resolved against the folder of
/// the file that it was written in.
const FILE_PATH: &str = "FilePath";

pub(super) fn from_node<T: DeserializeOwned>(node: &Node) -> Result<T, Error> {
    T::deserialize(node).map_err(|error| node.locate(error))
}

impl Node {
    fn text(&self, wanted: &str) -> Result<&str, Error> {
        match &self.value {
            Value::Text(text) => Ok(text),
            _ => Err(self.mismatch(wanted)),
        }
    }

    fn mismatch(&self, wanted: &str) -> Error {
        let found = match self.value {
            Value::Null => "nothing",
            Value::Text(_) => "a single value",
            Value::List(_) => "a list",
            Value::Map(_) => "keys and values",
        };
        Error::custom(format!("expected {wanted}, found {found}"))
    }

    fn give<'de, S: DeserializeSeed<'de>>(&self, seed: S) -> Result<S::Value, Error> {
        seed.deserialize(self).map_err(|error| self.locate(error))
    }
}

macro_rules! numbers {
    ($wanted:literal $visit:ident: $($method:ident)+) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            let text = self.text($wanted)?.trim();
            let number = text.replace('_', "").parse();
            visitor.$visit(number.map_err(|_| Error::custom(format!("expected {}, found `{text}`", $wanted)))?)
        }
    )+};
}

impl<'de> de::Deserializer<'de> for &Node {
    type Error = Error;

    numbers!("a whole number" visit_i64: deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64);
    numbers!("a whole number, 0 or more" visit_u64: deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64);
    numbers!("a number" visit_f64: deserialize_f32 deserialize_f64);

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match &self.value {
            Value::Null => visitor.visit_unit(),
            Value::Text(text) => visitor.visit_str(text),
            Value::List(_) => self.deserialize_seq(visitor),
            Value::Map(_) => self.deserialize_map(visitor),
        }
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.text("true or false")?.trim().to_lowercase().as_str() {
            "true" | "yes" | "on" => visitor.visit_bool(true),
            "false" | "no" | "off" => visitor.visit_bool(false),
            other => Err(Error::custom(format!("expected true or false, found `{other}`"))),
        }
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_str(self.text("a single value")?)
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_str(visitor)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_some(self)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        if name != FILE_PATH {
            return visitor.visit_newtype_struct(self);
        }
        let path = self.origin.folder.join(self.text("a path")?);
        visitor.visit_newtype_struct(StrDeserializer::new(&path.to_string_lossy()))
    }

    /// A single value stands for a list of one.
    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match &self.value {
            Value::List(items) => visitor.visit_seq(Items(items.iter())),
            Value::Text(_) => visitor.visit_seq(Items(std::slice::from_ref(self).iter())),
            Value::Null => visitor.visit_seq(Items([].iter())),
            Value::Map(_) => Err(self.mismatch("a list, each item starting with `- `")),
        }
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match &self.value {
            Value::Map(entries) => visitor.visit_map(Entries(entries)),
            Value::Null => visitor.visit_map(Entries(&[])),
            _ => Err(self.mismatch("keys and values")),
        }
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.deserialize_map(visitor)
    }

    /// Letter case, `_` and `-` do not matter in an enumerated value.
    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        let simple = |name: &str| name.trim().to_lowercase().replace(['_', '-'], "");
        let text = self.text(&format!("one of {}", variants.join(", ")))?;
        let variant = variants.iter().find(|variant| simple(variant) == simple(text));
        visitor.visit_enum(StrDeserializer::new(variant.unwrap_or(&text)))
    }

    serde::forward_to_deserialize_any! {
        char bytes byte_buf unit unit_struct tuple tuple_struct identifier ignored_any
    }
}

struct Items<'a>(std::slice::Iter<'a, Node>);

impl<'de> de::SeqAccess<'de> for Items<'_> {
    type Error = Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Error> {
        self.0.next().map(|node| node.give(seed)).transpose()
    }
}

struct Entries<'a>(&'a [(String, Node)]);

impl<'de> de::MapAccess<'de> for Entries<'_> {
    type Error = Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Error> {
        let Some((key, node)) = self.0.first() else { return Ok(None) };
        let key = seed.deserialize(StrDeserializer::<Error>::new(key));
        key.map(Some).map_err(|error| node.locate(error))
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Error> {
        let (_, node) =
            self.0.split_off_first().ok_or_else(|| Error::custom("a value without a key"))?;
        node.give(seed)
    }
}
