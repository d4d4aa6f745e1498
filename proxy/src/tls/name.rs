//! Spells a distinguished name as Java's `X500Principal.getName()` does, and so as Kafka's ACLs do.

use x509_parser::asn1_rs::{Tag, ToDer};
use x509_parser::x509::{AttributeTypeAndValue, X509Name};

/// RFC 2253 names these. Any other attribute is spelled by its OID, with its value in hexadecimal.
const KEYWORDS: [(&str, &str); 9] = [
    ("2.5.4.3", "CN"),
    ("2.5.4.6", "C"),
    ("2.5.4.7", "L"),
    ("2.5.4.8", "ST"),
    ("2.5.4.9", "STREET"),
    ("2.5.4.10", "O"),
    ("2.5.4.11", "OU"),
    ("0.9.2342.19200300.100.1.1", "UID"),
    ("0.9.2342.19200300.100.1.25", "DC"),
];

pub fn rfc2253(name: &X509Name) -> Option<String> {
    let mut parts = Vec::new();
    for part in name.iter() {
        parts.push(part.iter().map(attribute).collect::<Option<Vec<_>>>()?.join("+"));
    }
    parts.reverse();
    Some(parts.join(","))
}

fn attribute(attribute: &AttributeTypeAndValue) -> Option<String> {
    let (oid, value) = (attribute.attr_type().to_id_string(), attribute.attr_value());
    let keyword = KEYWORDS.iter().find(|(known, _)| *known == oid).map(|(_, keyword)| *keyword);
    let text = match value.tag() {
        Tag::Utf8String | Tag::PrintableString | Tag::Ia5String | Tag::GeneralString => {
            Some(String::from_utf8_lossy(value.data).into())
        }
        Tag::TeletexString => Some(value.data.iter().map(|&byte| char::from(byte)).collect()),
        Tag::BmpString => Some(String::from_utf16_lossy(
            &value
                .data
                .as_chunks()
                .0
                .iter()
                .map(|pair| u16::from_be_bytes(*pair))
                .collect::<Vec<_>>(),
        )),
        _ => None,
    };
    Some(match (keyword, text) {
        (Some(keyword), Some(text)) => format!("{keyword}={}", escape(&text)),
        _ => format!("{}=#{}", keyword.unwrap_or(&oid), hex::encode(value.to_der_vec().ok()?)),
    })
}

fn escape(text: &str) -> String {
    let is_blank = |c| matches!(c, ' ' | '\r');
    let core =
        text.len() - text.trim_start_matches(is_blank).len()..text.trim_end_matches(is_blank).len();
    let mut out = String::new();
    for (at, c) in text.char_indices() {
        match c {
            '\0' => out += "\\00",
            _ if ",=+<>#;\"\\".contains(c) || !core.contains(&at) => out.extend(['\\', c]),
            _ => out.push(c),
        }
    }
    out
}
