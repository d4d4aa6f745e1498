//! Certificates and keys for tests, and a TLS client that is not the proxy's library.

use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::sync::LazyLock;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use openssl::asn1::Asn1Time;
use openssl::bn::{BigNum, MsbOption};
use openssl::ec::{EcGroup, EcKey};
use openssl::hash::MessageDigest;
use openssl::nid::Nid;
use openssl::pkey::{PKey, Private};
use openssl::rsa::Rsa;
use openssl::ssl::{SslAcceptor, SslConnector, SslMethod, SslRef, SslStream, SslVersion};
use openssl::x509::extension::{BasicConstraints, SubjectAlternativeName};
use openssl::x509::{X509, X509Extension, X509Name};
use serde_json::{Value, json};

use crate::raw::{Raw, socket};

#[derive(Clone)]
pub struct Identity {
    pub cert: X509,
    pub key: PKey<Private>,
}

/// The CA that the brokers trust, and that signed their certificate.
pub static CA: LazyLock<Identity> = LazyLock::new(|| Identity::ca("Test CA", None));

pub fn ec_key() -> PKey<Private> {
    EcKey::generate(&EcGroup::from_curve_name(Nid::X9_62_PRIME256V1).unwrap())
        .unwrap()
        .try_into()
        .unwrap()
}

pub fn rsa_key() -> PKey<Private> {
    Rsa::generate(2048).unwrap().try_into().unwrap()
}

pub fn now() -> i64 {
    std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64
}

impl Identity {
    pub fn ca(name: &str, parent: Option<&Self>) -> Self {
        Self::build(parent, ec_key(), &[("CN", name)], None, now() + 86_400)
    }

    pub fn server(&self) -> Self {
        self.issue(
            ec_key(),
            &[("CN", "server")],
            &["127.0.0.1", "localhost", "*.kafka.test"],
            now() + 3600,
        )
    }

    pub fn client(&self, name: &str) -> Self {
        self.issue(ec_key(), &[("CN", name)], &[], now() + 3600)
    }

    /// Each of `names` is an IP address, a URI or a DNS name.
    pub fn issue(
        &self,
        key: PKey<Private>,
        subject: &[(&str, &str)],
        names: &[&str],
        expiry: i64,
    ) -> Self {
        Self::build(Some(self), key, subject, Some(names), expiry)
    }

    fn build(
        issuer: Option<&Self>,
        key: PKey<Private>,
        subject: &[(&str, &str)],
        names: Option<&[&str]>,
        expiry: i64,
    ) -> Self {
        let (mut name, mut cert, mut serial) =
            (X509Name::builder().unwrap(), X509::builder().unwrap(), BigNum::new().unwrap());
        subject.iter().for_each(|(field, value)| name.append_entry_by_text(field, value).unwrap());
        let name = name.build();
        serial.rand(64, MsbOption::ONE, false).unwrap();
        cert.set_version(2).unwrap();
        cert.set_serial_number(&serial.to_asn1_integer().unwrap()).unwrap();
        cert.set_subject_name(&name).unwrap();
        cert.set_issuer_name(issuer.map_or(&name, |issuer| issuer.cert.subject_name())).unwrap();
        cert.set_pubkey(&key).unwrap();
        cert.set_not_before(&Asn1Time::from_unix(now() - 7200).unwrap()).unwrap();
        cert.set_not_after(&Asn1Time::from_unix(expiry).unwrap()).unwrap();
        let mut constraints = BasicConstraints::new();
        if names.is_none() {
            constraints.critical().ca();
        }
        cert.append_extension(constraints.build().unwrap()).unwrap();
        if let Some(names @ [_, ..]) = names {
            let mut alternative = SubjectAlternativeName::new();
            for name in names {
                match name.parse::<std::net::IpAddr>() {
                    Ok(_) => alternative.ip(name),
                    _ if name.contains("://") => alternative.uri(name),
                    _ => alternative.dns(name),
                };
            }
            cert.append_extension(alternative.build(&cert.x509v3_context(None, None)).unwrap())
                .unwrap();
        }
        cert.sign(issuer.map_or(&key, |issuer| &issuer.key), MessageDigest::sha256()).unwrap();
        Self { cert: cert.build(), key }
    }

    /// The same subject, key and dates under `issuer`, with exactly these extensions. Without any
    /// it is X.509 version 1, as `openssl x509 -req` long made it.
    pub fn reissued(
        &self,
        issuer: &Self,
        digest: MessageDigest,
        extensions: Vec<X509Extension>,
    ) -> Self {
        let mut cert = X509::builder().unwrap();
        cert.set_version(if extensions.is_empty() { 0 } else { 2 }).unwrap();
        cert.set_serial_number(self.cert.serial_number()).unwrap();
        cert.set_subject_name(self.cert.subject_name()).unwrap();
        cert.set_issuer_name(issuer.cert.subject_name()).unwrap();
        cert.set_pubkey(&self.key).unwrap();
        cert.set_not_before(self.cert.not_before()).unwrap();
        cert.set_not_after(self.cert.not_after()).unwrap();
        extensions.into_iter().for_each(|extension| cert.append_extension(extension).unwrap());
        cert.sign(&issuer.key, digest).unwrap();
        Self { cert: cert.build(), key: self.key.clone() }
    }

    pub fn cert_pem(&self) -> String {
        String::from_utf8(self.cert.to_pem().unwrap()).unwrap()
    }

    pub fn key_pem(&self) -> String {
        String::from_utf8(self.key.private_key_to_pem_pkcs8().unwrap()).unwrap()
    }

    /// Writes the key and the certificate to one file, and returns its path.
    pub fn write(&self, path: &Path) -> String {
        std::fs::write(path, self.key_pem() + &self.cert_pem()).unwrap();
        path.display().to_string()
    }
}

pub type Tls = Raw<SslStream<TcpStream>>;

/// Connects with OpenSSL, which checks the server's certificate against [`CA`] and `name`.
pub fn connect(address: &str, name: &str, identity: Option<&Identity>) -> Option<Tls> {
    handshake(socket(address), name, identity)
}

pub fn handshake(socket: TcpStream, name: &str, identity: Option<&Identity>) -> Option<Tls> {
    handshake_with(socket, name, identity, |_| {})
}

/// `adjust` can change the connection's settings before the handshake.
pub fn handshake_with(
    socket: TcpStream,
    name: &str,
    identity: Option<&Identity>,
    adjust: impl FnOnce(&mut SslRef),
) -> Option<Tls> {
    // Building one reads the system's certificates, which takes far longer than a handshake.
    static CONNECTOR: LazyLock<SslConnector> = LazyLock::new(|| {
        let mut connector = SslConnector::builder(SslMethod::tls_client()).unwrap();
        connector.cert_store_mut().add_cert(CA.cert.clone()).unwrap();
        connector.build()
    });
    let mut connection = CONNECTOR.configure().unwrap();
    adjust(&mut connection);
    if let Some(identity) = identity {
        connection.set_certificate(&identity.cert).unwrap();
        connection.set_private_key(&identity.key).unwrap();
    }
    connection.connect(name, socket).ok().map(Raw::over)
}

/// An OpenSSL server on loopback that speaks no TLS newer than `newest`, and gives each connection
/// to `serve`. It shows even an insecure certificate. Returns its port.
pub fn serve(
    identity: &Identity,
    newest: SslVersion,
    serve: impl Fn(SslStream<TcpStream>) + Send + Sync + 'static,
) -> u16 {
    let mut acceptor = SslAcceptor::mozilla_intermediate_v5(SslMethod::tls_server()).unwrap();
    acceptor.set_security_level(0);
    acceptor.set_max_proto_version(Some(newest)).unwrap();
    acceptor.set_certificate(&identity.cert).unwrap();
    acceptor.set_private_key(&identity.key).unwrap();
    let shared = std::sync::Arc::new((acceptor.build(), serve));
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    std::thread::spawn(move || {
        for socket in listener.incoming().flatten() {
            let shared = shared.clone();
            std::thread::spawn(move || shared.0.accept(socket).map(&shared.1).is_ok());
        }
    });
    port
}

/// The keys of an OAuth issuer. The brokers' short-lived listener trusts both.
pub static ISSUER: LazyLock<[PKey<Private>; 2]> = LazyLock::new(|| [rsa_key(), rsa_key()]);

pub fn jwks(key_ids: &[usize]) -> String {
    let jwk = |&id: &usize| {
        let rsa = ISSUER[id].rsa().unwrap();
        json!({"kty": "RSA", "alg": "RS256", "kid": id.to_string(), "n": BASE64.encode(rsa.n().to_vec()), "e": BASE64.encode(rsa.e().to_vec())})
    };
    json!({"keys": key_ids.iter().map(jwk).collect::<Vec<_>>()}).to_string()
}

/// A JWT, signed with one of the issuer's keys or not at all.
pub fn jwt(key_id: Option<usize>, claims: &Value) -> String {
    let header =
        key_id.map_or(json!({"alg": "none"}), |id| json!({"alg": "RS256", "kid": id.to_string()}));
    let text =
        format!("{}.{}", BASE64.encode(header.to_string()), BASE64.encode(claims.to_string()));
    let sign = |id: usize| {
        openssl::sign::Signer::new(MessageDigest::sha256(), &ISSUER[id])
            .unwrap()
            .sign_oneshot_to_vec(text.as_bytes())
            .unwrap()
    };
    format!("{text}.{}", BASE64.encode(key_id.map(sign).unwrap_or_default()))
}

/// The client's first OAUTHBEARER message.
pub fn bearer(token: &str) -> Vec<u8> {
    format!("n,,\x01auth=Bearer {token}\x01\x01").into()
}
