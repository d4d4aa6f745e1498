//! Bytes from either peer, through the session core.

use std::sync::LazyLock;

use bytes::Bytes;
use kafka_protocol::messages::*;
use kwitness::events::{Body, Event, LineWriter, Process, format, text};
use kwitness::internals::{Api, InMemory, Simulator, cut_into_frames};

use super::input;
use crate::pki;
use crate::probe::Probe;
use crate::raw::{Raw, Topic, framed, metadata};

const POLICY: &str = "  authorization: {allowRules: [{resourceNames: 'a*'}]}\n";
const STATE: &str = "audit: {rules: [{level: state}], coalesce: {offsets: 0s}}";
const STRICT: &str =
    "audit: {delivery: strict, journal: {dir: /unused}, rules: [{level: response}]}";
const MECHANISMS: [&str; 5] = ["PLAIN", "SCRAM-SHA-256", "OAUTHBEARER", "GSSAPI", "AWS_MSK_IAM"];

static SETUPS: LazyLock<[Simulator; 4]> =
    LazyLock::new(|| ["", POLICY, STATE, STRICT].map(|yaml| Simulator::new(yaml).unwrap()));
static PROBES: LazyLock<Vec<Probe>> = LazyLock::new(Probe::all);

fn topic(name: &str) -> Topic {
    Topic { name: name.into(), id: uuid::Uuid::from_u128(7) }
}

/// A session, and the requests that its broker has yet to answer.
struct Talk {
    session: InMemory,
    asked: std::collections::VecDeque<Bytes>,
}

impl Talk {
    fn new(mode: u8) -> Self {
        Self { session: SETUPS[usize::from(mode) % 4].connect(), asked: Default::default() }
    }

    fn say(&mut self, frame: Vec<u8>) {
        self.session.client_sends(frame.into());
        self.listen();
    }

    /// Answers the oldest request, with its correlation id.
    fn answer(&mut self, rest: &[u8]) {
        let request = self.asked.pop_front().unwrap_or_default();
        let payload = [request.get(8..12).unwrap_or_default(), rest].concat();
        self.session.broker_sends(framed(&payload).into());
        self.listen();
    }

    fn answer_plausibly(&mut self) {
        for _ in 0..4 {
            let Some(request) = self.asked.front() else { return };
            let number = |at: usize| Some(i16::from_be_bytes(*request.get(at..)?.first_chunk()?));
            let (Some(api), Some(version)) = (number(4).and_then(Api::by_key), number(6)) else {
                return;
            };
            if !api.message.versions.contains(&version) {
                return;
            }
            self.answer(&Probe { message: api.message, version, variant: 0 }.answer(&topic("a")));
        }
    }

    /// Both peers must get whole frames and nothing else.
    fn listen(&mut self) {
        let [to_broker, _] = self.session.take_sent().map(|sent| {
            let frames = cut_into_frames([&sent[..]].into_iter(), usize::MAX);
            assert_eq!(frames.iter().map(Bytes::len).sum::<usize>(), sent.len());
            frames
        });
        self.asked.extend(to_broker);
    }

    /// Each event must be one harmless line, in every format.
    fn finish(self) -> Vec<Event> {
        let process = Process { process_uuid: uuid::Uuid::nil(), instance_name: None };
        let (events, mut writer) = (self.session.finish(), LineWriter::new(&process, None));
        let assert_harmless =
            |line: &[u8]| assert!(!str::from_utf8(line).unwrap().contains(text::is_unsafe));
        for event in events.iter().rev().take(4) {
            let mut line = Vec::new();
            writer.write(event, 1, 1, None, &mut line);
            assert_eq!(line.pop(), Some(b'\n'));
            assert_harmless(&line);
            for format in format::builtin() {
                let mut out = Vec::new();
                format.write(&line, &mut out).unwrap();
                assert_harmless(&out);
            }
        }
        events
    }
}

pub fn requests(mode: u8, payloads: &[&[u8]]) {
    let mut talk = Talk::new(mode);
    for payload in payloads {
        talk.say(framed(payload));
        if mode & 4 == 0 {
            talk.answer_plausibly();
        }
    }
    talk.finish();
}

pub fn request_seeds() -> Vec<Vec<u8>> {
    let seed = |(number, probe): (usize, &Probe)| {
        input(number, &[&probe.frame(&topic("a"))[4..], &probe.frame(&topic("b"))[4..]])
    };
    PROBES.iter().enumerate().map(seed).collect()
}

/// The first part picks the request, and the others are the broker's answers.
pub fn responses(mode: u8, parts: &[&[u8]]) {
    let Some(number) = parts[0].first_chunk().map(|bytes| u16::from_be_bytes(*bytes)) else {
        return;
    };
    let mut talk = Talk::new(mode);
    talk.say(PROBES[usize::from(number) % PROBES.len()].frame(&topic("a")));
    parts[1..].iter().for_each(|answer| talk.answer(answer));
    talk.finish();
}

pub fn response_seeds() -> Vec<Vec<u8>> {
    let names = Probe { message: Api::by_key(3).unwrap().message, version: 12, variant: 0 };
    let names = names.answer(&topic("a"));
    let seeds = |(number, probe): (usize, &Probe)| {
        let (pick, answer) = ((number as u16).to_be_bytes(), probe.answer(&topic("a")));
        [input(number, &[&pick, &answer, &names]), input(number + 1, &[&pick, &names, &answer])]
    };
    PROBES.iter().enumerate().flat_map(seeds).collect()
}

/// The parts are tokens of the client and of the broker in turn. One that starts with `!` is a refusal.
pub fn login(mode: u8, tokens: &[&[u8]]) {
    let (mechanism, is_bare) = (MECHANISMS[usize::from(mode) % 5], mode / 5 % 2 == 1);
    let (mut talk, mut client) = (Talk::new(0), Raw::over(std::io::empty()));
    let handshake = SaslHandshakeRequest::default().with_mechanism(mechanism.into());
    talk.say(client.frame(i16::from(!is_bare), &handshake));
    talk.answer(&[0; 6]);
    let mut was_ever_accepted = false;
    for (turn, token) in tokens.iter().enumerate() {
        let is_refusal = token.starts_with(b"!") && !is_bare;
        was_ever_accepted |= turn % 2 == 1 && !is_refusal;
        let request = SaslAuthenticateRequest::default().with_auth_bytes(token.to_vec().into());
        match (turn % 2, is_bare) {
            (0, true) => talk.say(framed(token)),
            (0, false) => talk.say(client.frame(1, &request)),
            (_, true) => talk.session.broker_sends(framed(token).into()),
            (_, false) => {
                let start = [0, 58 * u8::from(is_refusal), 0xff, 0xff];
                talk.answer(&[&start[..], &framed(token), &[0; 8]].concat());
            }
        }
    }
    talk.say(client.frame(12, &metadata(&[])));
    let is_success = |event: &Event| matches!(event.body, Body::ClientSaslAuthSuccess(_));
    assert!(!talk.finish().iter().any(is_success) || was_ever_accepted);
}

pub fn login_seeds() -> Vec<Vec<u8>> {
    let bearer = pki::bearer(&pki::jwt(None, &serde_json::json!({"sub": "a", "exp": 1u64 << 32})));
    let logins: [&[&[u8]]; 5] = [
        &[b"a\0a\0secret", b""],
        &[
            b"n,,n=a=2Cb,r=nonce,tokenauth=true",
            b"r=nonce,s=c2FsdA==,i=4096",
            b"c=biws,p=eA==",
            b"v=eA==",
        ],
        &[&bearer, b"{\"status\":\"invalid_token\"}", b"\x01", b"!", &bearer, b""],
        &[b"\x60\x02ab", b"\x60\x00", b"", b"\x05\x04"],
&[br#"{"host":"b","x-amz-credential":"AKIAEXAMPLEEXAMPLE01/d/r/kafka-cluster/aws4_request"}"#, b"{}"],
    ];
    let presigned = pki::bearer(&base64::Engine::encode(
        &base64::prelude::BASE64_URL_SAFE_NO_PAD,
        "https://k/?X-Amz-Credential=AKIAEXAMPLEEXAMPLE01%2Fd%2Fr%2Fkafka-cluster%2Faws4_request",
    ));
    (0..10)
        .map(|mode| input(mode, logins[mode % 5]))
        .chain([input(2, &[&presigned, b""])])
        .collect()
}
