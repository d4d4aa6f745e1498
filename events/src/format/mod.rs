//! The forms in which an emitter can deliver events. To add one, implement [`Format`] in a module
//! here and list it in [`builtin`], or add it to a binary's registry.

mod cloudevents;
mod ocsf;
mod text;

use std::sync::Arc;

pub use self::cloudevents::CloudEvents;
pub use self::ocsf::Ocsf;
pub use self::text::{Text, write_details, write_word};

/// The name of the form that events are made in, and that needs no [`Format`].
pub const JSON: &str = "json";

pub trait Format: Send + Sync + 'static {
    /// Its value for an emitter's `format` key.
    fn name(&self) -> &'static str;

    /// The media type of one event.
    fn media_type(&self) -> &'static str {
        "application/json"
    }

    /// Appends the event whose JSON is given, without a line break in it or after it.
    fn write(&self, json: &[u8], out: &mut Vec<u8>) -> serde_json::Result<()>;
}

pub fn builtin() -> Vec<Arc<dyn Format>> {
    vec![Arc::new(Text), Arc::new(Ocsf), Arc::new(CloudEvents)]
}
