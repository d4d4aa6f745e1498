//! The `clientIdentity` and `kerberos` sections.

use super::declare::sections;
use crate::{FilePath, Glob, Interval, LocalNameRules, MappingRules, Secret};

sections! {
    pub struct ClientIdentity {
        /// Present a short-lived certificate in the client's name.
        pub certificate: Option<IssuedCertificates>,
        /// Log in with the credentials that a file has for the client's principal.
        pub credentials: Option<CredentialsFile>,
        /// Connect for every client with the proxy's own login and certificate, if it has them.
        /// This needs an enforced `authorization`.
        pub shared: Option<SharedIdentity>,
    }

    pub struct IssuedCertificates {
        /// The certificate of a CA that the brokers trust, followed by any intermediate CAs.
        pub ca_cert: FilePath,
        /// The CA's private key. Default: the one in the `caCert` file.
        pub ca_key: Option<FilePath>,
        /// The password of that key.
        pub password: Option<Secret>,
        /// How long an issued certificate is valid. Default: 1h.
        #[serde(default = "IssuedCertificates::default_lifetime")]
        pub lifetime: Interval,
        /// Patterns for the subjects or principals that no client gets a certificate for, such as
        /// those of brokers and super users.
        #[serde(default)]
        pub never_issue: Vec<Glob>,
        /// The brokers' `ssl.principal.mapping.rules`, from which `brokerPrincipal` follows.
        #[serde(default)]
        pub principal_mapping_rules: MappingRules,
    }

    pub struct CredentialsFile {
        /// A YAML file that maps each principal to a login with the keys of `target.sasl`.
        pub file: FilePath,
    }

    pub struct SharedIdentity {}

    pub struct Kerberos {
        /// The keytab of the brokers' service principals.
        pub keytab: FilePath,
        /// The brokers' `sasl.kerberos.principal.to.local.rules`. Default: `DEFAULT`.
        #[serde(default)]
        pub principal_to_local_rules: LocalNameRules,
        /// The brokers' `default_realm`. Default: the realm of the service principal.
        pub default_realm: Option<String>,
    }
}

impl IssuedCertificates {
    fn default_lifetime() -> Interval {
        Interval::seconds(3600)
    }
}
