//! What each mechanism's messages show: the name claimed, and when the exchange is complete.

use super::aws;

/// The broker's answer to a token.
pub struct Reply<'a> {
    pub code: i16,
    pub bytes: &'a [u8],
    pub lifetime_ms: i64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mechanism {
    Plain,
    Scram,
    OAuth,
    Gssapi,
    AwsIam,
    Opaque,
}

/// Who the client's first message says it is.
#[derive(Debug, Default)]
pub struct Claim {
    pub name: Option<String>,
    pub kind: NameKind,
    pub groups: Vec<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum NameKind {
    #[default]
    User,
    DelegationToken,
    AwsAccessKey,
}

impl Claim {
    pub fn of_aws_key(id: Option<String>) -> Self {
        Self { name: id, kind: NameKind::AwsAccessKey, groups: Vec::new() }
    }
}

pub enum Step {
    More,
    Complete,
    /// OAUTHBEARER refuses a token with code 0 and a body, and then waits for another message.
    Rejected,
}

impl Mechanism {
    pub fn named(name: &str) -> Self {
        match name {
            "PLAIN" => Self::Plain,
            "SCRAM-SHA-256" | "SCRAM-SHA-512" => Self::Scram,
            "OAUTHBEARER" => Self::OAuth,
            "GSSAPI" => Self::Gssapi,
            "AWS_MSK_IAM" => Self::AwsIam,
            _ => Self::Opaque,
        }
    }

    /// A message that does not parse claims nothing: any part of it might be the password.
    pub fn claim(self, message: &[u8]) -> Claim {
        let message = String::from_utf8_lossy(message);
        let claim = match self {
            Self::Plain => plain(&message),
            Self::Scram => scram(&message),
            Self::AwsIam => Some(Claim::of_aws_key(aws::key_in_json(&message))),
            Self::OAuth | Self::Gssapi | Self::Opaque => None,
        };
        claim.unwrap_or_default()
    }

    /// What it means that the broker answered the `number`th token with code 0.
    pub fn step(self, number: usize, reply: &Reply) -> Step {
        let is_complete = match self {
            Self::Plain | Self::AwsIam => true,
            Self::Scram => number == 2 && reply.bytes.starts_with(b"v="),
            Self::OAuth if !reply.bytes.is_empty() => return Step::Rejected,
            Self::OAuth => true,
            // Kerberos has something to say in every answer but the last.
            Self::Gssapi => number > 1 && reply.bytes.is_empty(),
            Self::Opaque => reply.lifetime_ms > 0,
        };
        if is_complete { Step::Complete } else { Step::More }
    }
}

/// `authzid NUL user NUL password`
fn plain(message: &str) -> Option<Claim> {
    let mut parts = message.split('\0');
    match [parts.next(), parts.next(), parts.next(), parts.next()] {
        [_, Some(user), Some(_), None] if !user.is_empty() => {
            Some(Claim { name: Some(user.into()), ..Claim::default() })
        }
        _ => None,
    }
}

/// `n,[a=authzid],[m=x,]n=name,r=nonce[,key=value]...`
fn scram(message: &str) -> Option<Claim> {
    let mut parts = message.strip_prefix("n,")?.split(',').skip(1).peekable();
    parts.next_if(|part| part.starts_with("m="));
    let name = parts.next()?.strip_prefix("n=")?.replace("=2C", ",").replace("=3D", "=");
    parts.next()?.strip_prefix("r=")?;
    let token_flag = parts.filter_map(|part| part.strip_prefix("tokenauth=")).last();
    Some(Claim {
        name: Some(name),
        kind: match token_flag.is_some_and(|flag| flag.eq_ignore_ascii_case("true")) {
            true => NameKind::DelegationToken,
            false => NameKind::User,
        },
        groups: Vec::new(),
    })
}

/// `n,[a=authzid],` then `key=value` pairs, each after a 0x01. Of two `auth` keys the last counts.
pub fn bearer_token(message: &[u8]) -> Option<&str> {
    let pairs = str::from_utf8(message).ok()?.split('\x01').skip(1);
    let (scheme, token) =
        pairs.filter_map(|pair| pair.strip_prefix("auth=")).last()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim_start_matches(' '))
}
