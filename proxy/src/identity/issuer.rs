//! Issues short-lived client certificates, with which the proxy connects in a client's name.
//!
//! All of them are for one key, which is made when the CA is loaded and never leaves memory. They
//! can only authenticate a client: none is valid for a server, or as a CA.

use std::sync::Arc;
use std::time::{Duration, Instant};

use indexmap::IndexMap;
use kwitness_config::IssuedCertificates;
use kwitness_config::material::{Certificates, Fault, Identity};
use kwitness_emitters::outbound;
use kwitness_events::Timestamp;
use openssl::asn1::{Asn1Time, Asn1Type};
use openssl::bn::{BigNum, MsbOption};
use openssl::ec::{EcGroup, EcKey};
use openssl::error::ErrorStack;
use openssl::hash::MessageDigest;
use openssl::nid::Nid;
use openssl::pkey::{Id, PKey, Private};
use openssl::x509::extension::{BasicConstraints, ExtendedKeyUsage, KeyUsage};
use openssl::x509::{X509, X509Name};
use parking_lot::Mutex;
use rustls::client::{ResolvesClientCert, Resumption};
use rustls::sign::CertifiedKey;
use rustls::{ClientConfig, SignatureScheme};
use x509_parser::prelude::FromDer;

use super::badge::{ANONYMOUS, Badge};
use crate::renewal::{Loaded, Renewable};
use crate::tls;

/// Past this, a new certificate displaces the one that was issued first.
const MAX_CACHED: usize = 10_000;
/// Allows for a broker whose clock is behind.
const BACKDATED_SECONDS: i64 = 300;
/// The common name for the proxy's own requests, if `target.tls` has no certificate.
const OWN_NAME: &str = "kwitness";

pub struct Issuer {
    pub authority: Arc<Renewable<Authority>>,
    config: IssuedCertificates,
    target_tls: Arc<Renewable<ClientConfig>>,
    own_subject: String,
}

pub struct Authority {
    certificate: X509,
    subject: String,
    key: PKey<Private>,
    chain: Certificates,
    client_key: PKey<Private>,
    /// By the subject in DER.
    issued: Mutex<IndexMap<Vec<u8>, Issued>>,
}

struct Issued {
    config: Arc<ClientConfig>,
    /// The `target.tls` that it was built on.
    base: Arc<ClientConfig>,
    stale_at: Instant,
}

pub enum Subject<'a> {
    /// That of this certificate in DER, byte for byte.
    Of(&'a [u8]),
    /// `CN=` and this name.
    Named(&'a str),
}

impl Issuer {
    pub fn new(
        config: &IssuedCertificates,
        cluster: &str,
        target_tls: Arc<Renewable<ClientConfig>>,
        own_subject: Option<String>,
    ) -> Result<Self, Fault> {
        let files = [Some(&config.ca_cert), config.ca_key.as_ref()];
        let (files, settings) =
            (files.into_iter().flatten().map(|file| file.0.clone()).collect(), config.clone());
        let authority =
            Renewable::new(cluster, ("clientIdentity".into(), "certificates"), files, move || {
                let config = Authority::new(settings.authority()?)
                    .map_err(|cause| Fault { key: "caCert", cause })?;
                Ok(Loaded { ca_expiry: Some(config.chain.expiry), identity_expiry: None, config })
            })?;
        let own_subject = own_subject.unwrap_or(format!("CN={OWN_NAME}"));
        Ok(Self { authority, config: config.clone(), target_tls, own_subject })
    }

    /// An error is the reason to refuse the client.
    pub fn badge(&self, subject: Subject) -> Result<Badge, String> {
        let (der, authority) = (subject.to_der()?, self.authority.current());
        let name = spelled(&der)
            .filter(|name| !name.is_empty())
            .ok_or("the client's subject is empty, or cannot be read")?;
        let rules = &self.config.principal_mapping_rules;
        let mapped = rules.apply(&name).ok_or(
            "none of clientIdentity.certificate.principalMappingRules matches the client's subject",
        )?;
        let principal = format!("User:{mapped}");
        let is_reserved = |reserved: &&String| {
            reserved.eq_ignore_ascii_case(&name) || rules.apply(reserved).as_ref() == Some(&mapped)
        };
        let spellings = [&name, &mapped, &principal, &format!("User:{name}")];
        if [&self.own_subject, &authority.subject].iter().any(is_reserved) || principal == ANONYMOUS
        {
            return Err(
                "no certificate is issued in the name of the proxy, its CA or ANONYMOUS".into()
            );
        } else if self
            .config
            .never_issue
            .iter()
            .any(|glob| spellings.iter().any(|name| glob.matches(name)))
        {
            return Err("clientIdentity.certificate.neverIssue has the client's name".into());
        }
        let tls = Some(self.tls_for(&authority, der)?);
        Ok(Badge { tls, subject: Some(name), login: None, principal: Some(principal) })
    }

    pub fn own(&self) -> Result<Arc<ClientConfig>, String> {
        self.tls_for(&self.authority.current(), Subject::Named(OWN_NAME).to_der()?)
    }

    /// For a client that has proved nothing. It must not get the proxy's own certificate either.
    pub fn without_certificate(&self) -> Badge {
        let mut config = ClientConfig::clone(&self.target_tls.current());
        (config.client_auth_cert_resolver, config.resumption) =
            (Arc::new(NoCertificate), Resumption::disabled());
        Badge { tls: Some(Arc::new(config)), ..Badge::default() }
    }

    fn tls_for(
        &self,
        authority: &Authority,
        subject: Vec<u8>,
    ) -> Result<Arc<ClientConfig>, String> {
        let (base, now, lifetime) =
            (self.target_tls.current(), Instant::now(), self.config.lifetime.0);
        let is_current =
            |issued: &&Issued| now < issued.stale_at && Arc::ptr_eq(&issued.base, &base);
        if let Some(issued) = authority.issued.lock().get(&subject).filter(is_current) {
            return Ok(issued.config.clone());
        }
        let identity = authority
            .issue(&subject, lifetime)
            .map_err(|error| format!("cannot issue a certificate: {error}"))?;
        let mut config = ClientConfig::clone(&base);
        config.client_auth_cert_resolver =
            outbound::signer(identity).map_err(|fault| fault.cause)?;
        // A resumed TLS session keeps the identity that it began with, so none may be shared.
        config.resumption = Resumption::in_memory_sessions(64);
        let (config, mut issued) = (Arc::new(config), authority.issued.lock());
        issued.shift_remove(&subject);
        if issued.len() >= MAX_CACHED {
            issued.shift_remove_index(0);
        }
        issued
            .insert(subject, Issued { config: config.clone(), base, stale_at: now + lifetime / 2 });
        Ok(config)
    }
}

impl Authority {
    fn new(Identity { chain, pkcs8 }: Identity) -> Result<Self, String> {
        let der = chain.der.first().ok_or("it holds no certificate")?;
        let (_, parsed) =
            x509_parser::parse_x509_certificate(der).map_err(|error| error.to_string())?;
        if !parsed.is_ca() {
            return Err("the certificate is not a CA's: it lacks basicConstraints CA:TRUE".into());
        } else if chain.expiry < Timestamp::now().millis() / 1000 {
            return Err("the CA's certificate has expired".into());
        }
        let subject = tls::rfc2253(parsed.subject()).unwrap_or_default();
        let keys = || {
            let group = EcGroup::from_curve_name(Nid::X9_62_PRIME256V1)?;
            let client_key = EcKey::generate(&group)?.try_into()?;
            Ok::<_, ErrorStack>((
                X509::from_der(der)?,
                PKey::private_key_from_pkcs8(&pkcs8)?,
                client_key,
            ))
        };
        let (certificate, key, client_key) = keys().map_err(|error| error.to_string())?;
        Ok(Self { certificate, subject, key, chain, client_key, issued: Mutex::default() })
    }

    fn issue(&self, subject: &[u8], lifetime: Duration) -> Result<Identity, ErrorStack> {
        let now = Timestamp::now().millis() / 1000;
        let expiry = now + lifetime.as_secs() as i64 + 1;
        let (mut builder, mut serial) = (X509::builder()?, BigNum::new()?);
        serial.rand(127, MsbOption::ONE, false)?;
        builder.set_version(2)?;
        builder.set_serial_number(&*serial.to_asn1_integer()?)?;
        builder.set_subject_name(&*X509Name::from_der(subject)?)?;
        builder.set_issuer_name(self.certificate.subject_name())?;
        builder.set_pubkey(&self.client_key)?;
        builder.set_not_before(&*Asn1Time::from_unix(now - BACKDATED_SECONDS)?)?;
        builder.set_not_after(&*Asn1Time::from_unix(expiry)?)?;
        builder.append_extension(BasicConstraints::new().critical().build()?)?;
        builder.append_extension(KeyUsage::new().critical().digital_signature().build()?)?;
        builder.append_extension(ExtendedKeyUsage::new().client_auth().build()?)?;
        let hashes_itself = matches!(self.key.id(), Id::ED25519 | Id::ED448);
        builder.sign(
            &self.key,
            if hashes_itself { MessageDigest::null() } else { MessageDigest::sha256() },
        )?;
        let der =
            [builder.build().to_der()?].into_iter().chain(self.chain.der.iter().cloned()).collect();
        Ok(Identity {
            chain: Certificates { der, expiry },
            pkcs8: self.client_key.private_key_to_pkcs8()?,
        })
    }
}

impl Subject<'_> {
    fn to_der(&self) -> Result<Vec<u8>, String> {
        let named = |name| {
            let mut builder = X509Name::builder()?;
            // With an explicit type, OpenSSL does not limit a common name to 64 characters.
            builder.append_entry_by_nid_with_type(Nid::COMMONNAME, name, Asn1Type::UTF8STRING)?;
            builder.build().to_der()
        };
        let der = match self {
            Self::Of(der) => x509_parser::parse_x509_certificate(der)
                .ok()
                .map(|(_, one)| one.subject().as_raw().into()),
            Self::Named(name) => named(name).ok(),
        };
        der.ok_or("the client's name cannot be put in a certificate".into())
    }
}

fn spelled(der: &[u8]) -> Option<String> {
    tls::rfc2253(&x509_parser::x509::X509Name::from_der(der).ok()?.1)
}

#[derive(Debug)]
struct NoCertificate;

impl ResolvesClientCert for NoCertificate {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        None
    }

    fn has_certs(&self) -> bool {
        false
    }
}
