//! The configuration of kwitness: its types, and how they are loaded, overridden and validated.
//!
//! [`Source::load`] is the entry point. The types in `model/` define the keys, and their doc
//! comments become the JSON Schema and `docs/configuration-keys.md`.

mod document;
mod error;
mod load;
mod local_names;
mod mapping;
pub mod material;
mod model;
mod names;
mod overrides;
mod validate;
mod validate_identity;
mod values;
mod variables;

pub use document::Settings;
pub use error::Error;
pub use load::{Loaded, Source};
pub use local_names::LocalNameRules;
pub use mapping::MappingRules;
pub use model::*;
pub use values::*;

/// What `kwitness schema config` prints.
pub fn schema() -> serde_json::Value {
    let mut schema = kwitness_events::schema::fields_of::<Config>();
    schema["$schema"] = "https://json-schema.org/draft/2020-12/schema".into();
    schema["title"] = "kwitness configuration".into();
    schema
}

/// The reference of keys, `docs/configuration-keys.md`.
pub fn reference() -> String {
    let introduction = "# Configuration keys\n\n\
        <!-- Generated from the configuration types by `UPDATE_GENERATED=1 cargo test`. Do not edit. -->\n\n\
        A key in **bold** is required in its section. [Configuration](configuration.md) explains the file,\n\
        and [Emitters](emitters.md) has the keys of each emitter.\n";
    introduction.to_owned() + &kwitness_events::reference::table("Key", &schema())
}
