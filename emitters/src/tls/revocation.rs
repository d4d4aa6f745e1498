//! The certificates that revocation lists name.
//!
//! A list comes from the operator's own file and can only refuse, so its signature is not checked,
//! and it stays in force past its `nextUpdate`.

use std::collections::HashSet;

use kwitness_config::material::Fault;
use x509_parser::num_bigint::BigUint;
use x509_parser::{parse_x509_certificate, parse_x509_crl};

/// Issuers and serial numbers.
#[derive(Debug, Default)]
pub struct Revoked(HashSet<(String, BigUint)>);

impl Revoked {
    /// Each of `lists` is in DER.
    pub fn new(lists: &[Vec<u8>]) -> Result<Self, Fault> {
        let mut all = HashSet::new();
        for der in lists {
            let (_, list) = parse_x509_crl(der).map_err(|error| Fault {
                key: "crl",
                cause: format!("a revocation list cannot be read: {error}"),
            })?;
            let issuer = list.issuer().to_string();
            all.extend(
                list.iter_revoked_certificates()
                    .map(|entry| (issuer.clone(), entry.serial().clone())),
            );
        }
        Ok(Self(all))
    }

    /// A certificate that cannot be read might be on a list.
    pub(super) fn may_contain(&self, der: &[u8]) -> bool {
        !self.0.is_empty()
            && parse_x509_certificate(der).map_or(true, |(_, certificate)| {
                self.0.contains(&(certificate.issuer().to_string(), certificate.serial.clone()))
            })
    }
}
