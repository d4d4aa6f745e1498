//! Whether a certificate is valid for a host, by the rules of Java's HTTPS endpoint identification.

use std::net::IpAddr;

use x509_parser::extensions::GeneralName;

/// The part of a certificate that names the host.
pub(super) enum Match {
    AlternativeName,
    CommonName(String),
}

/// Whether a client that verifies host names accepts this certificate, in DER, for `host`.
pub fn covers(certificate: &[u8], host: &str) -> bool {
    find(certificate, host).is_some()
}

/// The DNS names, wildcards included, that a certificate is valid for.
pub fn host_names(certificate: &[u8]) -> Vec<String> {
    let Ok((_, parsed)) = x509_parser::parse_x509_certificate(certificate) else {
        return Vec::new();
    };
    let extension = parsed.subject_alternative_name().ok().flatten();
    let listed = extension.iter().flat_map(|names| &names.value.general_names).filter_map(dns_name);
    let common_name =
        parsed.subject().iter_common_name().last().and_then(|name| name.as_str().ok());
    listed.chain(common_name).filter(|name| covers(certificate, name)).map(Into::into).collect()
}

fn dns_name<'a>(name: &GeneralName<'a>) -> Option<&'a str> {
    if let GeneralName::DNSName(name) = name { Some(*name) } else { None }
}

/// An IP address must be among the subject alternative names. So must a DNS name, unless the
/// certificate lists no DNS name at all: then its most specific CN counts.
pub(super) fn find(certificate: &[u8], host: &str) -> Option<Match> {
    let (_, certificate) = x509_parser::parse_x509_certificate(certificate).ok()?;
    let extension = certificate.subject_alternative_name().ok()?;
    let names = extension.as_ref().map_or(&[][..], |names| &names.value.general_names);
    if let Ok(address) = host.parse() {
        let octets = match address {
            IpAddr::V4(address) => address.octets().to_vec(),
            IpAddr::V6(address) => address.octets().to_vec(),
        };
        return names.contains(&GeneralName::IPAddress(&octets)).then_some(Match::AlternativeName);
    }
    let mut dns_names = names.iter().filter_map(dns_name).peekable();
    if dns_names.peek().is_some() {
        return dns_names.any(|pattern| matches(pattern, host)).then_some(Match::AlternativeName);
    }
    let common_name = certificate.subject().iter_common_name().last()?.as_str().ok()?;
    matches(common_name, host).then(|| Match::CommonName(common_name.into()))
}

/// A `*` stands for all or part of the first label, and never for a dot.
fn matches(pattern: &str, host: &str) -> bool {
    let [pattern, host] =
        [pattern, host].map(|name| name.trim_end_matches('.').to_ascii_lowercase());
    let Some((before, after)) = pattern.split_once('*') else { return pattern == host };
    let wild = host.strip_prefix(before).and_then(|rest| rest.strip_suffix(after));
    !before.contains('.') && after.contains('.') && wild.is_some_and(|wild| !wild.contains('.'))
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_wildcard_stands_for_the_first_label_only() {
        for (pattern, host, is_match) in [
            ("Kafka.Example.com", "kafka.example.com.", true),
            ("*.example.com", "b1.example.com", true),
            ("b*.example.com", "b1.example.com", true),
            ("b*.example.com", "a1.example.com", false),
            ("*.example.com", "a.b.example.com", false),
            ("*.example.com", "example.com", false),
            ("kafka.*.com", "kafka.example.com", false),
            ("*", "localhost", false),
        ] {
            assert_eq!(super::matches(pattern, host), is_match, "{pattern} and {host}");
        }
    }
}
