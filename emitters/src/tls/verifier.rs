//! Plugs [`TrustStore`] into rustls, and checks that a peer holds its certificate's private key.

use kwitness_config::TlsVersion;
use kwitness_config::material::{Certificates, Fault};
use openssl::x509::X509;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, PeerIncompatible,
    SignatureScheme,
};
use webpki::{EndEntityCert, RawPublicKeyEntity};

use super::revocation::Revoked;
use super::trust::{Role, TrustStore};

type Signed = Result<HandshakeSignatureValid, Error>;

#[derive(Debug)]
pub(super) struct ServerVerifier {
    pub trust: TrustStore,
    pub min_version: TlsVersion,
}

impl ServerCertVerifier for ServerVerifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.trust.verify(leaf, intermediates, Role::Server(name), now)?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Signed {
        if self.min_version == TlsVersion::Tls13 {
            return Err(PeerIncompatible::ServerTlsVersionIsDisabledByOurConfig.into());
        }
        verify_tls12(message, leaf, signature, &self.trust.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Signed {
        verify_tls13(message, leaf, signature, &self.trust.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.trust.algorithms.supported_schemes()
    }
}

/// Checks the certificates of a gateway's clients.
#[derive(Debug)]
pub struct ClientVerifier {
    trust: TrustStore,
    is_required: bool,
    revoked: Revoked,
}

impl ClientVerifier {
    /// Unless a certificate `is_required`, a client may also show none.
    pub fn new(mut cas: Certificates, is_required: bool, revoked: Revoked) -> Result<Self, Fault> {
        // A client need not show a CA that is trusted, so a revoked one must lose that trust.
        cas.der.retain(|ca| !revoked.may_contain(ca));
        Ok(Self { trust: TrustStore::new(Some(cas), "clientCa")?, is_required, revoked })
    }
}

impl ClientCertVerifier for ClientVerifier {
    fn client_auth_mandatory(&self) -> bool {
        self.is_required
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &self.trust.subjects
    }

    fn verify_client_cert(
        &self,
        leaf: &CertificateDer,
        intermediates: &[CertificateDer],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.trust.verify(leaf, intermediates, Role::Client, now)?;
        if intermediates.iter().chain([leaf]).any(|der| self.revoked.may_contain(der)) {
            return Err(CertificateError::Revoked.into());
        }
        Ok(ClientCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Signed {
        verify_tls12(message, leaf, signature, &self.trust.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Signed {
        verify_tls13(message, leaf, signature, &self.trust.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.trust.algorithms.supported_schemes()
    }
}

fn verify_tls12(
    message: &[u8],
    leaf: &CertificateDer,
    signature: &DigitallySignedStruct,
    algorithms: &WebPkiSupportedAlgorithms,
) -> Signed {
    if EndEntityCert::try_from(leaf).is_ok() {
        return crypto::verify_tls12_signature(message, leaf, signature, algorithms);
    }
    let key = public_key(leaf)?;
    let key = RawPublicKeyEntity::try_from(&key).map_err(|_| CertificateError::BadEncoding)?;
    // In TLS 1.2 a scheme does not fix the curve, so it stands for several algorithms.
    let is_valid = (algorithms.mapping.iter())
        .filter(|(scheme, _)| *scheme == signature.scheme)
        .flat_map(|(_, candidates)| *candidates)
        .any(|algorithm| key.verify_signature(*algorithm, message, signature.signature()).is_ok());
    is_valid.then(HandshakeSignatureValid::assertion).ok_or(CertificateError::BadSignature.into())
}

fn verify_tls13(
    message: &[u8],
    leaf: &CertificateDer,
    signature: &DigitallySignedStruct,
    algorithms: &WebPkiSupportedAlgorithms,
) -> Signed {
    if EndEntityCert::try_from(leaf).is_ok() {
        return crypto::verify_tls13_signature(message, leaf, signature, algorithms);
    }
    crypto::verify_tls13_signature_with_raw_key(message, &public_key(leaf)?, signature, algorithms)
}

/// The key of a certificate that webpki cannot parse, read by the library that validated it.
fn public_key(leaf: &CertificateDer) -> Result<SubjectPublicKeyInfoDer<'static>, CertificateError> {
    let key = X509::from_der(leaf).and_then(|leaf| leaf.public_key()?.public_key_to_der());
    key.map(Into::into).map_err(|_| CertificateError::BadEncoding)
}
