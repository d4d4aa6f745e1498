//! The hash chain that makes a trail tamper-evident. `docs/verification.md` specifies it.
//!
//! Each line ends with `prev`, the SHA-256 digest of the line before it. A `Checkpoint` line also
//! has an Ed25519 signature over its own bytes, and so seals every line that the chain reaches from
//! it. Digests and signatures cover the exact bytes of a line, so this module works on bytes and
//! never parses JSON. `prev` and `signature` are always the last fields, in that order.

use aws_lc_rs::digest;
use aws_lc_rs::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};

/// The version of this format, which `ProxyStartup` states.
pub const VERSION: u32 = 1;

const PREV: &[u8] = b",\"prev\":\"";
const SIGNATURE: &[u8] = b",\"signature\":\"";
/// Prefixed to the signed bytes, so that a checkpoint's signature is valid for no other purpose.
const CONTEXT: &[u8] = b"kwitness-checkpoint-v1\n";

pub type Digest = [u8; 32];
pub type PublicKey = [u8; 32];

/// The SHA-256 digest of `line`, which must not include its line break.
pub fn digest(line: &[u8]) -> Digest {
    let mut bytes = [0; 32];
    bytes.copy_from_slice(digest::digest(&digest::SHA256, line).as_ref());
    bytes
}

/// The value of the line's `prev` field.
pub fn prev_of(line: &[u8]) -> Option<Digest> {
    let open = line.strip_suffix(b"}")?;
    let unsigned = split_field::<64>(open, SIGNATURE).map_or(open, |(before, _)| before);
    split_field(unsigned, PREV).map(|(_, digest)| digest)
}

/// Whether a `Checkpoint` line is, to the byte, what the holder of `key` signed.
pub fn is_signed_by(line: &[u8], key: &PublicKey) -> bool {
    let parts = line.strip_suffix(b"}").and_then(|open| split_field::<64>(open, SIGNATURE));
    parts.is_some_and(|(signed, signature)| {
        UnparsedPublicKey::new(&ED25519, key)
            .verify(&[CONTEXT, signed].concat(), &signature)
            .is_ok()
    })
}

pub struct Signer(Ed25519KeyPair);

impl Signer {
    pub fn from_seed(seed: &[u8; 32]) -> Self {
        Self(Ed25519KeyPair::from_seed_unchecked(seed).expect("any 32 bytes are an Ed25519 key"))
    }

    pub fn public_key(&self) -> String {
        hex::encode(self.0.public_key())
    }

    /// Signs `out[start..]`, which is a line without its closing brace, and appends the `signature`
    /// field.
    pub(crate) fn append_signature(&self, start: usize, out: &mut Vec<u8>) {
        let signature = self.0.sign(&[CONTEXT, &out[start..]].concat());
        append_field(SIGNATURE, signature.as_ref(), out);
    }
}

/// Appends the `prev` field, with a comma before it, to a line that is not closed yet.
pub fn append_prev(prev: &Digest, out: &mut Vec<u8>) {
    append_field(PREV, prev, out);
}

/// `bytes` is a digest, or a signature of twice that length.
fn append_field(label: &[u8], bytes: &[u8], out: &mut Vec<u8>) {
    // The compiler vectorizes this arithmetic, which it would not do for a look-up table.
    let digit = |half: u8| half + if half < 10 { b'0' } else { b'a' - 10 };
    out.extend_from_slice(label);
    for part in bytes.as_chunks::<32>().0 {
        out.extend_from_slice(part.map(|byte| [digit(byte >> 4), digit(byte & 15)]).as_flattened());
    }
    out.push(b'"');
}

/// Splits the last field off an unclosed line, if it is `N` bytes in lower-case hexadecimal. Upper
/// case is refused, because otherwise two different lines would carry the same valid signature.
fn split_field<'a, const N: usize>(open: &'a [u8], label: &[u8]) -> Option<(&'a [u8], [u8; N])> {
    let quoted = open.strip_suffix(b"\"")?;
    let (before, digits) = quoted.split_at_checked(quoted.len().checked_sub(2 * N)?)?;
    let before = before.strip_suffix(label)?;
    let value = |digit: u8| match digit {
        b'0'..=b'9' => digit - b'0',
        b'a'..=b'f' => digit - b'a' + 10,
        _ => 0xff,
    };
    let (mut bytes, mut all) = ([0; N], 0);
    for (byte, [high, low]) in bytes.iter_mut().zip(digits.as_chunks().0) {
        let (high, low) = (value(*high), value(*low));
        (*byte, all) = (high << 4 | low, all | high | low);
    }
    (all < 16).then_some((before, bytes))
}
