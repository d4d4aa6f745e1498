//! A queue of bytes to send, which keeps them in the buffers that they arrived in.

use std::collections::VecDeque;
use std::io::IoSlice;

use bytes::{Buf, Bytes};

/// Bytes on their way to one peer, in the pieces they came in.
#[derive(Default)]
pub struct Outbox {
    parts: VecDeque<Bytes>,
    length: usize,
}

impl Outbox {
    pub fn push(&mut self, part: Bytes) {
        if !part.is_empty() {
            self.length += part.len();
            self.parts.push_back(part);
        }
    }

    pub fn append(&mut self, mut other: Self) {
        self.take_from(&mut other);
    }

    /// Leaves `other` empty, but with room to be used again.
    pub fn take_from(&mut self, other: &mut Self) {
        self.length += std::mem::take(&mut other.length);
        self.parts.append(&mut other.parts);
        other.parts.shrink_to(8);
    }

    /// All the bytes in one piece. They are copied only if they are in several.
    pub fn contiguous(&self) -> Bytes {
        match self.parts.as_slices() {
            ([only], []) => only.clone(),
            (front, back) => [front.concat(), back.concat()].concat().into(),
        }
    }

    pub fn parts(&self) -> usize {
        self.parts.len()
    }

    pub fn is_empty(&self) -> bool {
        self.length == 0
    }
}

impl Buf for Outbox {
    fn remaining(&self) -> usize {
        self.length
    }

    fn chunk(&self) -> &[u8] {
        self.parts.front().map_or(&[], |part| part)
    }

    fn chunks_vectored<'a>(&'a self, slices: &mut [IoSlice<'a>]) -> usize {
        slices.iter_mut().zip(&self.parts).map(|(slice, part)| *slice = IoSlice::new(part)).count()
    }

    fn advance(&mut self, mut count: usize) {
        self.length -= count;
        while let Some(part) = self.parts.front_mut() {
            if count < part.len() {
                return part.advance(count);
            }
            count -= part.len();
            self.parts.pop_front();
        }
        self.parts.shrink_to(8);
    }
}
