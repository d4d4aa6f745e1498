use super::fields;

fields! {
    pub struct TlsSuccess {
        /// `TLSv1.2` or `TLSv1.3`.
        pub protocol: String,
        /// The cipher suite.
        pub cipher: String,
        /// The server name that the client asked for.
        pub server_name: Option<String>,
        /// The certificate that the client proved to hold.
        pub certificate: Option<Certificate>,
    }

    pub struct Certificate {
        /// The subject as Kafka spells it, before mapping rules.
        pub subject: String,
        /// The issuer, spelled the same way.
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
        /// The client's certificate, when it was valid but gave no principal.
        pub certificate: Option<Certificate>,
    }
}
