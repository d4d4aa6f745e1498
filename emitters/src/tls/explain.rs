//! Turns TLS errors into sentences that an operator can act on.

use std::io;
use std::sync::Arc;

use rustls::{AlertDescription, CertificateError, Error, OtherError, PeerIncompatible};

/// What is wrong with a certificate, worded to follow "the certificate".
struct Flaw(String);

impl std::fmt::Display for Flaw {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

/// rustls prints a custom certificate error with `Debug`.
impl std::fmt::Debug for Flaw {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "it {}", self.0)
    }
}

impl std::error::Error for Flaw {}

pub(super) fn flaw(predicate: impl Into<String>) -> CertificateError {
    CertificateError::Other(OtherError(Arc::new(Flaw(predicate.into()))))
}

/// The sentence for a TLS error anywhere among the causes of `error`, or `None` if there is none.
/// `peer` names the other side, such as `broker` or `collector`.
pub fn explain(error: &(dyn std::error::Error + 'static), peer: &str) -> Option<String> {
    if let Some(error) = error.downcast_ref() {
        return Some(sentence(error, peer));
    }
    // `io::Error` and `ureq::Error` skip the wrapped error in their `source`, so unwrap them by
    // hand.
    let cause: &(dyn std::error::Error + 'static) =
        match (error.downcast_ref::<io::Error>(), error.downcast_ref()) {
            (Some(error), _) => error.get_ref()?,
            (_, Some(ureq::Error::Io(error))) => error,
            _ => error.source()?,
        };
    explain(cause, peer)
}

/// Why a handshake with `peer` failed, also when the cause lies below TLS.
pub fn explain_handshake(error: &io::Error, peer: &str) -> String {
    use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
    explain(error, peer).unwrap_or_else(|| match error.kind() {
        UnexpectedEof | ConnectionReset | BrokenPipe => {
            format!("the {peer} closed the connection during the TLS handshake")
        }
        _ => format!("the TLS handshake with the {peer} failed: {error}"),
    })
}

fn sentence(error: &Error, peer: &str) -> String {
    match error {
        Error::InvalidCertificate(flaw) => {
            format!("the {peer}'s certificate {}", certificate(flaw))
        }
        Error::NoCertificatesPresented => format!("the {peer} sent no certificate"),
        Error::AlertReceived(description) => {
            format!("the {peer} refused the TLS handshake: {}", alert(*description))
        }
        Error::PeerIncompatible(why) => format!("the {peer} {}", incompatibility(why)),
        Error::InvalidMessage(_) | Error::PeerSentOversizedRecord => {
            format!("the {peer} sent bytes that are not valid TLS")
        }
        Error::InappropriateMessage { .. } | Error::InappropriateHandshakeMessage { .. } => {
            format!("the {peer} sent a TLS message out of order")
        }
        Error::PeerMisbehaved(how) => format!("the {peer} broke the TLS protocol: {}", words(how)),
        Error::DecryptError => format!("the {peer} sent a TLS record that cannot be decrypted"),
        other => format!("TLS with the {peer} failed: {other}"),
    }
}

fn certificate(flaw: &CertificateError) -> String {
    use CertificateError::*;
    match flaw {
        UnknownIssuer => "is from a CA that is not trusted".into(),
        Expired | ExpiredContext { .. } => "has expired".into(),
        Revoked => "is revoked, or is from a CA that is revoked".into(),
        NotValidYet | NotValidYetContext { .. } => "is not valid yet".into(),
        NotValidForNameContext { expected, .. } => {
            format!("does not have {} among its subject alternative names", expected.to_str())
        }
        BadEncoding => "is damaged, or is not an X.509 certificate".into(),
        BadSignature => {
            "has a wrong signature: another CA of the same name issued it, or its sender lacks its key"
                .into()
        }
        UnsupportedSignatureAlgorithmContext { .. }
        | UnsupportedSignatureAlgorithmForPublicKeyContext { .. } => {
            "has a key that is not RSA, ECDSA on P-256, P-384 or P-521, or Ed25519".into()
        }
        Other(OtherError(other)) => match other.downcast_ref::<Flaw>() {
            Some(flaw) => flaw.to_string(),
            None => format!("is not acceptable: {}", words(other)),
        },
        other => format!("is not acceptable: {}", words(other)),
    }
}

fn alert(description: AlertDescription) -> String {
    use AlertDescription::*;
    match description {
        BadCertificate | CertificateUnknown | UnsupportedCertificate => {
            "it does not accept the proxy's certificate"
        }
        UnknownCA => "it does not trust the CA of the proxy's certificate",
        CertificateExpired => "the proxy's certificate has expired or is not valid yet",
        CertificateRevoked => "the proxy's certificate is revoked",
        CertificateRequired | NoCertificate => "it requires a client certificate",
        ProtocolVersion => "it speaks no version of TLS that tls.minVersion allows",
        HandshakeFailure | InsufficientSecurity => {
            "it shares no cipher suite or key type with the proxy, or misses a certificate"
        }
        DecryptError => "it could not verify a signature of the proxy or its certificate",
        UnrecognisedName => "it does not serve the host name that the proxy asked for",
        Unknown(code) => return format!("it sent alert {code}"),
        other => return format!("it sent the alert \"{}\"", words(&other)),
    }
    .into()
}

fn incompatibility(why: &PeerIncompatible) -> String {
    use PeerIncompatible::*;
    match why {
        ServerDoesNotSupportTls12Or13 | Tls12NotOffered | SignatureAlgorithmsExtensionRequired => {
            "speaks only versions of TLS before 1.2, which are insecure"
        }
        ServerTlsVersionIsDisabledByOurConfig
        | SupportedVersionsExtensionRequired
        | Tls12NotOfferedOrEnabled => "speaks no version of TLS that tls.minVersion allows",
        NoCipherSuitesInCommon => {
            "offers no cipher suite with ECDHE and AES-GCM or ChaCha20 that fits the proxy's key"
        }
        NoKxGroupsInCommon => "offers no key exchange group that the proxy supports",
        NoSignatureSchemesInCommon | NoCertificateRequestSignatureSchemesInCommon => {
            "supports no signature algorithm that fits the proxy's key"
        }
        other => return format!("lacks a feature of TLS that the proxy needs: {}", words(other)),
    }
    .into()
}

/// Spells the name of an enum variant as words: `BadRecordMac` becomes `bad record mac`.
fn words(variant: &dyn std::fmt::Debug) -> String {
    let mut words = String::new();
    for letter in format!("{variant:?}").chars().take_while(char::is_ascii_alphanumeric) {
        if letter.is_ascii_uppercase() && !words.is_empty() {
            words.push(' ');
        }
        words.push(letter.to_ascii_lowercase());
    }
    words
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_alert_is_shown_as_an_identifier() {
        for code in 0..=u8::MAX {
            let error = io::Error::other(Error::AlertReceived(code.into()));
            let sentence = explain(&ureq::Error::Io(error), "collector").unwrap();
            let reason =
                sentence.strip_prefix("the collector refused the TLS handshake: ").unwrap();
            let has_identifier = (reason.replace("tls.minVersion", "").as_bytes().windows(2))
                .any(|pair| pair[0].is_ascii_lowercase() && pair[1].is_ascii_uppercase());
            assert!(!has_identifier && !reason.contains('('), "{sentence}");
        }
    }
}
