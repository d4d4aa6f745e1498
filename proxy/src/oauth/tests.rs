use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use kwitness_config::{FilePath, OAuth};
use kwitness_events::Timestamp;
use serde_json::{Value, json};

use super::{Bearer, Refusal, TokenInspector, Tokens};

const NOW: Timestamp = Timestamp::from_micros(1000 * 1_000_000);

fn unsigned(claims: Value) -> String {
    format!("{}.{}.", BASE64.encode(r#"{"alg":"none"}"#), BASE64.encode(claims.to_string()))
}

#[test]
fn the_first_claim_that_is_there_names_the_principal() {
    let config = OAuth {
        principal_claims: vec!["email".into(), "sub".into()],
        groups_claim: Some("realm.roles".into()),
        ..OAuth::default()
    };
    let inspect = |token: &str| Tokens::new(&config).unwrap().inspect(Some(token), NOW);
    let bearer = inspect(&unsigned(
        json!({"sub": "7", "email": "a@example.com", "realm": {"roles": ["ops", 1, "dev"]}}),
    ));
    assert_eq!(
        bearer,
        Bearer {
            name: Some("a@example.com".into()),
            groups: vec!["ops".into(), "dev".into()],
            refusal: None
        }
    );
    assert_eq!(inspect(&unsigned(json!({"sub": "7", "email": ""}))).name.unwrap(), "7");
    for nameless in [&unsigned(json!({"sub": 7})), "opaque", "a.b.c", ""] {
        assert_eq!(inspect(nameless), Bearer::default());
    }
}

#[test]
fn with_keys_each_flaw_of_a_token_is_refused_by_name() {
    let new_key = || Ed25519KeyPair::generate_pkcs8(&aws_lc_rs::rand::SystemRandom::new()).unwrap();
    let (key, stranger) = (new_key(), new_key());
    let public = Ed25519KeyPair::from_pkcs8(key.as_ref()).unwrap().public_key().as_ref().to_vec();
    let file = tempfile::NamedTempFile::new().unwrap();
    let set = json!({"keys": [{"kty": "unheard-of"}, {"kty": "OKP", "crv": "Ed25519", "kid": "k", "x": BASE64.encode(&public)}]});
    std::fs::write(&file, set.to_string()).unwrap();
    let config = OAuth {
        jwks_file: Some(FilePath(file.path().into())),
        issuer: Some("idp".into()),
        audience: vec!["kafka".into()],
        ..OAuth::default()
    };
    let tokens = Tokens::new(&config).unwrap();

    let claims = |name: &str, value: Value| {
        let mut claims = json!({"sub": "alice", "iss": "idp", "aud": ["web", "kafka"], "exp": 990});
        claims[name] = value;
        claims
    };
    let sign = |alg, kid: &str, key: EncodingKey, claims: Value| {
        jsonwebtoken::encode(&Header { kid: Some(kid.into()), ..Header::new(alg) }, &claims, &key)
            .unwrap()
    };
    let signed = |name, value| {
        sign(Algorithm::EdDSA, "k", EncodingKey::from_ed_der(key.as_ref()), claims(name, value))
    };
    let good = || claims("aud", json!("kafka"));
    for (token, wanted) in [
        (signed("nbf", json!(1010)), None),
        (signed("exp", json!(960)), Some(Refusal::Expired)),
        (signed("exp", Value::Null), Some(Refusal::Expired)),
        (signed("nbf", json!(1040)), Some(Refusal::NotYetValid)),
        (signed("iss", json!("other")), Some(Refusal::Issuer)),
        (signed("aud", Value::Null), Some(Refusal::Audience)),
        (
            sign(Algorithm::EdDSA, "k", EncodingKey::from_ed_der(stranger.as_ref()), good()),
            Some(Refusal::Signature),
        ),
        (
            sign(Algorithm::EdDSA, "new", EncodingKey::from_ed_der(key.as_ref()), good()),
            Some(Refusal::UnknownKey),
        ),
        (
            sign(Algorithm::HS256, "k", EncodingKey::from_secret(&public), good()),
            Some(Refusal::Signature),
        ),
        (unsigned(good()), Some(Refusal::Malformed)),
        ("opaque".into(), None),
    ] {
        assert_eq!(tokens.inspect(Some(&token), NOW).refusal, wanted, "{token}");
    }
    assert_eq!(tokens.inspect(None, NOW).refusal, Some(Refusal::NoToken));
}

#[tokio::test]
async fn sessions_that_end_during_a_fetch_do_not_hasten_the_next() {
    let issuer = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/keys", issuer.local_addr().unwrap());
    let config = OAuth { jwks_url: Some(url), ..OAuth::default() };
    let keys = Tokens::new(&config).unwrap().keys.unwrap();
    let began = std::time::Instant::now();
    for _ in 0..2 {
        // The session ends, and drops its future, as soon as the issuer has been contacted.
        tokio::select! {
            () = keys.clone().refresh() => panic!("the issuer has not answered"),
            accepted = issuer.accept() => drop(accepted),
        }
    }
    assert!(began.elapsed() >= std::time::Duration::from_secs(1));
}
