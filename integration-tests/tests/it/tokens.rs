//! The proxy takes the JWTs that Kafka's own validators take, and names the same principal.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use kwitness_integration_tests::kafka::{Kafka, Listener::*};
use kwitness_integration_tests::pki::{self, ISSUER, bearer, now};
use kwitness_integration_tests::proxy::{Launch, Proxy};
use kwitness_integration_tests::raw::{Raw, metadata};
use kwitness_integration_tests::*;
use openssl::bn::{BigNum, BigNumContext};
use openssl::ec::{EcGroup, EcKey};
use openssl::ecdsa::EcdsaSig;
use openssl::hash::MessageDigest;
use openssl::nid::Nid;
use openssl::pkey::{Id, PKey, Private};
use openssl::rsa::{Padding, Rsa};
use openssl::sign::{RsaPssSaltlen, Signer};
use serde_json::{Value, json};

/// Keys by their ids.
struct Issuer(Vec<(&'static str, PKey<Private>)>);

/// What is tried, the token, and the principal or a part of the proxy's reason for refusing it.
type Case = (&'static str, String, Result<&'static str, &'static str>);

impl Issuer {
    fn new() -> Self {
        let curve = |nid| {
            PKey::from_ec_key(EcKey::generate(&EcGroup::from_curve_name(nid).unwrap()).unwrap())
        };
        Self(vec![
            ("rsa", ISSUER[0].clone()),
            ("leading-zero", ISSUER[1].clone()),
            ("short", Rsa::generate(1024).unwrap().try_into().unwrap()),
            ("P-256", curve(Nid::X9_62_PRIME256V1).unwrap()),
            ("P-384", curve(Nid::SECP384R1).unwrap()),
            ("P-521", curve(Nid::SECP521R1).unwrap()),
            ("Ed25519", PKey::generate_ed25519().unwrap()),
            ("Ed448", PKey::generate_ed448().unwrap()),
        ])
    }

    fn jwks(&self) -> String {
        let jwk = |(id, key): &(&str, PKey<Private>)| match key.id() {
            Id::RSA => {
                let (rsa, zeros) =
                    (key.rsa().unwrap(), vec![0; usize::from(*id == "leading-zero")]);
                let modulus = BASE64.encode([zeros, rsa.n().to_vec()].concat());
                json!({"kid": id, "kty": "RSA", "n": modulus, "e": BASE64.encode(rsa.e().to_vec())})
            }
            Id::EC => {
                let (key, mut context) = (key.ec_key().unwrap(), BigNumContext::new().unwrap());
                let [mut x, mut y] = [(); 2].map(|()| BigNum::new().unwrap());
                key.public_key()
                    .affine_coordinates(key.group(), &mut x, &mut y, &mut context)
                    .unwrap();
                let [x, y] = [x, y].map(|number| BASE64.encode(number.to_vec()));
                json!({"kid": id, "kty": "EC", "crv": id, "x": x, "y": y})
            }
            _ => {
                json!({"kid": id, "kty": "OKP", "crv": id, "x": BASE64.encode(key.raw_public_key().unwrap())})
            }
        };
        json!({"keys": self.0.iter().map(jwk).collect::<Vec<_>>()}).to_string()
    }

    fn sign(&self, header: Value, subject: &str) -> String {
        let key = &self.0.iter().find(|(id, _)| header["kid"] == *id).unwrap().1;
        let (family, size) = header["alg"].as_str().unwrap().split_at(2);
        let text =
            [&header, &claims(subject)].map(|part| BASE64.encode(part.to_string())).join(".");
        let mut signer = match MessageDigest::from_name(&format!("SHA{size}")) {
            Some(digest) => Signer::new(digest, key).unwrap(),
            None => Signer::new_without_digest(key).unwrap(),
        };
        if family == "PS" {
            signer.set_rsa_padding(Padding::PKCS1_PSS).unwrap();
            signer.set_rsa_pss_saltlen(RsaPssSaltlen::DIGEST_LENGTH).unwrap();
        }
        let mut signature = signer.sign_oneshot_to_vec(text.as_bytes()).unwrap();
        if family == "ES" {
            let (pair, width) = (EcdsaSig::from_der(&signature).unwrap(), key.bits().div_ceil(8));
            signature =
                [pair.r(), pair.s()].map(|n| n.to_vec_padded(width as i32).unwrap()).concat();
        }
        format!("{text}.{}", BASE64.encode(signature))
    }

    fn cases(&self) -> Vec<Case> {
        let by = |alg: &str, kid: &str| self.sign(json!({"alg": alg, "kid": kid}), "alice");
        let with = |name: &str, value| {
            self.sign(json!({"alg": "RS256", "kid": "rsa", name: value}), "alice")
        };
        let named = |subject| self.sign(json!({"alg": "RS256", "kid": "rsa"}), subject);
        let altered = |token: String| {
            let parts: Vec<_> = token.split('.').collect();
            [parts[0], &BASE64.encode(claims("admin").to_string()), parts[2]].join(".")
        };
        let (alice, forged) = (Ok("User:alice"), Err("signature is wrong"));
        vec![
            ("a number in the header", with("ver", json!(2)), alice),
            ("a list in the header", with("scopes", json!(["a", {"b": null}])), alice),
            ("a modulus with a leading zero", by("RS256", "leading-zero"), alice),
            ("RS512", by("RS512", "rsa"), alice),
            ("PS384", by("PS384", "rsa"), alice),
            ("ES256", by("ES256", "P-256"), alice),
            ("ES384", by("ES384", "P-384"), alice),
            ("ES512", by("ES512", "P-521"), alice),
            ("Ed25519", by("EdDSA", "Ed25519"), alice),
            ("Ed448", by("EdDSA", "Ed448"), alice),
            ("spaces around the name", named(" \talice\u{1}\n"), alice),
            ("a no-break space", named("alice\u{a0}"), Ok("User:alice\u{a0}")),
            ("a short key", by("RS256", "short"), Err("insecure: its RSA key is shorter")),
            ("a critical header", with("crit", json!(["ver"])), Err("critical extension")),
            ("the wrong curve", by("ES512", "P-256"), forged),
            ("altered RS256", altered(by("RS256", "rsa")), forged),
            ("altered PS256", altered(by("PS256", "rsa")), forged),
            ("altered ES512", altered(by("ES512", "P-521")), forged),
            ("altered Ed448", altered(by("EdDSA", "Ed448")), forged),
        ]
    }

    fn proxy(&self, broker: &str) -> Proxy {
        let launch = Launch::new(broker).file("jwks.json", self.jwks());
        launch.set("virtualClusters.0.oauth", "{jwksFile: jwks.json}").start()
    }
}

fn claims(subject: &str) -> Value {
    json!({"sub": subject, "iss": "idp", "aud": "kafka", "scope": "kafka", "iat": now() - 5, "exp": now() + 3600})
}

/// Logs in, and asks for a topic so that the principal shows. Returns that topic, or the error.
fn log_in(address: &str, token: &str) -> Result<String, String> {
    let (mut client, topic) = (Raw::connect(address), unique("who"));
    assert_eq!(client.handshake(1, "OAUTHBEARER"), 0);
    let answer = client.token(&bearer(token));
    if answer.error_code != 0 || !answer.auth_bytes.is_empty() {
        return Err(answer.error_message.unwrap_or_default().to_string());
    }
    client.call(12, &metadata(&[&topic]));
    Ok(topic)
}

/// The principal in the trail, or the error that the client got.
fn outcome(proxy: &Proxy, token: &str) -> Result<String, String> {
    let before = proxy.trail().of("ClientSaslAuthSuccess").len();
    log_in(&proxy.address(), token)?;
    Ok(proxy.wait_for("ClientSaslAuthSuccess", before + 1).texts("principal")[before].into())
}

#[test]
#[ignore = "needs real Kafka"]
fn signed_tokens_fare_as_with_kafkas_own_validator() {
    let (issuer, folder) = (Issuer::new(), scratch());
    let file = folder.path().join("jwks.json");
    std::fs::write(&file, issuer.jwks()).unwrap();
    let url = format!("file:{}", file.display());
    let kafka = Kafka::start(
        &[1],
        &format!(
            "#-Dorg.apache.kafka.sasl.oauthbearer.allowed.urls={url}\nsasl.oauthbearer.jwks.endpoint.url={url}\n"
        ),
    );
    let broker = kafka.address(1, Brief);
    let proxy = issuer.proxy(&broker);
    for (what, token, wanted) in issuer.cases() {
        let direct = log_in(&broker, &token).ok().map(|topic| kafka.principals_on(&topic).concat());
        assert_eq!(direct.as_deref(), wanted.ok(), "the broker, on {what}");
        let through = outcome(&proxy, &token);
        assert_eq!(through.clone().ok(), direct, "{what}: {through:?}");
        let reason = through.err().unwrap_or_default();
        assert!(reason.contains(wanted.err().unwrap_or_default()), "{what}: {reason}");
    }

    let (broker, unsigned) = (kafka.address(1, Sasl), pki::jwt(None, &claims(" alice")));
    let direct = kafka.principals_on(&log_in(&broker, &unsigned).unwrap()).concat();
    assert_eq!(outcome(&Launch::new(&broker).start(), &unsigned), Ok(direct));
}
