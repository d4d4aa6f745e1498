//! Checks a client's login: PLAIN and SCRAM against the users file, and OAUTHBEARER against the
//! issuer's keys.
//!
//! An unknown user and a wrong password get the same messages after the same work. Only the trail
//! tells them apart. Passwords are hashed on threads of their own, on at most half of the cores.

use std::net::IpAddr;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use base64::Engine;
use base64::prelude::BASE64_STANDARD as BASE64;
use kwitness_config::material::Fault;
use kwitness_config::{GatewaySasl, Mechanism};
use kwitness_events::Timestamp;
use kwitness_session::sasl::{Accepted, Refusal, TokenInspector, Verdict, bearer_token};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::scram::{self, Hash, Verifier};
use super::slowdown::{LONGEST_WAIT, Slowdown};
use super::users::Users;
use crate::oauth::{self, Tokens};
use crate::renewal::Renewable;

static HASHERS: LazyLock<Semaphore> = LazyLock::new(|| {
    Semaphore::new(std::thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(2)))
});

/// An address is slowed on every gateway, wherever it has failed.
static SLOWDOWN: LazyLock<Slowdown> = LazyLock::new(Slowdown::default);

/// The logins of one gateway.
pub struct Checker {
    pub users: Option<Arc<Renewable<Users>>>,
    tokens: Arc<Tokens>,
    session_lifetime: Option<Duration>,
}

/// What one connection remembers between the two messages of SCRAM.
#[derive(Default)]
pub struct Exchange(Option<Box<Challenged>>);

struct Challenged {
    user: String,
    verifier: Verifier,
    /// How the client's second message must start: with its first header, and the nonce.
    binding: String,
    nonces: [String; 2],
    transcript: String,
}

/// A refusal's reason for the trail, and what the client is told if that differs.
type Checked<T> = Result<T, (String, Option<&'static str>)>;

fn refuse<T>(reason: impl ToString) -> Checked<T> {
    Err((reason.to_string(), None))
}

impl Checker {
    pub fn new(config: &GatewaySasl, cluster: &str, tokens: Arc<Tokens>) -> Result<Self, Fault> {
        let users = config.users_file.as_ref().map(|file| {
            let read = |path: &_| Users::read(path).map_err(|error| error.to_string());
            Renewable::of_file(cluster, ("usersFile", "users"), &file.0, read)
        });
        let session_lifetime = config.session_lifetime.map(|lifetime| lifetime.0);
        Ok(Self { users: users.transpose()?, tokens, session_lifetime })
    }

    pub async fn check(
        &self,
        exchange: &mut Exchange,
        mechanism: Mechanism,
        token: &[u8],
        peer: IpAddr,
    ) -> Verdict {
        let checked = match (mechanism, str::from_utf8(token), exchange.0.take()) {
            (_, Err(_), _) => refuse("the message is not UTF-8"),
            (Mechanism::Plain, Ok(message), _) => self.plain(message, peer).await,
            (Mechanism::OAuthBearer, Ok(message), _) => self.bearer(message).await,
            (_, Ok(message), Some(challenged)) => {
                self.scram_proof(*challenged, message, peer).await
            }
            (_, Ok(message), None) => self.scram_challenge(Hash::of(mechanism), message, exchange),
        };
        checked.unwrap_or_else(|(reason, told)| Verdict::Refused {
            told: format!("Authentication failed: {}", told.unwrap_or(&reason)),
            reason: format!("the proxy refused the login: {reason}"),
        })
    }

    async fn plain(&self, message: &str, peer: IpAddr) -> Checked<Verdict> {
        let [acts_as, user, password] = message.split('\0').collect::<Vec<_>>()[..] else {
            return refuse("the PLAIN message is malformed");
        };
        check_authorization_id(acts_as, user)?;
        let _hasher = take_turn(peer, user).await?;
        let (verifier, password) = (self.users()?.verifier(user, None), password.to_owned());
        let hashed =
            tokio::task::spawn_blocking(move || verifier.accepts_password(password.as_bytes()));
        self.conclude(user, hashed.await.unwrap_or(false), peer, Vec::new())
    }

    fn scram_challenge(
        &self,
        hash: Hash,
        message: &str,
        exchange: &mut Exchange,
    ) -> Checked<Verdict> {
        let Some((acts_as, bare, user, nonce)) = split_first_message(message) else {
            return refuse("the first SCRAM message is malformed");
        };
        check_authorization_id(&scram::unescape(acts_as), &user)?;
        if bare.to_lowercase().contains(",tokenauth=true") {
            return refuse("this gateway does not take delegation tokens");
        }
        let verifier = self.users()?.verifier(&user, Some(hash));
        let both = format!("{nonce}{}", scram::nonce());
        let challenge =
            format!("r={both},s={},i={}", BASE64.encode(&verifier.salt), verifier.iterations);
        exchange.0 = Some(Box::new(Challenged {
            user,
            verifier,
            binding: format!("c={}", BASE64.encode(&message[..message.len() - bare.len()])),
            // librdkafka before 2.6.1 sends its own nonce once more, and Kafka accepts that.
            nonces: [format!("r={nonce}{both}"), format!("r={both}")],
            transcript: format!("{bare},{challenge},"),
        }));
        Ok(Verdict::Challenge(challenge.into()))
    }

    async fn scram_proof(
        &self,
        challenged: Challenged,
        message: &str,
        peer: IpAddr,
    ) -> Checked<Verdict> {
        let Challenged { user, verifier, binding, nonces, transcript } = challenged;
        let (unproven, proof) = message.rsplit_once(",p=").unwrap_or_default();
        let mut parts = unproven.split(',');
        if parts.next() != Some(&binding)
            || !parts.next().is_some_and(|nonce| nonces.iter().any(|own| own == nonce))
        {
            return refuse("the last SCRAM message does not answer the challenge");
        }
        let (transcript, _turn) = (transcript + unproven, take_turn(peer, &user).await?);
        let is_current = self.users()?.verifier(&user, Some(verifier.hash)).salt == verifier.salt;
        let is_proven = verifier.accepts_proof(proof, &transcript) && is_current;
        self.conclude(&user, is_proven, peer, verifier.signature(&transcript).into())
    }

    fn conclude(
        &self,
        user: &str,
        is_proven: bool,
        peer: IpAddr,
        reply: Vec<u8>,
    ) -> Checked<Verdict> {
        let is_known = self.users()?.contains(user);
        if is_known && is_proven {
            SLOWDOWN.note_success(peer, user);
            let lifetime = self.session_lifetime;
            return Ok(Verdict::Accepted(Accepted {
                user: user.into(),
                groups: Vec::new(),
                reply,
                lifetime,
            }));
        }
        SLOWDOWN.note_failure(peer, user, Instant::now());
        let reason = if is_known { "the password is wrong" } else { "the user is unknown" };
        Err((reason.into(), Some("invalid user name or password")))
    }

    async fn bearer(&self, message: &str) -> Checked<Verdict> {
        let (Some(token), Some(keys)) = (bearer_token(message.as_bytes()), &self.tokens.keys)
        else {
            return refuse(Refusal::NoToken);
        };
        let mut bearer = self.tokens.inspect(Some(token), Timestamp::now());
        if bearer.refusal == Some(Refusal::UnknownKey) {
            keys.clone().refresh().await;
            bearer = self.tokens.inspect(Some(token), Timestamp::now());
        }
        // Only a JWT has a name, and every JWT is verified.
        let user = match (bearer.refusal, bearer.name) {
            (Some(refusal), _) => return refuse(refusal),
            (None, None) => {
                return refuse("the token is not a JWT with one of oauth.principalClaims");
            }
            (None, Some(user)) => user,
        };
        let acts_as = message.split([',', '\x01']).nth(1).and_then(|part| part.strip_prefix("a="));
        check_authorization_id(&scram::unescape(acts_as.unwrap_or_default()), &user)?;
        let left = oauth::time_to_expiry(token, Timestamp::now());
        let lifetime = Some(self.session_lifetime.map_or(left, |limit| limit.min(left)));
        Ok(Verdict::Accepted(Accepted { user, groups: bearer.groups, reply: Vec::new(), lifetime }))
    }

    fn users(&self) -> Checked<Arc<Users>> {
        self.users
            .as_ref()
            .map_or_else(|| refuse("there is no users file"), |users| Ok(users.current()))
    }
}

/// Waits until a password of `user` from `peer` may be checked. The slowdown is asked with a permit
/// in hand, so that it knows the outcomes of the attempts that came just before.
async fn take_turn(peer: IpAddr, user: &str) -> Checked<Option<SemaphorePermit<'static>>> {
    let permit = HASHERS.acquire().await.ok();
    let wait = SLOWDOWN.wait(peer, user, Instant::now());
    if wait == Some(Duration::ZERO) {
        return Ok(permit);
    }
    drop(permit);
    tokio::time::sleep(wait.unwrap_or(LONGEST_WAIT)).await;
    match wait {
        Some(_) => Ok(HASHERS.acquire().await.ok()),
        None => refuse("too many logins from this address have failed; try again later"),
    }
}

fn check_authorization_id(acts_as: &str, user: &str) -> Checked<()> {
    match acts_as.is_empty() || acts_as == user {
        true => Ok(()),
        false => refuse("the authorization id differs from the user name"),
    }
}

/// Splits `n,[a=authzid],n=name,r=nonce[,key=value]...` into the authorization id, the message without
/// its header, the name and the nonce.
fn split_first_message(message: &str) -> Option<(&str, &str, String, &str)> {
    let (acts_as, bare) =
        message.strip_prefix("n,").or(message.strip_prefix("y,"))?.split_once(',')?;
    let acts_as = if acts_as.is_empty() { "" } else { acts_as.strip_prefix("a=")? };
    let mut parts = bare.split(',');
    let user = scram::unescape(parts.next()?.strip_prefix("n=")?);
    let nonce = parts.next()?.strip_prefix("r=").filter(|nonce| !nonce.is_empty())?;
    Some((acts_as, bare, user, nonce))
}
