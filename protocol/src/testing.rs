//! For the tests of this crate and of those that build on it.

/// A record batch of `size` bytes whose records are all zeros.
pub fn batch_header(
    first: i64,
    last_delta: i32,
    records: i32,
    attributes: i16,
    size: usize,
) -> Vec<u8> {
    let mut bytes = vec![0; size];
    bytes[..8].copy_from_slice(&first.to_be_bytes());
    bytes[8..12].copy_from_slice(&(size as i32 - 12).to_be_bytes());
    bytes[16] = 2;
    bytes[21..23].copy_from_slice(&attributes.to_be_bytes());
    bytes[23..27].copy_from_slice(&last_delta.to_be_bytes());
    bytes[57..61].copy_from_slice(&records.to_be_bytes());
    bytes
}
