//! Gives the AES-GCM of TLS 1.3 to `ring`, on the processors where that is twice as fast.
//!
//! AWS-LC uses the wide AES instructions only together with AVX-512, and `ring` uses them with AVX2. The
//! feature `ring` of rustls would do the same, but with two providers built in, rustls panics in every
//! caller that does not name one.

use ring::aead::{self, Aad, LessSafeKey, UnboundKey};
use rustls::crypto::CipherSuiteCommon;
use rustls::crypto::cipher::{
    AeadKey, InboundOpaqueMessage, InboundPlainMessage, Iv, MessageDecrypter, MessageEncrypter,
    Nonce, OutboundOpaqueMessage, OutboundPlainMessage, PrefixedPayload, Tls13AeadAlgorithm,
    UnsupportedOperationError, make_tls13_aad,
};
use rustls::{
    CipherSuite, ConnectionTrafficSecrets, ContentType, Error, ProtocolVersion,
    SupportedCipherSuite, Tls13CipherSuite,
};

pub(super) fn is_faster() -> bool {
    #[cfg(target_arch = "x86_64")]
    return is_x86_feature_detected!("vaes")
        && is_x86_feature_detected!("vpclmulqdq")
        && !is_x86_feature_detected!("avx512f");
    #[cfg(not(target_arch = "x86_64"))]
    false
}

/// The same suite, with the same hash and limits. It leaks a few bytes, so call it once for each.
pub(super) fn applied(suite: SupportedCipherSuite) -> SupportedCipherSuite {
    static AES_128: Gcm = Gcm(&aead::AES_128_GCM);
    static AES_256: Gcm = Gcm(&aead::AES_256_GCM);
    let (original, aead_alg) = match (suite.tls13(), suite.suite()) {
        (Some(original), CipherSuite::TLS13_AES_128_GCM_SHA256) => (original, &AES_128),
        (Some(original), CipherSuite::TLS13_AES_256_GCM_SHA384) => (original, &AES_256),
        _ => return suite,
    };
    let common = CipherSuiteCommon { ..original.common };
    SupportedCipherSuite::Tls13(Box::leak(Box::new(Tls13CipherSuite {
        common,
        aead_alg,
        ..*original
    })))
}

struct Gcm(&'static aead::Algorithm);

/// One direction of a connection.
struct Records {
    key: LessSafeKey,
    iv: Iv,
}

impl Gcm {
    fn records(&self, key: &AeadKey, iv: Iv) -> Box<Records> {
        let key = UnboundKey::new(self.0, key.as_ref()).expect("rustls derives `key_len` bytes");
        Box::new(Records { key: LessSafeKey::new(key), iv })
    }
}

impl Tls13AeadAlgorithm for Gcm {
    fn encrypter(&self, key: AeadKey, iv: Iv) -> Box<dyn MessageEncrypter> {
        self.records(&key, iv)
    }

    fn decrypter(&self, key: AeadKey, iv: Iv) -> Box<dyn MessageDecrypter> {
        self.records(&key, iv)
    }

    fn key_len(&self) -> usize {
        self.0.key_len()
    }

    fn extract_keys(
        &self,
        _: AeadKey,
        _: Iv,
    ) -> Result<ConnectionTrafficSecrets, UnsupportedOperationError> {
        Err(UnsupportedOperationError)
    }
}

impl Records {
    fn nonce(&self, seq: u64) -> aead::Nonce {
        aead::Nonce::assume_unique_for_key(Nonce::new(&self.iv, seq).0)
    }
}

/// RFC 8446, section 5.2: the content and its type are sealed, and the header is authenticated.
impl MessageEncrypter for Records {
    fn encrypt(
        &mut self,
        plain: OutboundPlainMessage,
        seq: u64,
    ) -> Result<OutboundOpaqueMessage, Error> {
        let length = self.encrypted_payload_len(plain.payload.len());
        let mut record = PrefixedPayload::with_capacity(length);
        record.extend_from_chunks(&plain.payload);
        record.extend_from_slice(&[plain.typ.into()]);
        self.key
            .seal_in_place_append_tag(
                self.nonce(seq),
                Aad::from(make_tls13_aad(length)),
                &mut record,
            )
            .map_err(|_| Error::EncryptError)?;
        Ok(OutboundOpaqueMessage::new(
            ContentType::ApplicationData,
            ProtocolVersion::TLSv1_2,
            record,
        ))
    }

    fn encrypted_payload_len(&self, content: usize) -> usize {
        content + size_of::<u8>() + self.key.algorithm().tag_len()
    }
}

impl MessageDecrypter for Records {
    fn decrypt<'a>(
        &mut self,
        mut record: InboundOpaqueMessage<'a>,
        seq: u64,
    ) -> Result<InboundPlainMessage<'a>, Error> {
        let header = Aad::from(make_tls13_aad(record.payload.len()));
        let opened = self.key.open_in_place(self.nonce(seq), header, &mut record.payload);
        let length = opened.map_err(|_| Error::DecryptError)?.len();
        record.payload.truncate(length);
        record.into_tls13_unpadded_message()
    }
}

#[cfg(test)]
mod tests {
    use rustls::crypto::aws_lc_rs::cipher_suite::TLS13_AES_256_GCM_SHA384;

    use super::*;

    #[test]
    fn records_are_those_of_aws_lc_and_no_changed_one_opens() {
        let [theirs, ours] = [TLS13_AES_256_GCM_SHA384, applied(TLS13_AES_256_GCM_SHA384)]
            .map(|suite| suite.tls13().expect("it is a suite of TLS 1.3").aead_alg);
        let (key, iv) = (|| AeadKey::from([7; 32]), || Iv::from([9; 12]));
        let (typ, version) = (ContentType::ApplicationData, ProtocolVersion::TLSv1_2);
        for (seq, length) in [(0, 0), (1, 1), (2, 255), (1 << 40, 16_384)] {
            let content: Vec<_> = (0..length).map(|at: u32| at as u8).collect();
            let [expected, sealed] = [theirs, ours].map(|cipher| {
                let plain = OutboundPlainMessage { typ, version, payload: content[..].into() };
                cipher.encrypter(key(), iv()).encrypt(plain, seq).map(|record| record.encode())
            });
            assert_eq!(sealed, expected);

            let open = |mut payload: Vec<u8>, seq| {
                let record = InboundOpaqueMessage::new(typ, version, &mut payload);
                ours.decrypter(key(), iv()).decrypt(record, seq).map(|plain| plain.payload.to_vec())
            };
            let payload = expected.expect("AWS-LC seals it").split_off(5);
            assert_eq!(open(payload.clone(), seq), Ok(content));
            let mut flipped = payload.clone();
            flipped[payload.len() / 2] ^= 1;
            for (payload, seq) in [(payload[..3].into(), seq), (flipped, seq), (payload, seq + 1)] {
                assert_eq!(open(payload, seq), Err(Error::DecryptError));
            }
        }
    }
}
