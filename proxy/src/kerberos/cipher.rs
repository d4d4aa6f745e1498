//! Decrypts tickets of the four AES encryption types: 17 and 18 (RFC 3962), and 19 and 20 (RFC 8009).

use aws_lc_rs::constant_time::verify_slices_are_equal;
use aws_lc_rs::hmac;
use openssl::symm::{Cipher, Crypter, Mode};

const BLOCK: usize = 16;

/// Key usage 2 is a ticket's. The last byte selects the key for encryption or for integrity.
const FOR_ENCRYPTION: [u8; 5] = [0, 0, 0, 2, 0xaa];
const FOR_INTEGRITY: [u8; 5] = [0, 0, 0, 2, 0x55];

/// The two keys for tickets that follow from a service's key.
pub struct Key {
    pub encryption_type: u16,
    encryption: Vec<u8>,
    integrity: hmac::Key,
    checksum_length: usize,
}

impl Key {
    pub fn new(encryption_type: u16, base: &[u8]) -> Option<Self> {
        let (algorithm, checksum_length) = match (encryption_type, base.len()) {
            (17, 16) | (18, 32) => (hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, 12),
            (19, 16) => (hmac::HMAC_SHA256, 16),
            (20, 32) => (hmac::HMAC_SHA384, 24),
            _ => return None,
        };
        let (encryption, integrity) = match encryption_type {
            17 | 18 => {
                (derive_with_aes(base, FOR_ENCRYPTION)?, derive_with_aes(base, FOR_INTEGRITY)?)
            }
            _ => {
                let base_key = hmac::Key::new(algorithm, base);
                let derive = |label, length| derive_with_hmac(&base_key, label, length);
                (derive(FOR_ENCRYPTION, base.len()), derive(FOR_INTEGRITY, checksum_length))
            }
        };
        Some(Self {
            encryption_type,
            encryption,
            integrity: hmac::Key::new(algorithm, &integrity),
            checksum_length,
        })
    }

    /// `None` unless the ticket was sealed with this key, and is unchanged.
    pub fn decrypt_ticket(&self, sealed: &[u8]) -> Option<Vec<u8>> {
        let (encrypted, checksum) =
            sealed.split_at(sealed.len().checked_sub(self.checksum_length)?);
        let mut plain = decrypt_with_stealing(&self.encryption, encrypted)?;
        let expected = match self.encryption_type {
            17 | 18 => hmac::sign(&self.integrity, &plain),
            _ => hmac::sign(&self.integrity, &[&[0; BLOCK], encrypted].concat()),
        };
        verify_slices_are_equal(&expected.as_ref()[..self.checksum_length], checksum).ok()?;
        // The first block is random.
        Some(plain.split_off(BLOCK))
    }
}

/// DK of RFC 3961.
fn derive_with_aes(base: &[u8], label: [u8; 5]) -> Option<Vec<u8>> {
    let blocks = [fold(label), [0; BLOCK]].concat();
    // In CBC mode, a block of zeros gives the encryption of the block before it.
    cbc(base, Mode::Encrypt, &blocks[..base.len()])
}

/// KDF-HMAC-SHA2 of RFC 8009.
fn derive_with_hmac(base: &hmac::Key, label: [u8; 5], length: usize) -> Vec<u8> {
    let input = [&[0, 0, 0, 1], &label[..], &[0], &(length as u32 * 8).to_be_bytes()].concat();
    hmac::sign(base, &input).as_ref()[..length].into()
}

/// The n-fold of RFC 3961, from 40 bits to 128: sixteen copies, each rotated by 13 bits more than the
/// one before, are cut into blocks and added with an end-around carry.
fn fold(label: [u8; 5]) -> [u8; BLOCK] {
    let bits = label.into_iter().fold(0, |bits, byte| bits << 8 | u64::from(byte));
    let rotated = |copy: u64| (bits >> (copy * 13 % 40)) | (bits << (40 - copy * 13 % 40));
    let copies: Vec<u8> =
        (0..16).flat_map(|copy| rotated(copy).to_be_bytes().into_iter().skip(3)).collect();
    let add = |sum: u128, block: &[u8; BLOCK]| {
        let (sum, carry) = sum.overflowing_add(u128::from_be_bytes(*block));
        sum + u128::from(carry)
    };
    copies.as_chunks().0.iter().fold(0, add).to_be_bytes()
}

/// CBC with ciphertext stealing: the last two blocks are swapped, and the very last is cut short.
fn decrypt_with_stealing(key: &[u8], encrypted: &[u8]) -> Option<Vec<u8>> {
    let whole_blocks = (encrypted.len().checked_sub(1)? / BLOCK).checked_sub(1)?;
    let (start, rest) = encrypted.split_at(whole_blocks * BLOCK);
    let (last, cut) = rest.split_at(BLOCK);
    let stolen = cbc(key, Mode::Decrypt, last)?.split_off(cut.len());
    let mut plain = cbc(key, Mode::Decrypt, &[start, cut, &stolen, last].concat())?;
    plain.truncate(encrypted.len());
    Some(plain)
}

fn cbc(key: &[u8], mode: Mode, input: &[u8]) -> Option<Vec<u8>> {
    let cipher = if key.len() == 16 { Cipher::aes_128_cbc() } else { Cipher::aes_256_cbc() };
    let mut crypter = Crypter::new(cipher, mode, key, Some(&[0; BLOCK])).ok()?;
    crypter.pad(false);
    let mut output = vec![0; input.len() + BLOCK];
    let length = crypter.update(input, &mut output).ok()?;
    output.truncate(length);
    Some(output)
}
