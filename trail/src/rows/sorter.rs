//! Sorts rows into the order in which their events were emitted, in bounded memory.
//!
//! It is an external merge sort of opaque bytes. Whenever the buffer is full, it is sorted by
//! process and `seq` and written to a temporary file, as one run for each process. At the end the
//! runs are merged by the start time of their process plus the event's age. Timestamps are not
//! used, because a wall clock can jump.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::ops::ControlFlow;
use std::os::unix::fs::FileExt;

use uuid::Uuid;

const MEMORY: usize = 24 << 20;
const ROW_HEADER: usize = 20;

pub(crate) struct Sorter {
    limit: usize,
    is_newest_first: bool,
    /// The buffered rows, each preceded by its `seq`, its age and its length.
    rows: Vec<u8>,
    /// The process, `seq` and bytes of each row.
    index: Vec<(Uuid, u64, std::ops::Range<usize>)>,
    spill: Option<File>,
    /// The sorted runs in the temporary file, each with the rows of one process.
    runs: Vec<(Uuid, std::ops::Range<u64>)>,
}

impl Default for Sorter {
    fn default() -> Self {
        Self {
            limit: MEMORY,
            is_newest_first: false,
            rows: Vec::new(),
            index: Vec::new(),
            spill: None,
            runs: Vec::new(),
        }
    }
}

impl Sorter {
    pub fn new(is_newest_first: bool) -> Self {
        Self { is_newest_first, ..Self::default() }
    }

    pub fn push(&mut self, process: Uuid, seq: u64, age_micros: u64, row: &[u8]) -> io::Result<()> {
        // Inverting the bits of every part of the key reverses the order.
        let seq = if self.is_newest_first { !seq } else { seq };
        let start = self.rows.len();
        for part in [
            &seq.to_le_bytes()[..],
            &age_micros.to_le_bytes(),
            &(row.len() as u32).to_le_bytes(),
            row,
        ] {
            self.rows.extend_from_slice(part);
        }
        self.index.push((process, seq, start..self.rows.len()));
        if self.rows.len() < self.limit {
            return Ok(());
        }
        let spill = self.spill.take().map_or_else(tempfile::tempfile, Ok);
        let spilled = spill.and_then(|file| {
            self.write_runs(BufWriter::with_capacity(1 << 18, &file))?;
            Ok(file)
        });
        self.spill = Some(spilled.map_err(|error| {
            io::Error::new(
                error.kind(),
                format!("cannot sort in {}: {error}", std::env::temp_dir().display()),
            )
        })?);
        Ok(())
    }

    fn write_runs(&mut self, mut out: impl Write) -> io::Result<()> {
        self.index.sort_by_key(|(process, seq, _)| (*process, *seq));
        for same in self.index.chunk_by(|a, b| a.0 == b.0) {
            same.iter().try_for_each(|(.., bytes)| out.write_all(&self.rows[bytes.clone()]))?;
            let start = self.runs.last().map_or(0, |(_, bytes)| bytes.end);
            self.runs.push((
                same[0].0,
                start..start + same.iter().map(|(.., bytes)| bytes.len() as u64).sum::<u64>(),
            ));
        }
        self.rows.clear();
        self.index.clear();
        out.flush()
    }

    /// Calls `each` with every row in order, until it breaks. `start_of` gives the start time of a
    /// process in microseconds.
    pub fn drain(
        mut self,
        start_of: impl Fn(Uuid) -> i64,
        mut each: impl FnMut(&[u8]) -> io::Result<ControlFlow<()>>,
    ) -> io::Result<()> {
        let (spilled, mut rest) = (std::mem::take(&mut self.runs), Vec::new());
        self.write_runs(&mut rest)?;
        self.rows = Vec::new();
        let mut readers: Vec<(Uuid, Box<dyn BufRead>)> = Vec::new();
        for ((process, bytes), file) in spilled.into_iter().zip(self.spill.iter().cycle()) {
            readers.push((
                process,
                Box::new(BufReader::with_capacity(32 << 10, Part { file, bytes })),
            ));
        }
        readers.extend(self.runs.iter().map(|(process, bytes)| {
            (*process, Box::new(&rest[bytes.start as usize..bytes.end as usize]) as _)
        }));

        let starts: Vec<_> = readers.iter().map(|(process, _)| start_of(*process)).collect();
        let next = |number: usize, (process, reader): &mut (Uuid, Box<dyn BufRead + '_>)| {
            if reader.fill_buf()?.is_empty() {
                return Ok(None);
            }
            let mut header = [0; ROW_HEADER];
            reader.read_exact(&mut header)?;
            let field =
                |bytes: &[u8]| bytes.iter().rev().fold(0, |sum, byte| sum << 8 | u64::from(*byte));
            let emitted = starts[number].saturating_add_unsigned(field(&header[8..16]));
            let id = process.as_u128();
            let (emitted, id) = if self.is_newest_first { (!emitted, !id) } else { (emitted, id) };
            io::Result::Ok(Some(Reverse((
                emitted,
                id,
                field(&header[..8]),
                number,
                field(&header[16..]) as usize,
            ))))
        };
        let heads = readers
            .iter_mut()
            .enumerate()
            .filter_map(|(number, reader)| next(number, reader).transpose());
        let (mut heap, mut row) = (heads.collect::<io::Result<BinaryHeap<_>>>()?, Vec::new());
        while let Some(mut head) = heap.peek_mut() {
            let Reverse((.., number, length)) = *head;
            row.resize(length, 0);
            readers[number].1.read_exact(&mut row)?;
            if each(&row)?.is_break() {
                break;
            }
            match next(number, &mut readers[number])? {
                Some(following) => *head = following,
                None => drop(PeekMut::pop(head)),
            }
        }
        Ok(())
    }
}

struct Part<'a> {
    file: &'a File,
    bytes: std::ops::Range<u64>,
}

impl Read for Part<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = buffer.len().min((self.bytes.end - self.bytes.start) as usize);
        let count = self.file.read_at(&mut buffer[..length], self.bytes.start)?;
        self.bytes.start += count as u64;
        Ok(count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_of_two_processes_come_back_in_order_through_the_spill() {
        let mut sorter = Sorter { limit: 500, ..Sorter::default() };
        for number in (0..1000u64).map(|number| number * 617 % 1000) {
            sorter
                .push(
                    Uuid::from_u128((number % 2).into()),
                    number / 2,
                    number - number % 2,
                    number.to_string().as_bytes(),
                )
                .unwrap();
        }
        assert!(sorter.runs.len() > 50);
        let mut rows = Vec::new();
        let collect = |row: &[u8]| {
            rows.push(str::from_utf8(row).unwrap().parse::<u64>().unwrap());
            Ok(ControlFlow::Continue(()))
        };
        sorter.drain(|process| process.as_u128() as i64, collect).unwrap();
        assert_eq!(rows, (0..1000).collect::<Vec<_>>());
    }
}
