//! Decides whether a peer's certificate chain is trusted.
//!
//! webpki, the validator of rustls, is asked first, and it accepts nearly every chain. It follows
//! the rules of the public web, though, and refuses certificates that are common in Kafka clusters
//! and that Java accepts: X.509 version 1, a CA certificate used as a peer's own, a peer's own
//! certificate listed as trusted, and a host name in the CN alone. A chain that webpki refuses
//! therefore goes to OpenSSL's validator, whose verdict is final and gives the reason.
//!
//! Both validators check every signature, the validity period and the extended key usage, and both
//! refuse SHA-1, MD5 and RSA keys below 2048 bits. A trusted certificate that says it is not a CA
//! vouches for itself only.

use std::sync::OnceLock;

use kwitness_config::material::{Certificates, Fault};
use openssl::error::ErrorStack;
use openssl::stack::Stack;
use openssl::x509::store::{X509Store, X509StoreBuilder};
use openssl::x509::verify::{X509VerifyFlags, X509VerifyParam};
use openssl::x509::{X509, X509PurposeId, X509StoreContext, X509StoreContextRef};
use rustls::crypto::WebPkiSupportedAlgorithms;
use rustls::pki_types::{CertificateDer, ServerName, TrustAnchor, UnixTime};
use rustls::{CertificateError, DistinguishedName, RootCertStore};
use webpki::{EndEntityCert, KeyUsage};
use x509_parser::parse_x509_certificate;
use x509_parser::public_key::PublicKey;

use super::explain::flaw;
use super::host_name::{self, Match};
use super::provider::provider;

/// OpenSSL's security level for 112 bits: no SHA-1 or MD5 signature, and no RSA key below 2048 bits.
const SECURITY_LEVEL: i32 = 2;
/// Java's default limit. It bounds the work that a peer can cause before it is authenticated.
const MAX_CHAIN_LENGTH: usize = 10;

/// The side of the connection that presents the certificate.
#[derive(Clone, Copy)]
pub(super) enum Role<'a> {
    Client,
    Server(&'a ServerName<'a>),
}

pub(super) struct TrustStore {
    trusted: Vec<CertificateDer<'static>>,
    /// Those of `trusted` that may issue certificates.
    anchors: Vec<TrustAnchor<'static>>,
    /// `trusted` as OpenSSL holds them. Parsing the system's CAs is slow, and seldom needed.
    parsed: OnceLock<Vec<X509>>,
    pub subjects: Vec<DistinguishedName>,
    pub algorithms: WebPkiSupportedAlgorithms,
}

impl std::fmt::Debug for TrustStore {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} trusted certificates", self.trusted.len())
    }
}

impl TrustStore {
    /// `None` stands for the system's CAs. `key` is the configuration key that errors name.
    pub fn new(cas: Option<Certificates>, key: &'static str) -> Result<Self, Fault> {
        let trusted: Vec<CertificateDer> = match cas {
            Some(cas) => cas.der.into_iter().map(Into::into).collect(),
            None => rustls_native_certs::load_native_certs().certs,
        };
        let (mut all, mut issuers) = (RootCertStore::empty(), RootCertStore::empty());
        all.add_parsable_certificates(trusted.iter().cloned());
        issuers.add_parsable_certificates(trusted.iter().filter(|der| may_issue(der)).cloned());
        if all.is_empty() {
            return Err(Fault { key, cause: "no usable CA certificate was found".into() });
        }
        Ok(Self {
            trusted,
            anchors: issuers.roots,
            parsed: OnceLock::new(),
            subjects: all.subjects(),
            algorithms: provider().signature_verification_algorithms,
        })
    }

    pub fn verify(
        &self,
        leaf: &CertificateDer,
        intermediates: &[CertificateDer],
        role: Role,
        now: UnixTime,
    ) -> Result<(), CertificateError> {
        // webpki would find a short key only later, and call it a wrong signature.
        if !has_short_rsa_key(leaf) && self.ask_webpki(leaf, intermediates, role, now).is_ok() {
            return Ok(());
        }
        if intermediates.len() >= MAX_CHAIN_LENGTH {
            return Err(flaw(format!("has a chain of more than {MAX_CHAIN_LENGTH} certificates")));
        }
        let verdict = self.ask_openssl(leaf, intermediates, role, now);
        let chain = verdict.map_err(|_| CertificateError::BadEncoding)??;
        let Role::Server(name) = role else { return Ok(()) };
        match host_name::find(leaf, &name.to_str()) {
            // OpenSSL applies name constraints to a CN only if the CN looks like a full host name.
            Some(Match::CommonName(name))
                if (name.contains('*') || !name.contains('.'))
                    && chain.iter().any(|der| has_name_constraints(der)) =>
            {
                Err(flaw(
                    "names its host only in a CN that its CA's name constraints cannot be checked against",
                ))
            }
            Some(_) => Ok(()),
            None => Err(CertificateError::NotValidForNameContext {
                expected: name.to_owned(),
                presented: Vec::new(),
            }),
        }
    }

    fn ask_webpki(
        &self,
        leaf: &CertificateDer,
        intermediates: &[CertificateDer],
        role: Role,
        now: UnixTime,
    ) -> Result<(), webpki::Error> {
        let leaf = EndEntityCert::try_from(leaf)?;
        let usage = match role {
            Role::Client => KeyUsage::client_auth(),
            Role::Server(name) => {
                leaf.verify_is_valid_for_subject_name(name)?;
                KeyUsage::server_auth()
            }
        };
        let Self { algorithms, anchors, .. } = self;
        leaf.verify_for_usage(algorithms.all, anchors, intermediates, now, usage, None, None)?;
        Ok(())
    }

    /// Returns the verified chain in DER. The outer error means that a certificate does not parse.
    fn ask_openssl(
        &self,
        leaf: &CertificateDer,
        intermediates: &[CertificateDer],
        role: Role,
        now: UnixTime,
    ) -> Result<Result<Vec<Vec<u8>>, CertificateError>, ErrorStack> {
        let is_listed = self.trusted.iter().any(|trusted| trusted[..] == leaf[..]);
        let (leaf, mut untrusted) = (X509::from_der(leaf)?, Stack::new()?);
        // As in Java, a certificate that is itself listed needs no issuer, and serves either role.
        let store = if is_listed {
            openssl_store(std::slice::from_ref(&leaf), None, now)?
        } else {
            for intermediate in intermediates {
                untrusted.push(X509::from_der(intermediate)?)?;
            }
            let parse = || self.trusted.iter().filter_map(|der| X509::from_der(der).ok()).collect();
            let purpose = match role {
                Role::Client => X509PurposeId::SSL_CLIENT,
                Role::Server(_) => X509PurposeId::SSL_SERVER,
            };
            openssl_store(self.parsed.get_or_init(parse), Some(purpose), now)?
        };
        X509StoreContext::new()?.init(&store, &leaf, &untrusted, |context| {
            if !context.verify_cert()? {
                return Ok(Err(reason(context, role)));
            }
            let chain = context.chain().into_iter().flatten();
            chain.map(|certificate| certificate.to_der()).collect::<Result<_, _>>().map(Ok)
        })
    }
}

fn openssl_store(
    trusted: &[X509],
    purpose: Option<X509PurposeId>,
    now: UnixTime,
) -> Result<X509Store, ErrorStack> {
    let (mut store, mut rules) = (X509StoreBuilder::new()?, X509VerifyParam::new()?);
    // A chain may end at any trusted certificate, not only at a self-signed one.
    rules.set_flags(X509VerifyFlags::PARTIAL_CHAIN)?;
    rules.set_auth_level(SECURITY_LEVEL);
    rules.set_time(now.as_secs() as _);
    if let Some(purpose) = purpose {
        rules.set_purpose(purpose)?;
    }
    store.set_param(&rules)?;
    trusted.iter().try_for_each(|certificate| store.add_cert(certificate.clone()))?;
    Ok(store.build())
}

/// Version 1 roots have no basic constraints, so only an explicit `CA:FALSE` rules a certificate out.
fn may_issue(der: &[u8]) -> bool {
    !parse_x509_certificate(der).is_ok_and(|(_, certificate)| {
        matches!(certificate.basic_constraints(), Ok(Some(constraints)) if !constraints.value.ca)
    })
}

fn has_short_rsa_key(der: &[u8]) -> bool {
    parse_x509_certificate(der).is_ok_and(|(_, certificate)| {
        matches!(certificate.public_key().parsed(), Ok(PublicKey::RSA(key)) if key.key_size() < 2048)
    })
}

fn has_name_constraints(der: &[u8]) -> bool {
    !parse_x509_certificate(der)
        .is_ok_and(|(_, certificate)| matches!(certificate.name_constraints(), Ok(None)))
}

/// The `X509_V_ERR_` codes of OpenSSL 3, which the `openssl` crate does not name.
mod code {
    pub const NO_ISSUER: i32 = 2;
    pub const BAD_SIGNATURE: i32 = 7;
    pub const NOT_YET_VALID: i32 = 9;
    pub const EXPIRED: i32 = 10;
    pub const SELF_SIGNED: i32 = 18;
    pub const UNKNOWN_ROOT: i32 = 19;
    pub const NO_LOCAL_ISSUER: i32 = 20;
    pub const UNVERIFIABLE_LEAF: i32 = 21;
    pub const WRONG_PURPOSE: i32 = 26;
    pub const ISSUER_MAY_NOT_SIGN: i32 = 32;
    pub const CRITICAL_EXTENSION: i32 = 34;
    pub const NAME_NOT_PERMITTED: i32 = 47;
    pub const NAME_EXCLUDED: i32 = 48;
    pub const SMALL_KEY: i32 = 66;
    pub const SMALL_ISSUER_KEY: i32 = 67;
    pub const WEAK_DIGEST: i32 = 68;
    pub const ISSUER_IS_NO_CA: i32 = 79;
}

fn reason(context: &X509StoreContextRef, role: Role) -> CertificateError {
    use code::*;
    let is_leaf = context.error_depth() == 0;
    match context.error().as_raw() {
        NO_ISSUER | UNKNOWN_ROOT | NO_LOCAL_ISSUER | UNVERIFIABLE_LEAF => {
            CertificateError::UnknownIssuer
        }
        BAD_SIGNATURE => CertificateError::BadSignature,
        EXPIRED if is_leaf => CertificateError::Expired,
        NOT_YET_VALID if is_leaf => CertificateError::NotValidYet,
        EXPIRED => flaw("is from a CA whose certificate has expired"),
        NOT_YET_VALID => flaw("is from a CA whose certificate is not valid yet"),
        SELF_SIGNED => flaw("is self-signed, and is not among the trusted certificates"),
        WRONG_PURPOSE => flaw(match role {
            Role::Client => "has a key usage that does not allow client authentication",
            Role::Server(_) => "has a key usage that does not allow server authentication",
        }),
        ISSUER_IS_NO_CA | ISSUER_MAY_NOT_SIGN => {
            flaw("is signed by a certificate that is not a CA")
        }
        CRITICAL_EXTENSION => flaw("has a critical extension that is not supported"),
        NAME_NOT_PERMITTED | NAME_EXCLUDED => flaw("has a name that its CA may not certify"),
        SMALL_KEY => flaw("is insecure: its key is too short; RSA needs at least 2048 bits"),
        SMALL_ISSUER_KEY => {
            flaw("is insecure: its CA's key is too short; RSA needs at least 2048 bits")
        }
        WEAK_DIGEST => {
            flaw("is insecure: its chain is signed with SHA-1 or MD5; issue it again with SHA-256")
        }
        _ => flaw(format!("is not acceptable: {}", context.error().error_string())),
    }
}
