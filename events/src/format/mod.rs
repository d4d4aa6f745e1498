//! The formats in which an emitter can deliver events. To add one, implement [`Format`] in a module
//! here and list it in [`builtin`]. Another crate adds its own with `Registry::with_format`.

mod cloudevents;
mod interface;
mod ocsf;
mod text;

use std::sync::Arc;

pub use self::cloudevents::CloudEvents;
pub use self::interface::Format;
pub use self::ocsf::Ocsf;
pub use self::text::{Text, write_details, write_word};

/// The name of the native format. It needs no conversion, and so has no [`Format`].
pub const JSON: &str = "json";

/// The formats that ship with kwitness, other than [`JSON`].
pub fn builtin() -> Vec<Arc<dyn Format>> {
    vec![Arc::new(Text), Arc::new(Ocsf), Arc::new(CloudEvents)]
}
