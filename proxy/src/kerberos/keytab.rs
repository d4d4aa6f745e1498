//! Keytab files, in the format 0x0502 that MIT Kerberos, Heimdal, Java and Active Directory write.

use bytes::Buf;

use super::cipher::Key;
use super::ticket::{Name, Ticket, client_of};

/// The AES keys of a keytab.
pub struct Keytab(Vec<(Name, Key)>);

impl Keytab {
    /// The error continues a sentence that starts with the file's name.
    pub fn parse(bytes: &[u8]) -> Result<Self, &'static str> {
        let mut rest = bytes.strip_prefix(&[5, 2]).ok_or("is not a keytab")?;
        let mut keys = Vec::new();
        while !rest.is_empty() {
            // A negative size marks a deleted entry, and zero the end.
            let size = rest.try_get_i32().map_err(|_| "is cut short")?;
            if size == 0 {
                break;
            }
            let bytes = rest.split_off(..size.unsigned_abs() as usize).ok_or("is cut short")?;
            if size > 0 {
                let (name, key) = entry(bytes).ok_or("has a damaged entry")?;
                keys.extend(key.map(|key| (name, key)));
            }
        }
        if keys.is_empty() { Err("holds no AES key") } else { Ok(Self(keys)) }
    }

    /// The client and the service of the ticket in the first token of a GSSAPI login.
    pub fn read_ticket(&self, token: &[u8]) -> Result<(Name, Name), &'static str> {
        let ticket = Ticket::in_token(token).ok_or("its first token holds no Kerberos ticket")?;
        // As on a broker, the key counts, and not the service's name or key version beside it.
        let keys = self.0.iter().filter(|(_, key)| key.encryption_type == ticket.encryption_type);
        let opened = keys
            .into_iter()
            .find_map(|(service, key)| Some((key.decrypt_ticket(ticket.sealed)?, service)));
        let (plain, service) =
            opened.ok_or("kerberos.keytab has no AES key that opens its ticket")?;
        Ok((client_of(&plain).ok_or("its ticket is malformed")?, service.clone()))
    }
}

/// The key is `None` if it is not for AES.
fn entry(mut bytes: &[u8]) -> Option<(Name, Option<Key>)> {
    let text = |bytes: &mut &[u8]| Some(String::from_utf8_lossy(counted(bytes)?).into_owned());
    let count = bytes.try_get_u16().ok()?;
    let realm = text(&mut bytes)?;
    let components = (0..count).map(|_| text(&mut bytes)).collect::<Option<_>>()?;
    // The name's type, a time, and the key's version.
    bytes.split_off(..9)?;
    let encryption_type = bytes.try_get_u16().ok()?;
    Some((Name { components, realm }, Key::new(encryption_type, counted(&mut bytes)?)))
}

fn counted<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = bytes.try_get_u16().ok()?;
    bytes.split_off(..usize::from(length))
}
