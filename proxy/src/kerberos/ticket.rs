//! Finds the ticket in a GSSAPI token (RFC 4121), and the client's name in the ticket (RFC 4120).
//!
//! Every element must have the tag and the place that the RFCs give it, with nothing left over. So
//! there is no token in which a broker finds one ticket and the proxy another.

/// The object identifier of Kerberos 5.
const KERBEROS: &[u8] = &[0x2a, 0x86, 0x48, 0x86, 0xf7, 0x12, 1, 2, 2];
/// The token id of KRB_AP_REQ.
const AP_REQ: &[u8] = &[1, 0];

const INTEGER: u8 = 0x02;
const OCTETS: u8 = 0x04;
const OID: u8 = 0x06;
const GENERAL_STRING: u8 = 0x1b;
const SEQUENCE: u8 = 0x30;
const APPLICATION: u8 = 0x60;
const FIELD: u8 = 0xa0;

/// A principal.
#[derive(Clone, Debug, PartialEq)]
pub struct Name {
    pub components: Vec<String>,
    pub realm: String,
}

pub struct Ticket<'a> {
    pub encryption_type: u16,
    pub sealed: &'a [u8],
}

impl<'a> Ticket<'a> {
    pub fn in_token(token: &'a [u8]) -> Option<Self> {
        let mut token = only(token, APPLICATION)?;
        next(&mut token, OID).filter(|mechanism| *mechanism == KERBEROS)?;
        let request = only(token.strip_prefix(AP_REQ)?, APPLICATION + 14)?;
        let [_version, _kind, _options, ticket, _authenticator] = fields(request)?;
        let [_version, _realm, _service, sealed] = fields(only(ticket?, APPLICATION + 1)?)?;
        let [encryption_type, _key_version, sealed] = fields(sealed?)?;
        let [encryption_type] = *only(encryption_type?, INTEGER)? else { return None };
        Some(Self { encryption_type: encryption_type.into(), sealed: only(sealed?, OCTETS)? })
    }
}

/// `plain` is a decrypted EncTicketPart.
pub fn client_of(plain: &[u8]) -> Option<Name> {
    let [_flags, _key, realm, name, ..] = fields::<11>(only(plain, APPLICATION + 3)?)?;
    let [_kind, list] = fields(name?)?;
    let (mut list, mut components) = (only(list?, SEQUENCE)?, Vec::new());
    let text = |bytes: &[u8]| String::from_utf8(bytes.into()).ok();
    while !list.is_empty() {
        components.push(text(next(&mut list, GENERAL_STRING)?)?);
    }
    Some(Name { components, realm: text(only(realm?, GENERAL_STRING)?)? })
}

/// The fields `[0]` to `[N - 1]` of a sequence.
fn fields<const N: usize>(bytes: &[u8]) -> Option<[Option<&[u8]>; N]> {
    let mut rest = only(bytes, SEQUENCE)?;
    let fields = std::array::from_fn(|number| next(&mut rest, FIELD + number as u8));
    rest.is_empty().then_some(fields)
}

fn only(mut bytes: &[u8], tag: u8) -> Option<&[u8]> {
    next(&mut bytes, tag).filter(|_| bytes.is_empty())
}

/// Takes the contents of the next DER element, if it has this tag.
fn next<'a>(bytes: &mut &'a [u8], tag: u8) -> Option<&'a [u8]> {
    let (&first, mut rest) = bytes.strip_prefix(&[tag])?.split_first()?;
    let length = match first {
        ..=0x7f => first.into(),
        // An indefinite length is not DER.
        0x80 => return None,
        0x81..=0x84 => {
            let digits = rest.split_off(..usize::from(first - 0x80))?;
            digits.iter().fold(0, |length, digit| length << 8 | usize::from(*digit))
        }
        _ => return None,
    };
    let contents = rest.split_off(..length)?;
    *bytes = rest;
    Some(contents)
}
