//! The Parquet schema, and how each column is encoded.

use std::sync::{Arc, LazyLock};

use parquet::basic::{Compression, Encoding, ZstdLevel};
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::schema::parser::parse_message_type;
use parquet::schema::types::SchemaDescriptor;

use crate::rows::{Column, Kind};

/// The most rows of a row group. A reader refuses more, which bounds its memory.
pub(super) const MAX_GROUP_ROWS: usize = 1 << 16;
/// A reader skips whole pages without decompressing them.
const PAGE_ROWS: usize = 1 << 13;

/// Every row group has the whole range of these texts, so comparing them would be wasted time.
const WITHOUT_STATISTICS: [Column; 7] = {
    use Column::*;
    [SessionId, VirtualCluster, PeerAddress, ClientId, UserAgent, Api, TopicId]
};

pub(super) static SCHEMA: LazyLock<SchemaDescriptor> = LazyLock::new(|| {
    parse(Column::ALL.iter().map(|column| {
        let name = column.name();
        match column.kind() {
            Kind::Time => format!("optional int64 {name} (TIMESTAMP(MICROS,true));"),
            Kind::Int => format!("optional int64 {name};"),
            Kind::Flag => format!("optional boolean {name};"),
            Kind::Text | Kind::Json | Kind::Meta => format!("optional binary {name} (STRING);"),
            Kind::Digest => format!("optional binary {name};"),
            Kind::Ranges => format!(
                "optional group {name} (LIST) {{ repeated group list {{ required group element \
                 {{ required int64 first; required int64 last; }} }} }}"
            ),
        }
    }))
});

/// The column that the dictionary codes of a text column are read as.
pub(super) static CODES: LazyLock<SchemaDescriptor> =
    LazyLock::new(|| parse(["optional int32 code;".into()].into_iter()));

fn parse(fields: impl Iterator<Item = String>) -> SchemaDescriptor {
    let message = format!("message event {{ {} }}", fields.collect::<String>());
    SchemaDescriptor::new(Arc::new(parse_message_type(&message).expect("the schema is valid")))
}

/// The index of the column's first chunk in a row group. A list of ranges has two chunks.
pub(super) fn leaf(column: Column) -> usize {
    let before = &Column::ALL[..column as usize];
    before.len() + before.iter().filter(|column| column.kind() == Kind::Ranges).count()
}

pub(super) fn compression() -> Compression {
    Compression::ZSTD(ZstdLevel::try_new(3).expect("zstd has this level"))
}

/// Only encodings that every engine reads. There are no page indexes and no Bloom filters: engines
/// would trust them, so `verify` would have to check them.
pub(super) fn properties() -> WriterProperties {
    let mut properties = WriterProperties::builder()
        .set_compression(compression())
        .set_statistics_enabled(EnabledStatistics::Chunk)
        .set_offset_index_disabled(true)
        .set_data_page_row_count_limit(PAGE_ROWS)
        // The reader relies on every text being in the dictionary.
        .set_dictionary_page_size_limit(usize::MAX);
    for &column in Column::ALL {
        let paths = (leaf(column)..).map(|leaf| SCHEMA.column(leaf).path().clone());
        for path in paths.take(if column.kind() == Kind::Ranges { 2 } else { 1 }) {
            properties = match column.kind() {
                Kind::Time | Kind::Int | Kind::Ranges => properties
                    .set_column_dictionary_enabled(path.clone(), false)
                    .set_column_encoding(path, Encoding::DELTA_BINARY_PACKED),
                Kind::Json | Kind::Digest | Kind::Meta => {
                    properties.set_column_statistics_enabled(path, EnabledStatistics::None)
                }
                Kind::Text if WITHOUT_STATISTICS.contains(&column) => {
                    properties.set_column_statistics_enabled(path, EnabledStatistics::None)
                }
                Kind::Text | Kind::Flag => properties,
            };
        }
    }
    properties.build()
}
