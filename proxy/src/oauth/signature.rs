//! The keys of a JWKS, and the signatures of RFC 7518 and RFC 8037 that they verify.
//!
//! A key's type decides which algorithms it serves, so a token cannot have an RSA public key used as
//! an HMAC secret. OpenSSL does the arithmetic. Like Java, it reads a key's numbers with or without
//! leading zeros, which issuers get wrong in both directions.

use kwitness_session::sasl::Refusal;
use openssl::bn::BigNum;
use openssl::ec::{EcGroup, EcKey};
use openssl::ecdsa::EcdsaSig;
use openssl::error::ErrorStack;
use openssl::hash::MessageDigest;
use openssl::nid::Nid;
use openssl::pkey::{Id, PKey, Private, Public};
use openssl::rsa::{Padding, Rsa};
use openssl::sign::{RsaPssSaltlen, Signer, Verifier};
use serde_json::Value;

use super::base64::decode;

/// Kafka's validator has the same limit.
const MIN_RSA_BITS: u32 = 2048;
/// Each curve's name in a JWK, its one algorithm, and its name in OpenSSL.
const CURVES: [(&str, &str, Nid); 4] = [
    ("P-256", "ES256", Nid::X9_62_PRIME256V1),
    ("P-384", "ES384", Nid::SECP384R1),
    ("P-521", "ES512", Nid::SECP521R1),
    ("secp256k1", "ES256K", Nid::SECP256K1),
];

#[derive(Clone)]
pub(super) enum Key {
    Rsa(PKey<Public>),
    Ecdsa { key: PKey<Public>, algorithm: &'static str },
    EdDsa(PKey<Public>),
    Hmac(PKey<Private>),
}

impl Key {
    /// `None` for a key that is damaged, of an unknown type, or meant for encryption.
    pub fn from_jwk(jwk: &Value) -> Option<Self> {
        let bytes = |name: &str| decode(jwk[name].as_str()?).filter(|bytes| !bytes.is_empty());
        let number = |name| BigNum::from_slice(&bytes(name)?).ok();
        Some(match jwk["kty"].as_str().filter(|_| jwk["use"] != "enc")? {
            "RSA" => {
                let key = Rsa::from_public_components(number("n")?, number("e")?);
                Self::Rsa(key.and_then(PKey::from_rsa).ok()?)
            }
            "EC" => {
                let (_, algorithm, curve) =
                    CURVES.into_iter().find(|curve| jwk["crv"] == curve.0)?;
                let (group, x, y) =
                    (EcGroup::from_curve_name(curve).ok()?, number("x")?, number("y")?);
                let key = EcKey::from_public_key_affine_coordinates(&group, &x, &y);
                Self::Ecdsa { key: key.and_then(PKey::from_ec_key).ok()?, algorithm }
            }
            "OKP" => {
                let curve = match jwk["crv"].as_str()? {
                    "Ed25519" => Id::ED25519,
                    "Ed448" => Id::ED448,
                    _ => return None,
                };
                Self::EdDsa(PKey::public_key_from_raw_bytes(&bytes("x")?, curve).ok()?)
            }
            "oct" => Self::Hmac(PKey::hmac(&bytes("k")?).ok()?),
            _ => return None,
        })
    }

    pub fn verify(&self, algorithm: &str, message: &[u8], signature: &[u8]) -> Result<(), Refusal> {
        match (self.is_valid(algorithm, message, signature), self) {
            (Ok(true), Self::Rsa(key)) if key.bits() < MIN_RSA_BITS => Err(Refusal::WeakKey),
            (Ok(true), _) => Ok(()),
            _ => Err(Refusal::Signature),
        }
    }

    fn is_valid(&self, name: &str, message: &[u8], signature: &[u8]) -> Result<bool, ErrorStack> {
        match (self, Algorithm::named(name)) {
            (Self::Rsa(key), Some(Algorithm::RsaPkcs1(digest))) => {
                Verifier::new(digest, key)?.verify_oneshot(signature, message)
            }
            (Self::Rsa(key), Some(Algorithm::RsaPss(digest))) => {
                let mut verifier = Verifier::new(digest, key)?;
                verifier.set_rsa_padding(Padding::PKCS1_PSS)?;
                verifier.set_rsa_pss_saltlen(RsaPssSaltlen::DIGEST_LENGTH)?;
                verifier.verify_oneshot(signature, message)
            }
            (Self::Ecdsa { key, algorithm }, Some(Algorithm::Ecdsa(digest)))
                if name == *algorithm =>
            {
                // A JWS holds the two numbers side by side, and OpenSSL takes them in DER.
                let (r, s) = signature.split_at(signature.len() / 2);
                let (r, s) = (BigNum::from_slice(r)?, BigNum::from_slice(s)?);
                let der = EcdsaSig::from_private_components(r, s)?.to_der()?;
                Verifier::new(digest, key)?.verify_oneshot(&der, message)
            }
            (Self::EdDsa(key), Some(Algorithm::EdDsa)) => {
                Verifier::new_without_digest(key)?.verify_oneshot(signature, message)
            }
            (Self::Hmac(key), Some(Algorithm::Hmac(digest))) => {
                let expected = Signer::new(digest, key)?.sign_oneshot_to_vec(message)?;
                Ok(expected.len() == signature.len() && openssl::memcmp::eq(&expected, signature))
            }
            _ => Ok(false),
        }
    }
}

pub(super) enum Algorithm {
    RsaPkcs1(MessageDigest),
    RsaPss(MessageDigest),
    Ecdsa(MessageDigest),
    EdDsa,
    Hmac(MessageDigest),
}

impl Algorithm {
    /// `name` is the `alg` of a token's header.
    pub fn named(name: &str) -> Option<Self> {
        let (family, size) = match name {
            "EdDSA" => return Some(Self::EdDsa),
            "ES256K" => ("ES", "256"),
            _ => name.split_at_checked(2)?,
        };
        let digest = match size {
            "256" => MessageDigest::sha256(),
            "384" => MessageDigest::sha384(),
            "512" => MessageDigest::sha512(),
            _ => return None,
        };
        match family {
            "RS" => Some(Self::RsaPkcs1(digest)),
            "PS" => Some(Self::RsaPss(digest)),
            "ES" => Some(Self::Ecdsa(digest)),
            "HS" => Some(Self::Hmac(digest)),
            _ => None,
        }
    }
}
