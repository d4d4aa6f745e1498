//! The events for TLS handshakes with clients.

use super::resource::no_resource;
use crate::declare::fields;

fields! {
    pub struct TlsSuccess {
        /// `TLSv1.2` or `TLSv1.3`.
        pub protocol: String,
        /// The cipher suite.
        pub cipher: String,
        /// The server name that the client asked for.
        pub server_name: Option<String>,
        /// The client certificate that was verified.
        pub certificate: Option<Certificate>,
    }

    pub struct Certificate {
        /// The subject's distinguished name in the form that Kafka uses, before any principal
        /// mapping rules.
        pub subject: String,
        /// The issuer's distinguished name, in the same form.
        pub issuer: String,
        /// The serial number in hexadecimal.
        pub serial: String,
        /// SHA-256 of the certificate, in hexadecimal.
        pub fingerprint: String,
        /// The subject alternative names, each after `DNS:`, `URI:`, `IP:` or `email:`.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        pub sans: Vec<String>,
    }

    pub struct TlsFailure {
        /// Why the handshake failed.
        pub reason: String,
        /// The server name that the client asked for.
        pub server_name: Option<String>,
        /// The client's certificate, if it was valid but no principal could be derived from it.
        pub certificate: Option<Certificate>,
    }
}

no_resource!(TlsSuccess, TlsFailure);
