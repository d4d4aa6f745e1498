//! The `tls` sections of gateways and of outgoing connections.

use super::declare::{choices, sections};
use crate::{FilePath, MappingRules, Secret};

sections! {
    #[derive(Default)]
    #[serde(default)]
    pub struct ClientTls {
        /// The CAs to trust: PEM, DER or PKCS#12. Default: the system's.
        pub ca: Option<FilePath>,
        /// The password of a PKCS#12 `ca`.
        pub ca_password: Option<Secret>,
        /// The proxy's own certificate chain, for a server that asks for one.
        pub cert: Option<FilePath>,
        /// Its private key. Default: the one in the `cert` file.
        pub key: Option<FilePath>,
        /// A PKCS#12 store, in place of `cert` and `key`.
        pub keystore: Option<FilePath>,
        /// The password of the key or the keystore.
        pub password: Option<Secret>,
        /// The oldest version of TLS that is accepted. Default: `TLSv1.2`.
        pub min_version: TlsVersion,
    }

    #[derive(Default)]
    #[serde(default)]
    pub struct GatewayTls {
        /// The certificate chain that clients see.
        pub cert: Option<FilePath>,
        /// Its private key. Default: the one in the `cert` file.
        pub key: Option<FilePath>,
        /// A PKCS#12 store, in place of `cert` and `key`.
        pub keystore: Option<FilePath>,
        /// The password of the key or the keystore.
        pub password: Option<Secret>,
        /// The oldest version of TLS that is accepted. Default: `TLSv1.2`.
        pub min_version: TlsVersion,
        /// The CAs of client certificates: PEM, DER or PKCS#12.
        pub client_ca: Option<FilePath>,
        /// The password of a PKCS#12 `clientCa`.
        pub client_ca_password: Option<Secret>,
        /// Certificate revocation lists, in PEM or DER. A client whose certificate or CA is on one
        /// is refused.
        pub crl: Vec<FilePath>,
        /// Whether clients must present a certificate. Default: `required` if `clientCa` is set,
        /// and otherwise `off`.
        pub client_auth: Option<ClientAuth>,
        /// The part of a client's certificate that becomes its principal. Default: `subject`.
        pub principal_from: PrincipalSource,
        /// Rules that map that name to the principal, in the syntax of Kafka's
        /// `ssl.principal.mapping.rules`.
        pub principal_mapping_rules: MappingRules,
    }

    #[derive(Default)]
    #[serde(default)]
    pub struct HttpTls {
        /// The certificate chain that clients see.
        pub cert: Option<FilePath>,
        /// Its private key. Default: the one in the `cert` file.
        pub key: Option<FilePath>,
        /// A PKCS#12 store, in place of `cert` and `key`.
        pub keystore: Option<FilePath>,
        /// The password of the key or the keystore.
        pub password: Option<Secret>,
        /// The oldest version of TLS that is accepted. Default: `TLSv1.2`.
        pub min_version: TlsVersion,
    }
}

impl From<HttpTls> for GatewayTls {
    fn from(HttpTls { cert, key, keystore, password, min_version }: HttpTls) -> Self {
        Self { cert, key, keystore, password, min_version, ..Self::default() }
    }
}

choices! {
    #[derive(Default)]
    pub enum TlsVersion {
        #[default]
        #[serde(rename = "TLSv1.2")]
        Tls12,
        #[serde(rename = "TLSv1.3")]
        Tls13,
    }

    pub enum ClientAuth {
        Required,
        #[serde(alias = "requested")]
        Optional,
        #[serde(alias = "none")]
        Off,
    }

    #[derive(Default)]
    pub enum PrincipalSource {
        /// The subject's distinguished name, in the form that Kafka uses.
        #[default]
        Subject,
        /// The one `spiffe://` URI among the alternative names.
        Spiffe,
        /// The first DNS name among the subject alternative names.
        Dns,
    }
}

impl GatewayTls {
    pub fn client_auth(&self) -> ClientAuth {
        self.client_auth.unwrap_or(if self.client_ca.is_some() {
            ClientAuth::Required
        } else {
            ClientAuth::Off
        })
    }
}
