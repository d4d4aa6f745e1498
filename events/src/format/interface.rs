//! The trait that a format implements.

/// Converts an event from its JSON into the form in which an emitter delivers it.
pub trait Format: Send + Sync + 'static {
    /// The value of an emitter's `format` key that selects this format.
    fn name(&self) -> &'static str;

    /// The media type of one event.
    fn media_type(&self) -> &'static str {
        "application/json"
    }

    /// Converts the event `json` and appends it to `out`. The result must not contain a line break.
    fn write(&self, json: &[u8], out: &mut Vec<u8>) -> serde_json::Result<()>;
}
