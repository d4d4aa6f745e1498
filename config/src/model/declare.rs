//! Macros that give every configuration type the same derives and the same spelling of keys.

/// Declares sections of the file: camel-case keys, and no unknown ones.
macro_rules! sections {
    ($($(#[$meta:meta])* pub struct $name:ident { $($body:tt)* })+) => {$(
        #[derive(Clone, Debug, PartialEq, serde::Deserialize, schemars::JsonSchema)]
        #[serde(rename_all = "camelCase", deny_unknown_fields)]
        $(#[$meta])*
        pub struct $name { $($body)* }
    )+};
}

/// Declares enumerated values, spelled in camel case.
macro_rules! choices {
    ($($(#[$meta:meta])* pub enum $name:ident { $($body:tt)* })+) => {$(
        #[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize, schemars::JsonSchema)]
        #[serde(rename_all = "camelCase")]
        $(#[$meta])*
        pub enum $name { $($body)* }
    )+};
}

pub(crate) use {choices, sections};
