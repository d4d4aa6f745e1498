//! The fuzz targets. `scripts/fuzz` runs them under libFuzzer, and the tests on seeded mutations.
//!
//! An input's first byte picks a mode, and the rest is parts with [`BREAK`] between them.

mod journal;
mod logins;
mod session;

use kwitness::internals::cut_into_frames;

use crate::raw::framed;

const BREAK: &[u8] = b"\xfe|\xfe";

pub struct Target {
    pub name: &'static str,
    check: fn(u8, &[&[u8]]),
    /// Inputs that reach deep.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

pub const TARGETS: [Target; 8] = [
    Target { name: "frame", check: frames, seeds: frame_seeds },
    Target { name: "request", check: session::requests, seeds: session::request_seeds },
    Target { name: "response", check: session::responses, seeds: session::response_seeds },
    Target { name: "sasl", check: session::login, seeds: session::login_seeds },
    Target { name: "checked-login", check: logins::checked, seeds: logins::checked_seeds },
    Target { name: "own-login", check: logins::made, seeds: logins::made_seeds },
    Target { name: "kerberos", check: logins::kerberos, seeds: logins::kerberos_seeds },
    Target { name: "journal", check: journal::read, seeds: journal::seeds },
];

impl Target {
    /// Panics when the input breaks a promise.
    pub fn run(&self, input: &[u8]) {
        let Some((mode, input)) = input.split_first() else { return };
        let mut start = 0;
        let part = |end| &input[std::mem::replace(&mut start, end + BREAK.len())..end];
        let ends = memchr::memmem::find_iter(input, BREAK).chain([input.len()]);
        (self.check)(*mode, &ends.map(part).collect::<Vec<_>>());
    }
}

fn input(mode: usize, parts: &[&[u8]]) -> Vec<u8> {
    [&[mode as u8], &parts.join(BREAK)[..]].concat()
}

/// However a stream is cut, the reader finds the frames that are in it.
fn frames(mode: u8, pieces: &[&[u8]]) {
    let (limit, stream) = (1 << (mode % 24), pieces.concat());
    let (mut rest, mut expected) = (&stream[..], Vec::new());
    while let Some(length) = rest.first_chunk().map(|prefix| u32::from_be_bytes(*prefix) as usize)
        && let Some(frame) = rest.split_off(..4 + length).filter(|_| length <= limit)
    {
        expected.push(frame);
    }
    assert!(cut_into_frames(pieces.iter().copied(), limit) == expected);
}

fn frame_seeds() -> Vec<Vec<u8>> {
    let stream = |size| [size, 3, size, 0].map(|size| framed(&vec![7; size])).concat();
    let cut = |stream: Vec<u8>| input(20, &stream.chunks(stream.len() / 5).collect::<Vec<_>>());
    [9, 32_760, 33_000].map(stream).map(cut).into()
}
