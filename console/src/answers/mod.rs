//! Reads from the trail what the pages show. Each answer has a bounded size.

pub mod activity;
pub mod flows;
pub mod histogram;
pub mod integrity;
pub mod receipts;
pub mod scan;

use kwitness_archive::{Column, Table};

const MAX_ROWS: usize = 50_000;

fn check_size(rows: usize) -> anyhow::Result<()> {
    anyhow::ensure!(
        rows <= MAX_ROWS,
        "the answer has more than {MAX_ROWS} rows; choose a shorter period, or run the command"
    );
    Ok(())
}

fn number(table: &Table, column: Column, row: usize) -> Option<u64> {
    table.int(column, row)?.try_into().ok()
}
