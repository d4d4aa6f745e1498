//! Logs in to a broker with PLAIN, SCRAM or OAUTHBEARER. A re-authentication is the same exchange.

use std::sync::Arc;
use std::time::{Duration, Instant};

use base64::Engine;
use base64::prelude::BASE64_STANDARD as BASE64;
use kwitness_config::Mechanism;
use kwitness_config::material::Fault;
use kwitness_emitters::outbound::TokenEndpoint;
use kwitness_protocol::{Draft, Field, Value, code, key};
use kwitness_session::InternalRequest;
use tokio::sync::Mutex;
use tokio::task::spawn_blocking;

use super::scram::{self, Hash, Keys};
use crate::wire::{self, Answer, Stream};

const MAX_ANSWER: usize = 1 << 20;
/// A broker refuses a re-authentication that starts within a second of the one before.
const MIN_RENEWAL: Duration = Duration::from_millis(1050);
/// After a failure, the token endpoint is left alone for this long.
const TOKEN_RETRY: Duration = Duration::from_secs(1);

/// A login, with what is worth keeping between its uses.
pub struct Login {
    config: kwitness_config::Login,
    endpoint: Option<Arc<TokenEndpoint>>,
    /// The latest token or failure, and when to fetch again.
    token: Mutex<Option<(Result<String, String>, Instant)>>,
    keys: Mutex<Option<Keys>>,
}

/// A login that a broker has accepted.
pub struct Granted {
    /// When to log in again, well before the broker's deadline. `None` if there is no deadline.
    pub renew_at: Option<Instant>,
    pub token: Option<String>,
}

impl Login {
    pub fn new(config: &kwitness_config::Login) -> Result<Self, Fault> {
        let endpoint = config.token_url.as_ref().map(|url| {
            let secret = config.client_secret.as_ref().map_or("", |secret| &secret.0);
            let client = (config.client_id.as_deref().unwrap_or_default(), secret);
            TokenEndpoint::new(url, client, config.scope.as_deref(), &config.tls)
                .map_err(|fault| Fault { key: "tls", cause: fault.to_string() })
        });
        Ok(Self {
            config: config.clone(),
            endpoint: endpoint.transpose()?.map(Arc::new),
            token: Mutex::default(),
            keys: Mutex::default(),
        })
    }

    /// What the brokers call this login, unless only its token says so.
    pub fn principal(&self) -> Option<String> {
        let by_name = || Some(format!("User:{}", self.config.username.as_ref()?));
        self.config.principal.clone().or_else(by_name)
    }

    /// The error holds no secret, and none of the broker's text, which could echo one.
    pub async fn log_in(&self, stream: &mut Stream, patience: Duration) -> Result<Granted, String> {
        let token = match &self.endpoint {
            Some(endpoint) => Some(self.token(endpoint).await?),
            None => None,
        };
        let began = Instant::now();
        let exchange = tokio::time::timeout(patience, self.exchange(stream, token.as_deref()));
        let outcome =
            exchange.await.unwrap_or_else(|_| Err(format!("no answer within {patience:?}")));
        let lifetime = outcome.map_err(|cause| {
            format!("the {} login failed: {cause}", self.config.mechanism.name())
        })?;
        // The broker counts the lifetime from a moment after `began`, and the second from one before now.
        let renew_at = lifetime.and_then(|lifetime| began.checked_add(lifetime / 10 * 7));
        Ok(Granted { renew_at: renew_at.map(|at| at.max(Instant::now() + MIN_RENEWAL)), token })
    }

    /// Returns the session's lifetime.
    async fn exchange(
        &self,
        stream: &mut Stream,
        token: Option<&str>,
    ) -> Result<Option<Duration>, String> {
        let mechanism = self.config.mechanism;
        shake_hands(stream, mechanism).await?;
        let (user, password) = self.user_and_password();
        let (reply, lifetime) = match mechanism {
            Mechanism::Plain => send_token(stream, &format!("\0{user}\0{password}")).await?,
            Mechanism::OAuthBearer => {
                let extensions =
                    self.config.extensions.iter().map(|(key, value)| format!("{key}={value}\x01"));
                let (token, extensions) =
                    (token.unwrap_or_default(), extensions.collect::<String>());
                send_token(stream, &format!("n,,\x01auth=Bearer {token}\x01{extensions}\x01"))
                    .await?
            }
            Mechanism::ScramSha256 | Mechanism::ScramSha512 => return self.scram(stream).await,
        };
        if mechanism == Mechanism::OAuthBearer && !reply.is_empty() {
            return Err("the broker rejected the token".into());
        }
        Ok(lifetime)
    }

    async fn scram(&self, stream: &mut Stream) -> Result<Option<Duration>, String> {
        let nonce = scram::nonce();
        let first = format!("n={},r={nonce}", scram::escape(self.user_and_password().0));
        let (challenge, _) = send_token(stream, &format!("n,,{first}")).await?;
        let (both, salt, iterations) = split_challenge(&challenge, &nonce)
            .ok_or("the broker's SCRAM challenge is not acceptable")?;
        let keys = self.keys(salt, iterations).await?;
        let last = format!("c=biws,r={both}");
        let transcript = format!("{first},{challenge},{last}");
        let (signature, lifetime) =
            send_token(stream, &format!("{last},p={}", keys.proof(&transcript))).await?;
        match signature.split(',').next() == Some(&keys.verifier.signature(&transcript)) {
            true => Ok(lifetime),
            false => Err("the broker did not prove that it knows the password".into()),
        }
    }

    async fn keys(&self, salt: Vec<u8>, iterations: u32) -> Result<Keys, String> {
        let mut kept = self.keys.lock().await;
        match &*kept {
            Some(keys) if keys.verifier.salt == salt && keys.verifier.iterations == iterations => {
                Ok(keys.clone())
            }
            _ => {
                let (hash, password) =
                    (Hash::of(self.config.mechanism), self.user_and_password().1.to_owned());
                let derived = spawn_blocking(move || {
                    Keys::derive(hash, password.as_bytes(), salt, iterations)
                });
                Ok(kept.insert(derived.await.map_err(|error| error.to_string())?).clone())
            }
        }
    }

    /// A token is used for half of its lifetime, so that each session gets at least the other half.
    async fn token(&self, endpoint: &Arc<TokenEndpoint>) -> Result<String, String> {
        let mut kept = self.token.lock().await;
        if let Some((outcome, _)) = kept.as_ref().filter(|(_, stale_at)| Instant::now() < *stale_at)
        {
            return outcome.clone();
        }
        let endpoint = endpoint.clone();
        let fetched =
            spawn_blocking(move || endpoint.fetch()).await.map_err(|error| error.to_string())?;
        let kept_for = fetched.as_ref().map_or(TOKEN_RETRY, |token| token.lifetime / 2);
        kept.insert((fetched.map(|token| token.value), Instant::now() + kept_for)).0.clone()
    }

    fn user_and_password(&self) -> (&str, &str) {
        let password = self.config.password.as_ref().map_or("", |password| &password.0);
        (self.config.username.as_deref().unwrap_or_default(), password)
    }
}

async fn shake_hands(stream: &mut Stream, mechanism: Mechanism) -> Result<(), String> {
    let fill = |layout| Draft::new(layout).set(Field::Mechanism, Value::Text(mechanism.name()));
    let answer = call(stream, InternalRequest::new(key::SASL_HANDSHAKE, 1, fill)).await?;
    let response = answer.view().map_err(|error| error.to_string())?;
    match response.error_code() {
        code::NONE => Ok(()),
        code::ILLEGAL_SASL_STATE => Err("the listener takes no SASL login".into()),
        code::UNSUPPORTED_SASL_MECHANISM => {
            let offered: Vec<_> =
                response.get(Field::Mechanisms).items().filter_map(Value::text).collect();
            Err(format!("the listener offers only {}", offered.join(", ")))
        }
        other => Err(format!("the broker refused the handshake: {}", code::name(other))),
    }
}

/// Returns the broker's reply, and the session's lifetime if it has one.
async fn send_token(
    stream: &mut Stream,
    token: &str,
) -> Result<(String, Option<Duration>), String> {
    let fill = |layout| Draft::new(layout).set(Field::AuthBytes, Value::Bytes(token.as_bytes()));
    let answer = call(stream, InternalRequest::new(key::SASL_AUTHENTICATE, 1, fill)).await?;
    let response = answer.view().map_err(|error| error.to_string())?;
    if response.error_code() != code::NONE {
        return Err(format!("the broker refused it: {}", code::name(response.error_code())));
    }
    let lifetime = response.int(Field::SessionLifetimeMs).filter(|millis| *millis > 0);
    let reply = String::from_utf8_lossy(response.bytes(Field::AuthBytes)).into();
    Ok((reply, lifetime.map(|millis| Duration::from_millis(millis.unsigned_abs()))))
}

async fn call(stream: &mut Stream, request: InternalRequest) -> Result<Answer, String> {
    let answer = wire::call(stream, request, MAX_ANSWER).await;
    answer.map_err(|error| wire::explain(&error, "the broker closed the connection"))
}

/// `r=nonce,s=salt,i=iterations`
fn split_challenge<'a>(challenge: &'a str, own_nonce: &str) -> Option<(&'a str, Vec<u8>, u32)> {
    let mut parts = challenge.split(',');
    let nonce = parts.next()?.strip_prefix("r=").filter(|nonce| nonce.starts_with(own_nonce))?;
    let salt = BASE64.decode(parts.next()?.strip_prefix("s=")?).ok()?;
    let iterations = parts.next()?.strip_prefix("i=")?.parse().ok()?;
    scram::ITERATIONS.contains(&iterations).then_some((nonce, salt, iterations))
}
