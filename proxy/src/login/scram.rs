//! The arithmetic of SCRAM (RFC 5802). As in Kafka, names and passwords are not normalized.

use std::num::NonZeroU32;

use aws_lc_rs::constant_time::verify_slices_are_equal;
use aws_lc_rs::{digest, hmac, pbkdf2};
use base64::Engine;
use base64::prelude::BASE64_STANDARD as BASE64;
use kwitness_config::Mechanism;

/// Kafka's lower bound, and an upper one that keeps a hash within about a second.
pub const ITERATIONS: std::ops::RangeInclusive<u32> = 4096..=1_000_000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Hash {
    Sha256,
    Sha512,
}

impl Hash {
    pub fn of(mechanism: Mechanism) -> Self {
        if mechanism == Mechanism::ScramSha512 { Self::Sha512 } else { Self::Sha256 }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Sha256 => Mechanism::ScramSha256.name(),
            Self::Sha512 => Mechanism::ScramSha512.name(),
        }
    }

    pub fn hmac(self, key: &[u8], message: &[u8]) -> Vec<u8> {
        hmac::sign(&hmac::Key::new(self.algorithm(), key), message).as_ref().into()
    }

    fn digest(self, bytes: &[u8]) -> Vec<u8> {
        digest::digest(self.algorithm().digest_algorithm(), bytes).as_ref().into()
    }

    fn length(self) -> usize {
        self.algorithm().digest_algorithm().output_len()
    }

    fn algorithm(self) -> hmac::Algorithm {
        match self {
            Self::Sha256 => hmac::HMAC_SHA256,
            Self::Sha512 => hmac::HMAC_SHA512,
        }
    }
}

/// What a server stores. It lets one check a password, but not log in.
#[derive(Clone)]
pub struct Verifier {
    pub hash: Hash,
    pub iterations: u32,
    pub salt: Vec<u8>,
    stored_key: Vec<u8>,
    server_key: Vec<u8>,
}

/// What a client derives from its password.
#[derive(Clone)]
pub struct Keys {
    client_key: Vec<u8>,
    pub verifier: Verifier,
}

impl Keys {
    /// This is the slow step.
    pub fn derive(hash: Hash, password: &[u8], salt: Vec<u8>, iterations: u32) -> Self {
        let algorithm = match hash {
            Hash::Sha256 => pbkdf2::PBKDF2_HMAC_SHA256,
            Hash::Sha512 => pbkdf2::PBKDF2_HMAC_SHA512,
        };
        let (mut salted, rounds) = (vec![0; hash.length()], NonZeroU32::new(iterations));
        pbkdf2::derive(algorithm, rounds.unwrap_or(NonZeroU32::MIN), &salt, password, &mut salted);
        let client_key = hash.hmac(&salted, b"Client Key");
        let (stored_key, server_key) =
            (hash.digest(&client_key), hash.hmac(&salted, b"Server Key"));
        Self { client_key, verifier: Verifier { hash, iterations, salt, stored_key, server_key } }
    }

    /// `transcript` is the RFC's AuthMessage.
    pub fn proof(&self, transcript: &str) -> String {
        BASE64.encode(self.verifier.mask(&self.client_key, transcript))
    }
}

impl Verifier {
    /// One that no password matches.
    pub fn decoy(hash: Hash, salt: Vec<u8>, iterations: u32) -> Self {
        let key = vec![0; hash.length()];
        Self { hash, iterations, salt, stored_key: key.clone(), server_key: key }
    }

    /// It is as slow as [`Keys::derive`].
    pub fn accepts_password(&self, password: &[u8]) -> bool {
        let keys = Keys::derive(self.hash, password, self.salt.clone(), self.iterations);
        verify_slices_are_equal(&keys.verifier.stored_key, &self.stored_key).is_ok()
    }

    pub fn accepts_proof(&self, proof: &str, transcript: &str) -> bool {
        BASE64.decode(proof).is_ok_and(|proof| {
            let stored_key = self.hash.digest(&self.mask(&proof, transcript));
            proof.len() == self.hash.length()
                && verify_slices_are_equal(&stored_key, &self.stored_key).is_ok()
        })
    }

    /// The server's last message.
    pub fn signature(&self, transcript: &str) -> String {
        format!("v={}", BASE64.encode(self.hash.hmac(&self.server_key, transcript.as_bytes())))
    }

    fn mask(&self, bytes: &[u8], transcript: &str) -> Vec<u8> {
        let signature = self.hash.hmac(&self.stored_key, transcript.as_bytes());
        bytes.iter().zip(signature).map(|(byte, mask)| byte ^ mask).collect()
    }

    /// Reads the form of RFC 5803: `SCRAM-SHA-256$iterations:salt$storedKey:serverKey`.
    pub fn parse(text: &str) -> Option<Self> {
        let [name, iterations, salt, stored_key, server_key] =
            text.split(['$', ':']).collect::<Vec<_>>()[..]
        else {
            return None;
        };
        let hash = [Hash::Sha256, Hash::Sha512].into_iter().find(|hash| hash.name() == name)?;
        let key = |text| BASE64.decode(text).ok().filter(|key| key.len() == hash.length());
        Some(Self {
            hash,
            iterations: iterations.parse().ok().filter(|count| ITERATIONS.contains(count))?,
            salt: BASE64.decode(salt).ok()?,
            stored_key: key(stored_key)?,
            server_key: key(server_key)?,
        })
    }

    pub fn to_text(&self) -> String {
        let [salt, stored_key, server_key] =
            [&self.salt, &self.stored_key, &self.server_key].map(|bytes| BASE64.encode(bytes));
        format!("{}${}:{salt}${stored_key}:{server_key}", self.hash.name(), self.iterations)
    }
}

pub fn nonce() -> String {
    hex::encode(super::random::<18>())
}

pub fn escape(name: &str) -> String {
    name.replace('=', "=3D").replace(',', "=2C")
}

pub fn unescape(name: &str) -> String {
    name.replace("=2C", ",").replace("=3D", "=")
}
