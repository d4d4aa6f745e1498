//! The logins that the proxy checks or makes itself, and Kerberos tickets.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering};

use kafka_protocol::messages::*;
use kwitness::events::Body;
use kwitness::internals::{Exchange, Keytab, Simulator, kerberos_client};

use super::input;
use crate::pki;
use crate::raw::{Raw, framed, metadata};

const MECHANISMS: [&str; 4] = ["SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER", "PLAIN"];

/// A gateway whose user has no password, and whose issuer signed none of the seeds.
static GATEWAY: LazyLock<Simulator> = LazyLock::new(|| {
    let folder = crate::scratch();
    let [users, keys] = ["users", "keys"].map(|name| folder.path().join(name));
    let key = "A".repeat(43) + "=";
    let entry = format!("SCRAM-SHA-256$4096:c2FsdA==${key}:{key}");
    std::fs::write(&users, format!("{{version: 1, decoyKey: k, users: {{a: ['{entry}']}}}}"))
        .unwrap();
    std::fs::write(
        &keys,
        r#"{"keys": [{"kty": "oct", "k": "bm9ib2R5IHNpZ25zIHdpdGggdGhpcyBrZXkgYXQgYWxs"}]}"#,
    )
    .unwrap();
    let yaml = format!(
        "  gateways: [{{sasl: {{mechanisms: {MECHANISMS:?}, usersFile: {users:?}}}}}]\n  oauth: {{jwksFile: {keys:?}}}\n  authorization: {{allowRules: [{{}}]}}"
    );
    Simulator::new(&yaml).unwrap()
});

/// The parts are tokens, or whole requests in some modes. Without a
/// password, nothing may reach the broker.
pub fn checked(mode: u8, parts: &[&[u8]]) {
    static NEXT_PEER: AtomicU32 = AtomicU32::new(1);
    let peer = std::net::Ipv4Addr::from(NEXT_PEER.fetch_add(1, Ordering::Relaxed)).into();
    let (mut session, mut exchange) = (GATEWAY.connect(), Exchange::default());
    let (mut client, is_bare) = (Raw::over(std::io::empty()), mode & 4 != 0);
    let handshake =
        SaslHandshakeRequest::default().with_mechanism(MECHANISMS[usize::from(mode) % 4].into());
    let mut frames = vec![client.frame(3, &ApiVersionsRequest::default())];
    frames.extend((mode & 8 == 0).then(|| client.frame(i16::from(!is_bare), &handshake)));
    frames.extend(parts.iter().map(|part| {
        match is_bare || mode & 16 != 0 {
            true => framed(part),
            false => client.frame(
                2,
                &SaslAuthenticateRequest::default().with_auth_bytes(part.to_vec().into()),
            ),
        }
    }));
    for frame in frames.into_iter().chain([client.frame(12, &metadata(&[]))]) {
        session.client_sends(frame.into());
        GATEWAY.check_logins(&mut session, &mut exchange, peer);
        assert!(session.take_sent()[0].is_empty());
    }
    assert!(
        !session.finish().iter().any(|event| matches!(event.body, Body::ClientSaslAuthSuccess(_)))
    );
}

pub fn checked_seeds() -> Vec<Vec<u8>> {
    let bearer = pki::bearer(&pki::jwt(None, &serde_json::json!({"sub": "a", "exp": 1u64 << 32})));
    let scram: &[&[u8]] = &[b"n,a=a,n=a,r=nonce,x=y", b"c=bixhPWEs,r=nonce,p=eA=="];
    let logins = [scram, scram, &[&bearer], &[b"b\0a\0secret"]];
    let request = Raw::over(std::io::empty()).frame(1, &SaslAuthenticateRequest::default());
    (0..8).map(|mode| input(mode, logins[mode % 4])).chain([input(24, &[&request[4..]])]).collect()
}

/// The parts are a broker's answers, after their correlation id. It never knows the password.
pub fn made(mode: u8, answers: &[&[u8]]) {
    static PROXIES: LazyLock<[Simulator; 2]> = LazyLock::new(|| {
        ["SCRAM-SHA-256", "PLAIN"].map(|name| {
            Simulator::with_login(&format!("{{mechanism: {name}, username: a, password: hunter2}}"))
                .unwrap()
        })
    });
    let frames =
        answers.iter().flat_map(|answer| framed(&[&(-0x6b77i32).to_be_bytes(), *answer].concat()));
    let outcome = PROXIES[usize::from(mode) % 2].log_in(frames.collect());
    assert!(outcome.is_err() || mode % 2 == 1);
}

pub fn made_seeds() -> Vec<Vec<u8>> {
    let reply = [&[0, 0, 0xff, 0xff][..], &framed(b"r=x,s=c2FsdA==,i=4096"), &[0x7f; 8]].concat();
    vec![
        input(0, &[&[0; 6], &reply, &reply]),
        input(1, &[&[0; 6], &reply]),
        input(0, &[b"\0\x21\0\0\0\x01\0\x01X"]),
    ]
}

/// The parts are a keytab, a client's first token, and a decrypted ticket. No checksum is right.
pub fn kerberos(_: u8, parts: &[&[u8]]) {
    let part = |index: usize| parts.get(index).copied().unwrap_or_default();
    assert!(
        Keytab::parse(part(0)).is_err()
            || Keytab::parse(part(0)).unwrap().read_ticket(part(1)).is_err()
    );
    kerberos_client(part(2));
}

pub fn kerberos_seeds() -> Vec<Vec<u8>> {
    let der = |tag: u8, contents: &[u8]| [&[tag, 0x81, contents.len() as u8], contents].concat();
    let fields = |all: &[&[u8]]| {
        der(
            0x30,
            &all.iter().zip(0xa0..).flat_map(|(field, tag)| der(tag, field)).collect::<Vec<_>>(),
        )
    };
    let (text, number) = (der(0x1b, b"a"), der(2, &[5]));
    let name = fields(&[&number, &der(0x30, &text)]);
    let seed = |(kind, length): (u8, u8)| {
        let entry =
            [&b"\0\x01\0\x01R\0\x01k"[..], &[0; 10], &[kind, 0, length], &vec![7; length.into()]]
                .concat();
        let sealed = fields(&[&der(2, &[kind]), &number, &der(4, &[9; 61])]);
        let ticket = der(0x61, &fields(&[&number, &text, &name, &sealed]));
        let request = der(0x6e, &fields(&[&number, &number, &number, &ticket, &number]));
        let mechanism = der(6, &[0x2a, 0x86, 0x48, 0x86, 0xf7, 0x12, 1, 2, 2]);
        let token = der(0x60, &[&mechanism[..], &[1, 0], &request].concat());
        let plain = der(0x63, &fields(&[&number, &number, &text, &name]));
        input(0, &[&[&[5, 2][..], &framed(&entry)].concat(), &token, &plain])
    };
    [(17, 16), (18, 32), (19, 16), (20, 32)].map(seed).into()
}
