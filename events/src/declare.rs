//! Macros that give every event type the same derives and the same JSON conventions.

/// Declares structs of event fields: camel-case names, and absent values left out.
macro_rules! fields {
    ($($(#[$meta:meta])* pub struct $name:ident { $($body:tt)* })+) => {$(
        #[serde_with::skip_serializing_none]
        #[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize, schemars::JsonSchema)]
        #[serde(rename_all = "camelCase")]
        $(#[$meta])*
        pub struct $name { $($body)* }
    )+};
}

/// Declares enumerations whose values are camel-case words.
macro_rules! enums {
    ($($(#[$meta:meta])* pub enum $name:ident { $($body:tt)* })+) => {$(
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[derive(serde::Serialize, serde::Deserialize, schemars::JsonSchema)]
        #[serde(rename_all = "camelCase")]
        $(#[$meta])*
        pub enum $name { $($body)* }
    )+};
}

pub(crate) use {enums, fields};

pub(crate) fn is_false(flag: &bool) -> bool {
    !flag
}
