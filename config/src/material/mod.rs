//! Reads the certificates and private keys that a configuration names, from PEM, DER or PKCS#12.
//!
//! OpenSSL does the parsing, because librdkafka links it anyway. Client and broker connections use
//! rustls.

pub mod signing;

use std::path::Path;
use std::sync::OnceLock;

use openssl::asn1::Asn1Time;
use openssl::pkcs12::{ParsedPkcs12_2, Pkcs12};
use openssl::pkey::{PKey, Private};
use openssl::provider::Provider;
use openssl::x509::{X509, X509Crl};

use crate::{ClientTls, FilePath, GatewayTls, IssuedCertificates, Secret};

/// A problem with a certificate or key file, and the configuration key that names the file.
#[derive(Debug)]
pub struct Fault {
    pub key: &'static str,
    pub cause: String,
}

impl std::fmt::Display for Fault {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}: {}", self.key, self.cause)
    }
}

impl std::error::Error for Fault {}

/// Certificates in DER.
pub struct Certificates {
    pub der: Vec<Vec<u8>>,
    /// The expiry in seconds since 1970. For a chain it is that of the certificate that expires
    /// first, and for a set of CAs that of the one that expires last.
    pub expiry: i64,
}

pub struct Identity {
    /// The certificate chain, starting with the leaf.
    pub chain: Certificates,
    pub pkcs8: Vec<u8>,
}

impl Certificates {
    pub fn pem(&self) -> String {
        self.der.iter().map(|der| pem("CERTIFICATE", der)).collect()
    }
}

impl Identity {
    pub fn key_pem(&self) -> String {
        pem("PRIVATE KEY", &self.pkcs8)
    }
}

fn pem(label: &str, der: &[u8]) -> String {
    format!(
        "-----BEGIN {label}-----\n{}\n-----END {label}-----\n",
        openssl::base64::encode_block(der)
    )
}

impl ClientTls {
    pub fn identity(&self) -> Result<Option<Identity>, Fault> {
        identity(&self.cert, &self.key, &self.keystore, &self.password)
    }

    /// The trusted CAs. `None` means that the system's CAs are used.
    pub fn cas(&self) -> Result<Option<Certificates>, Fault> {
        self.ca.as_ref().map(|path| cas("ca", &path.0, &self.ca_password)).transpose()
    }

    pub fn files(&self) -> Vec<&Path> {
        paths([&self.ca, &self.cert, &self.key, &self.keystore])
    }
}

impl GatewayTls {
    pub fn identity(&self) -> Result<Identity, Fault> {
        let missing = || Fault {
            key: "cert",
            cause: "a TLS gateway needs `cert` and `key`, or `keystore`".into(),
        };
        identity(&self.cert, &self.key, &self.keystore, &self.password)?.ok_or_else(missing)
    }

    pub fn client_cas(&self) -> Result<Certificates, Fault> {
        let missing = || Fault {
            key: "clientAuth",
            cause: "client certificates need a `clientCa` to be checked against".into(),
        };
        cas("clientCa", &self.client_ca.as_ref().ok_or_else(missing)?.0, &self.client_ca_password)
    }

    pub fn files(&self) -> Vec<&Path> {
        let mut files = paths([&self.client_ca, &self.cert, &self.key, &self.keystore]);
        files.extend(self.crl.iter().map(|path| path.0.as_path()));
        files
    }

    /// The revocation lists in DER.
    pub fn revocation_lists(&self) -> Result<Vec<Vec<u8>>, Fault> {
        let lists = self.crl.iter().map(|path| File::read("crl", &path.0)?.revocation_lists());
        Ok(lists.collect::<Result<Vec<_>, _>>()?.concat())
    }
}

impl IssuedCertificates {
    /// The CA's certificate chain and its key.
    pub fn authority(&self) -> Result<Identity, Fault> {
        let cert = File::read("caCert", &self.ca_cert.0)?;
        let key = self.ca_key.as_ref().map(|key| File::read("caKey", &key.0)).transpose()?;
        pair(&cert, key.as_ref().unwrap_or(&cert), &self.password)
    }
}

fn paths(all: [&Option<FilePath>; 4]) -> Vec<&Path> {
    all.into_iter().flatten().map(|path| path.0.as_path()).collect()
}

fn identity(
    cert: &Option<FilePath>,
    key: &Option<FilePath>,
    keystore: &Option<FilePath>,
    password: &Option<Secret>,
) -> Result<Option<Identity>, Fault> {
    let (cert_file, key_file) = match (cert, key, keystore) {
        (None, None, None) => return Ok(None),
        (None, None, Some(store)) => (File::read("keystore", &store.0)?, None),
        (Some(cert), key, None) => (
            File::read("cert", &cert.0)?,
            key.as_ref().map(|key| File::read("key", &key.0)).transpose()?,
        ),
        (None, Some(_), None) => {
            return Err(Fault {
                key: "key",
                cause: "`key` is set, so `cert` must be set too".into(),
            });
        }
        _ => {
            return Err(Fault {
                key: "keystore",
                cause: "give either `keystore`, or `cert` and `key`".into(),
            });
        }
    };
    pair(&cert_file, key_file.as_ref().unwrap_or(&cert_file), password).map(Some)
}

fn pair(cert_file: &File, key_file: &File, password: &Option<Secret>) -> Result<Identity, Fault> {
    let (mut chain, key) = (cert_file.certificates(password)?, key_file.private_key(password)?);
    let leaf =
        chain.iter().position(|cert| cert.public_key().is_ok_and(|public| public.public_eq(&key)));
    let mismatch = || {
        key_file.fault(&format!("does not match the certificate in {}", cert_file.path.display()))
    };
    chain[..=leaf.ok_or_else(mismatch)?].rotate_right(1);
    Ok(Identity {
        pkcs8: key
            .private_key_to_pkcs8()
            .map_err(|_| key_file.fault("holds a key of an unsupported type"))?,
        chain: cert_file.encode(&chain, i64::min)?,
    })
}

fn cas(key: &'static str, path: &Path, password: &Option<Secret>) -> Result<Certificates, Fault> {
    let file = File::read(key, path)?;
    file.encode(&file.certificates(password)?, i64::max)
}

struct File<'a> {
    key: &'static str,
    path: &'a Path,
    bytes: Vec<u8>,
    /// The PEM blocks, without the byte-order mark, encoding or indentation they were saved with.
    pem: Option<String>,
}

impl<'a> File<'a> {
    fn read(key: &'static str, path: &'a Path) -> Result<Self, Fault> {
        let bytes = std::fs::read(path).map_err(|error| Fault {
            key,
            cause: format!("cannot read {}: {error}", path.display()),
        })?;
        let text = crate::document::decode_text(&bytes)
            .unwrap_or_else(|_| String::from_utf8_lossy(&bytes).into());
        let pem = text
            .contains("-----BEGIN ")
            .then(|| text.lines().map(|line| format!("{}\n", line.trim())).collect());
        let file = Self { key, path, bytes, pem };
        if file.bytes.starts_with(&[0xfe, 0xed, 0xfe, 0xed]) || file.bytes.starts_with(&[0xce; 4]) {
            let (old, new) = (path.display(), path.with_extension("p12"));
            return Err(file.fault(&format!(
                "is a Java keystore; convert it: keytool -importkeystore -srckeystore {old} -destkeystore {} -deststoretype PKCS12",
                new.display()
            )));
        }
        Ok(file)
    }

    fn fault(&self, what: &str) -> Fault {
        Fault { key: self.key, cause: format!("{} {what}", self.path.display()) }
    }

    fn locked(&self, password: &Option<Secret>) -> Fault {
        self.fault(if password.is_some() {
            "cannot be opened with the password given"
        } else {
            "is encrypted, and no password is given"
        })
    }

    fn pkcs12(&self, password: &Option<Secret>) -> Result<Option<ParsedPkcs12_2>, Fault> {
        // Stores from Java 8 and OpenSSL 1 are encrypted with RC2, which only this provider has.
        static LEGACY: OnceLock<Option<Provider>> = OnceLock::new();
        let Ok(store) = Pkcs12::from_der(&self.bytes) else { return Ok(None) };
        let open = || store.parse2(phrase(password));
        let opened = open().or_else(|_| {
            LEGACY.get_or_init(|| Provider::try_load(None, "legacy", true).ok());
            open()
        });
        opened.map(Some).map_err(|_| self.locked(password))
    }

    fn certificates(&self, password: &Option<Secret>) -> Result<Vec<X509>, Fault> {
        let found = match (&self.pem, self.pkcs12(password)?) {
            (_, Some(store)) => {
                store.cert.into_iter().chain(store.ca.into_iter().flatten()).collect()
            }
            (Some(pem), _) => X509::stack_from_pem(pem.as_bytes())
                .map_err(|_| self.fault("holds a damaged certificate"))?,
            _ => X509::from_der(&self.bytes).into_iter().collect(),
        };
        Some(found)
            .filter(|found| !found.is_empty())
            .ok_or_else(|| self.fault("holds no certificate"))
    }

    fn revocation_lists(&self) -> Result<Vec<Vec<u8>>, Fault> {
        const START: &str = "-----BEGIN X509 CRL-----";
        let parsed: Result<Vec<_>, _> = match &self.pem {
            Some(pem) => (pem.match_indices(START))
                .map(|(at, _)| {
                    X509Crl::from_pem(
                        pem[at..]
                            .split_inclusive("-----END X509 CRL-----")
                            .next()
                            .unwrap_or_default()
                            .as_bytes(),
                    )?
                    .to_der()
                })
                .collect(),
            None => {
                X509Crl::from_der(&self.bytes).and_then(|list| list.to_der()).map(|der| vec![der])
            }
        };
        parsed
            .ok()
            .filter(|lists| !lists.is_empty())
            .ok_or_else(|| self.fault("holds no revocation list, or a damaged one"))
    }

    fn private_key(&self, password: &Option<Secret>) -> Result<PKey<Private>, Fault> {
        // Always pass a passphrase, even an empty one. Otherwise OpenSSL would prompt on the
        // terminal.
        let phrase = phrase(password).as_bytes();
        let found = match (&self.pem, self.pkcs12(password)?) {
            (_, Some(store)) => store.pkey,
            (Some(pem), _) => match PKey::private_key_from_pem_passphrase(pem.as_bytes(), phrase) {
                Err(_) if pem.contains("ENCRYPTED") => return Err(self.locked(password)),
                outcome => outcome.ok(),
            },
            _ => PKey::private_key_from_der(&self.bytes)
                .or_else(|_| PKey::private_key_from_pkcs8_passphrase(&self.bytes, phrase))
                .ok(),
        };
        found.ok_or_else(|| self.fault("holds no private key"))
    }

    fn encode(
        &self,
        certificates: &[X509],
        pick: fn(i64, i64) -> i64,
    ) -> Result<Certificates, Fault> {
        let encode = |cert: &X509| {
            let since_1970 = Asn1Time::from_unix(0)?.diff(cert.not_after())?;
            Ok((cert.to_der()?, i64::from(since_1970.days) * 86_400 + i64::from(since_1970.secs)))
        };
        let encoded: Result<(Vec<_>, Vec<_>), openssl::error::ErrorStack> =
            certificates.iter().map(encode).collect();
        let (der, expiries) = encoded.map_err(|_| self.fault("holds a damaged certificate"))?;
        Ok(Certificates { der, expiry: expiries.into_iter().reduce(pick).unwrap_or_default() })
    }
}

/// OpenSSL takes a C string, which ends at the first NUL.
fn phrase(password: &Option<Secret>) -> &str {
    password.as_ref().and_then(|password| password.0.split('\0').next()).unwrap_or_default()
}
