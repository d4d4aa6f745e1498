//! The name of every field that any message has in any version. `build.rs` lists them.

macro_rules! fields {
    ($($variant:ident = $name:literal,)+) => {
        /// A field's name, spelled as in Kafka's message definitions.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum Field {
            $($variant,)+
        }

        /// Sorted by name, and in the order of the variants.
        const ALL: &[(&str, Field)] = &[$(($name, Field::$variant),)+];
    };
}

include!(concat!(env!("OUT_DIR"), "/field.rs"));

impl Field {
    /// The name as events spell it, such as `topicId`.
    pub fn name(self) -> &'static str {
        ALL[self as usize].0
    }

    pub fn named(name: &str) -> Option<Self> {
        ALL.binary_search_by_key(&name, |(name, _)| name).ok().map(|index| ALL[index].1)
    }
}
