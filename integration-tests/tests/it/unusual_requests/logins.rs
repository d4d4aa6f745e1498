//! SASL logins that go right, go wrong, change their mind or are interrupted at any stage.

use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD};
use fastrand::Rng;
use kwitness_integration_tests::kafka::password;
use openssl::hash::MessageDigest;
use openssl::pkey::PKey;
use openssl::sign::Signer;
use serde_json::json;

use super::client::Clients;
use super::cluster::USERS;
use super::message::{Call, bytes, bytes_of};

struct Login<'a> {
    clients: &'a mut Clients,
    session: usize,
    rng: &'a mut Rng,
    /// The chance of a mistake at each place where one can be made.
    oddness: f64,
    /// After version 0 of the handshake, tokens are frames without a header.
    is_bare: bool,
}

/// Tries to log in as `user`, also on a session that has logged in before or needs no login.
pub fn attempt(clients: &mut Clients, session: usize, user: &str, oddness: f64, rng: &mut Rng) {
    let is_bare = rng.u8(..4) == 0 && clients.sessions[session].proven.is_none();
    let mut login = Login { clients, session, rng, oddness, is_bare };
    if login.run(user) == Some(true) {
        let session = &mut login.clients.sessions[session];
        session.proven = Some(session.claimed.clone());
    }
}

impl Login<'_> {
    /// Returns whether the broker accepted the last step, or `None` if it refused one before.
    fn run(&mut self, user: &str) -> Option<bool> {
        // Carol has no password.
        let mechanisms = ["OAUTHBEARER", "PLAIN", "PLAIN", "SCRAM-SHA-256"];
        let mechanism = mechanisms[if user == "carol" { 0 } else { self.rng.usize(..4) }];
        if self.rng.bool() {
            let request = json!({"clientSoftwareName": "x", "clientSoftwareVersion": "1"});
            self.call(Call::new("ApiVersions", 3), &request);
        }
        self.maybe_interrupt();
        let announced = if self.is_odd() { self.rng.choice(mechanisms)? } else { mechanism };
        let handshake = Call::new("SaslHandshake", i16::from(!self.is_bare));
        self.call(handshake, &json!({"mechanism": announced}))?;
        self.clients.sessions[self.session].claimed = format!("User:{user}");
        let other = self.rng.choice(USERS)?;
        let authzid = if self.is_odd() { self.rng.choice([user, other])? } else { "" };
        let secret = password(if self.is_odd() { other } else { user });
        match mechanism {
            "PLAIN" => Some(self.last_token(&format!("{authzid}\0{user}\0{secret}"))?.is_empty()),
            "OAUTHBEARER" => self.oauth(user, other, authzid),
            _ => self.scram(user, authzid, &secret),
        }
    }

    /// A broker answers a bad token without an error code, and then takes another.
    fn oauth(&mut self, user: &str, other: &str, authzid: &str) -> Option<bool> {
        let start = format!("n,{},\x01", gs2_name(authzid));
        if self.is_odd() || self.is_odd() {
            self.token(&format!("{start}{}\x01", bearer(other, -3600)))?;
        }
        // Of two tokens in one message, the broker takes the last.
        let ignored = if self.is_odd() { bearer(other, 3600) } else { String::new() };
        Some(self.last_token(&format!("{start}{ignored}{}\x01", bearer(user, 3600)))?.is_empty())
    }

    fn scram(&mut self, user: &str, authzid: &str, secret: &str) -> Option<bool> {
        let header = format!("n,{},", gs2_name(authzid));
        let extension = match self.is_odd() {
            true => {
                self.rng.choice([",tokenauth=false", ",tokenauth=true,tokenauth=no", ",n=admin"])?
            }
            false => "",
        };
        let first = format!("n={user},r=nonce{extension}");
        let challenge = String::from_utf8(self.token(&format!("{header}{first}"))?).ok()?;
        let part = |key| challenge.split(',').find_map(|part| part.strip_prefix(key));
        let (salt, mut salted) = (BASE64_STANDARD.decode(part("s=")?).ok()?, [0; 32]);
        let (iterations, digest) = (part("i=")?.parse().ok()?, MessageDigest::sha256());
        openssl::pkcs5::pbkdf2_hmac(secret.as_bytes(), &salt, iterations, digest, &mut salted)
            .unwrap();
        let key = hmac(&salted, "Client Key");
        let last = format!("c={},r={}", BASE64_STANDARD.encode(header), part("r=")?);
        let signature = hmac(&openssl::sha::sha256(&key), &format!("{first},{challenge},{last}"));
        let proof: Vec<_> = key.iter().zip(signature).map(|(a, b)| a ^ b).collect();
        let answer = self.last_token(&format!("{last},p={}", BASE64_STANDARD.encode(proof)))?;
        Some(answer.starts_with(b"v="))
    }

    fn token(&mut self, token: &str) -> Option<Vec<u8>> {
        self.send_token(token);
        self.token_answer()
    }

    /// A hasty client sends its first request before it knows how the login went.
    fn last_token(&mut self, token: &str) -> Option<Vec<u8>> {
        self.send_token(token);
        if !self.is_bare && (self.is_odd() || self.is_odd()) {
            self.send_ordinary_request();
        }
        let answer = self.token_answer();
        self.clients.receive_all(self.session);
        answer
    }

    fn send_token(&mut self, token: &str) {
        if self.is_bare {
            return self.clients.write_frame(self.session, token.as_bytes());
        }
        self.maybe_interrupt();
        let call = Call::any_version("SaslAuthenticate", self.rng);
        self.clients.send(self.session, call, "x", &json!({"authBytes": bytes(token)}));
    }

    fn token_answer(&mut self) -> Option<Vec<u8>> {
        if self.is_bare {
            return self.clients.read_frame(self.session).ok();
        }
        let answer = self.clients.receive(self.session)?;
        bytes_of(&answer["authBytes"]).filter(|_| answer["errorCode"] == 0)
    }

    /// `None` unless the broker answers without an error.
    fn call(&mut self, call: Call, request: &serde_json::Value) -> Option<()> {
        self.clients.send(self.session, call, "x", request);
        self.clients.receive(self.session).filter(|answer| answer["errorCode"] == 0).map(drop)
    }

    fn maybe_interrupt(&mut self) {
        if self.is_odd() {
            self.send_ordinary_request();
            self.clients.receive_all(self.session);
        }
    }

    fn send_ordinary_request(&mut self) {
        let call = match self.rng.choice(["Produce", "Fetch", "Metadata", "", ""]).unwrap() {
            "" => self.rng.choice(Call::all()).unwrap(),
            api => Call::any_version(api, self.rng),
        };
        self.clients.send_generated(self.session, call, self.rng);
    }

    fn is_odd(&mut self) -> bool {
        self.rng.f64() < self.oddness
    }
}

fn gs2_name(authzid: &str) -> String {
    if authzid.is_empty() { String::new() } else { format!("a={authzid}") }
}

/// An unsigned JWT that expires in `seconds`, as a key and value of OAUTHBEARER.
fn bearer(user: &str, seconds: i64) -> String {
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64;
    let claims = json!({"sub": user, "scope": "kafka", "iat": now - 7200, "exp": now + seconds});
    let [header, claims] = [json!({"alg": "none"}), claims]
        .map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string()));
    format!("auth=Bearer {header}.{claims}.\x01")
}

fn hmac(key: &[u8], text: &str) -> Vec<u8> {
    let key = PKey::hmac(key).unwrap();
    Signer::new(MessageDigest::sha256(), &key)
        .unwrap()
        .sign_oneshot_to_vec(text.as_bytes())
        .unwrap()
}
