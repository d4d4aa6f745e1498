//! The facts of a client's certificate, and the principal that it stands for.

use std::net::IpAddr;

use kwitness_config::{GatewayTls, PrincipalSource};
use kwitness_events::Certificate;
use x509_parser::extensions::GeneralName;

use super::name::rfc2253;

pub fn describe(der: &[u8]) -> Option<Certificate> {
    let (_, certificate) = x509_parser::parse_x509_certificate(der).ok()?;
    let alternative_names = certificate.subject_alternative_name().ok()?;
    Some(Certificate {
        subject: rfc2253(certificate.subject())?,
        issuer: rfc2253(certificate.issuer())?,
        serial: hex::encode(certificate.serial.to_bytes_be()),
        fingerprint: hex::encode(aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, der)),
        sans: alternative_names
            .iter()
            .flat_map(|names| &names.value.general_names)
            .filter_map(alternative_name)
            .collect(),
    })
}

pub fn subject(der: &[u8]) -> Option<String> {
    rfc2253(x509_parser::parse_x509_certificate(der).ok()?.1.subject())
}

fn alternative_name(name: &GeneralName) -> Option<String> {
    Some(match *name {
        GeneralName::DNSName(name) => format!("DNS:{name}"),
        GeneralName::URI(uri) => format!("URI:{uri}"),
        GeneralName::RFC822Name(mailbox) => format!("email:{mailbox}"),
        GeneralName::IPAddress(bytes) => {
            let v4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
            format!("IP:{}", v4.or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()?)
        }
        _ => return None,
    })
}

/// An error is the reason to refuse the client.
pub fn principal(certificate: &Certificate, config: &GatewayTls) -> Result<String, &'static str> {
    let of_type = |label| certificate.sans.iter().filter_map(move |name| name.strip_prefix(label));
    let name = match config.principal_from {
        PrincipalSource::Subject => &certificate.subject,
        PrincipalSource::Dns => {
            of_type("DNS:").next().ok_or("the client's certificate has no DNS name")?
        }
        PrincipalSource::Spiffe => {
            match of_type("URI:").filter(|uri| uri.starts_with("spiffe://")).collect::<Vec<_>>()[..]
            {
                [only] => only,
                _ => return Err("the client's certificate does not have exactly one SPIFFE id"),
            }
        }
    };
    let mapped = config.principal_mapping_rules.apply(name);
    Ok(format!(
        "User:{}",
        mapped.ok_or("no principal mapping rule matches the client's certificate")?
    ))
}
