//! Forges files as well as someone could who has this source code: with matching statistics, a
//! matching index and a matching name. Only the lines cannot be forged, because they are sealed.

use std::sync::Arc;

use bytes::Bytes;
use parquet::file::metadata::KeyValue;
use parquet::file::writer::SerializedFileWriter;

use super::footer::{INDEX_KEY, VERSION_KEY};
use super::schema::{SCHEMA, properties};
use super::{encode, inspect};
use crate::index::{Describer, SegmentBuilder};
use crate::name::content_hash;
use crate::rows::{Cell, Cells, Column, Kind, Splitter, TableBuilder};
use crate::tests::chained;
use crate::{FileName, IndexHasher};

const FULL: &str = r#","principal":"User:alice","groups":["g"],"clientId":"c","topicName":"t","partition":1,"offsets":[{"first":1,"last":2}]"#;

fn lines() -> Vec<String> {
    chained([
        ("Read", FULL.into()),
        ("Read", FULL.into()),
        ("Novel", format!(r#","note":1{FULL}"#)),
        ("Read", format!("{FULL} ")),
    ])
}

/// A file of [`lines`], after `edit` has had each row.
fn forge(edit: impl Fn(usize, &mut Cells), edit_index: impl Fn(&mut crate::FileEntry)) -> Vec<u8> {
    let (lines, mut rows) = (lines(), TableBuilder::default());
    for (row, line) in lines.iter().enumerate() {
        let mut cells = Splitter::default().split(line.as_bytes()).unwrap();
        edit(row, &mut cells);
        rows.push(&cells);
    }
    let mut file =
        SerializedFileWriter::new(Vec::new(), SCHEMA.root_schema_ptr(), Arc::new(properties()))
            .unwrap();
    let (order, mut describer) = (rows.table.by_seq(0..4), Describer::default());
    describer.add_group(
        &rows.table,
        &order,
        encode::write_group(&mut file, &rows.table, &order).unwrap(),
    );
    let mut description = describer.finish(false);
    edit_index(&mut description.entry);
    let (index, start) = (SegmentBuilder::of_file(&description), file.bytes_written());
    file.write_all(&index).unwrap();
    file.append_key_value_metadata(KeyValue::new(VERSION_KEY.into(), "1".to_owned()));
    file.append_key_value_metadata(KeyValue::new(
        INDEX_KEY.into(),
        format!("{start}-{}", start + index.len()),
    ));
    file.into_inner().unwrap()
}

/// What is found wrong with the file, counting lines that differ from the sealed ones.
fn faults(file: Vec<u8>) -> Vec<String> {
    let name = FileName {
        day: "2026-03-01".parse().unwrap(),
        process: uuid::Uuid::from_u128(0x4000_8000_0000_0000_0001),
        first_seq: 1,
        last_seq: 4,
        hash: content_hash(&file),
    };
    let mut read = Vec::new();
    let found = inspect(&name, &Bytes::from(file), &IndexHasher::default(), |event| {
        read.push(String::from_utf8_lossy(event.line).into_owned())
    });
    found
        .faults
        .into_iter()
        .chain(found.failure)
        .chain((read != lines()).then(|| "the lines differ".into()))
        .collect()
}

fn set(cells: &mut Cells, column: Column, cell: Option<Cell<'static>>) {
    cells.0.retain(|(own, _)| *own != column);
    cells.0.extend(cell.map(|cell| (column, cell)));
}

fn text(text: &str) -> Option<Cell<'static>> {
    Some(Cell::Text(text.as_bytes().to_vec().into()))
}

#[test]
fn an_edited_cell_shows_in_every_column_and_every_kind_of_row() {
    assert_eq!(faults(forge(|_, _| {}, |_| {})), [""; 0]);
    for (&column, row) in Column::ALL.iter().flat_map(|column| (1..4).map(move |row| (column, row)))
    {
        let other_value = || match column.kind() {
            Kind::Time => Some(Cell::Int(1_772_359_200_000_777)),
            Kind::Int | Kind::Flag => Some(Cell::Int(77)),
            Kind::Ranges => Some(Cell::Ranges([(7, 7)].into())),
            Kind::Digest => Some(Cell::Digest([7; 32])),
            Kind::Json => text(r#"["x"]"#),
            Kind::Text | Kind::Meta => text("x"),
        };
        let edited = forge(
            |at, cells| {
                if at == row {
                    set(cells, column, other_value())
                }
            },
            |_| {},
        );
        assert_ne!(faults(edited), [""; 0], "{column:?} of row {row}");
        let line = &lines()[row];
        // A null `prev` stands for the right one.
        if column != Column::Prev
            && Splitter::default().split(line.as_bytes()).unwrap().get(column).is_some()
        {
            let emptied = forge(
                |at, cells| {
                    if at == row {
                        set(cells, column, None)
                    }
                },
                |_| {},
            );
            assert_ne!(faults(emptied), [""; 0], "{column:?} of row {row} is null");
        }
    }
}

#[test]
fn a_field_cannot_be_moved_out_of_its_column_while_the_line_stays_the_same() {
    let moves: [&dyn Fn(&mut Cells); 3] = [
        &|cells| set(cells, Column::Groups, text(r#"["g"],"clientId":"c""#)),
        &|cells| set(cells, Column::Verbatim, text(&lines()[1])),
        &|cells| {
            set(cells, Column::Other, text(r#"{"clientId":"c"}"#));
            let order = "timestamp,event,v,seq,processUuid,processAgeMicros,principal,groups,*,topicName,partition,offsets,prev";
            set(cells, Column::FieldOrder, text(order));
        },
    ];
    for hide in moves {
        let edit = |row, cells: &mut Cells| {
            if row == 1 {
                set(cells, Column::ClientId, None);
                hide(cells);
            }
        };
        let faults = faults(forge(edit, |_| {}));
        assert!(faults.len() == 1 && faults[0] != "the lines differ", "{faults:?}");
    }
}

#[test]
fn an_index_or_a_statistic_that_would_hide_rows_shows() {
    let file = forge(|_, _| {}, |entry| entry.groups[0].times.1 -= 1);
    assert_eq!(faults(file), ["its index does not match its rows"]);

    let mut file = forge(|_, _| {}, |_| {});
    let maximum_in_footer = memchr::memmem::rfind(&file, b"User:alice").unwrap();
    file[maximum_in_footer + 5] = b'A';
    assert_eq!(faults(file), ["the statistics of its column principal do not match the rows"]);
}
