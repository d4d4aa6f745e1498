//! The clients' connections to the proxy, and the record of all that passes over them.

use std::collections::VecDeque;
use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::ops::Range;
use std::time::Duration;

use kwitness_integration_tests::raw::{framed, socket};
use serde_json::Value as Json;

use super::broker_logs::AuthorizerLog;
use super::cluster::Names;
use super::memory::Memory;
use super::message::Call;
use super::records::Label;
use super::requests::generate;

/// A broker never answers some unusual requests. The client then hangs up, which is no fault.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(3);

/// A request and what came of it.
pub struct Exchange {
    /// The correlation id, which counts the requests of the whole round from 1.
    pub id: i32,
    pub session: usize,
    /// As whom the broker serves this request, if it serves it.
    pub principal: String,
    /// Whether the client had seen its login succeed when it sent this.
    pub is_logged_in: bool,
    pub call: Call,
    pub request: Json,
    pub response: Option<Json>,
    pub outcome: Outcome,
    /// The records in the answer.
    pub received: Vec<Label>,
    /// The lines that the authorizer wrote in the meantime. Without an answer, there is no end.
    pub log_lines: Range<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    Answered,
    /// The request has acks=0, or the client hung up.
    NotAwaited,
    Closed,
    TimedOut,
    /// What came was no answer to this request.
    Garbled,
}

pub struct Session {
    stream: Option<TcpStream>,
    /// The principal that the broker has accepted.
    pub proven: Option<String>,
    /// The principal of the last attempt to log in.
    pub claimed: String,
    /// Indexes of the exchanges whose answers are still to be read.
    pending: VecDeque<usize>,
}

pub struct Clients {
    address: String,
    wants_login: bool,
    pub names: Names,
    memory: Memory,
    pub log: AuthorizerLog,
    pub sessions: Vec<Session>,
    pub exchanges: Vec<Exchange>,
}

impl Clients {
    pub fn new(address: String, wants_login: bool, names: Names, log: AuthorizerLog) -> Self {
        let (memory, sessions, exchanges) = Default::default();
        Self { address, wants_login, names, memory, log, sessions, exchanges }
    }

    /// Returns the number of the new session.
    pub fn connect(&mut self) -> usize {
        let stream = socket(&self.address);
        stream.set_read_timeout(Some(ANSWER_TIMEOUT)).unwrap();
        let claimed = "User:ANONYMOUS".to_owned();
        let proven = (!self.wants_login).then(|| claimed.clone());
        self.sessions.push(Session {
            stream: Some(stream),
            proven,
            claimed,
            pending: VecDeque::new(),
        });
        self.sessions.len() - 1
    }

    pub fn is_usable(&self, session: usize) -> bool {
        self.sessions[session].stream.is_some() && self.sessions[session].proven.is_some()
    }

    /// Closes the connection without reading what is still to come.
    pub fn hang_up(&mut self, session: usize) {
        self.sessions[session].stream = None;
        self.sessions[session].pending.clear();
    }

    pub fn send_generated(&mut self, session: usize, call: Call, rng: &mut fastrand::Rng) {
        let (principal, id) = (self.principal(session), self.exchanges.len() as i32 + 1);
        let request = generate(rng, call, (&self.names, &self.memory), (&principal, id));
        let client_id = rng.choice(["x", "x", "x", "", "kwitness-emitter", "__admin_client"]);
        self.send(session, call, client_id.unwrap(), &request);
    }

    /// Sends a request without waiting for its answer.
    pub fn send(&mut self, session: usize, call: Call, client_id: &str, request: &Json) {
        let id = self.exchanges.len() as i32 + 1;
        let (payload, request) = call.encode(id, client_id, request);
        if request["acks"] != 0 {
            self.sessions[session].pending.push_back(self.exchanges.len());
        }
        self.exchanges.push(Exchange {
            id,
            session,
            principal: self.principal(session),
            is_logged_in: self.sessions[session].proven.is_some(),
            call,
            request,
            response: None,
            outcome: Outcome::NotAwaited,
            received: Vec::new(),
            log_lines: self.log.catch_up()..usize::MAX,
        });
        self.write_frame(session, &payload);
    }

    /// Reads the answer to the oldest request that has none yet.
    pub fn receive(&mut self, session: usize) -> Option<Json> {
        let index = self.sessions[session].pending.pop_front()?;
        let frame = self.read_frame(session);
        let exchange = &mut self.exchanges[index];
        exchange.outcome = frame.map_or_else(
            |outcome| outcome,
            |payload| {
                exchange.received = Label::all_in(&payload);
                exchange.response = exchange.call.decode_response(exchange.id, &payload);
                exchange.log_lines.end = self.log.catch_up();
                if exchange.response.is_some() { Outcome::Answered } else { Outcome::Garbled }
            },
        );
        self.memory.learn(exchange);
        exchange.response.clone()
    }

    pub fn receive_all(&mut self, session: usize) {
        while !self.sessions[session].pending.is_empty() {
            self.receive(session);
        }
    }

    /// A closed connection shows when reading.
    pub fn write_frame(&mut self, session: usize, payload: &[u8]) {
        if let Some(stream) = &mut self.sessions[session].stream {
            let _ = stream.write_all(&framed(payload));
        }
    }

    pub fn read_frame(&mut self, session: usize) -> Result<Vec<u8>, Outcome> {
        let stream = self.sessions[session].stream.as_mut().ok_or(Outcome::Closed)?;
        let mut prefix = [0; 4];
        let frame = stream.read_exact(&mut prefix).and_then(|()| {
            let mut payload = vec![0; u32::from_be_bytes(prefix) as usize];
            stream.read_exact(&mut payload).map(|()| payload)
        });
        frame.map_err(|error| {
            self.sessions[session].stream = None;
            if error.kind() == ErrorKind::WouldBlock { Outcome::TimedOut } else { Outcome::Closed }
        })
    }

    /// A broker never lets a session change its principal, and serves nothing before the first login.
    fn principal(&self, session: usize) -> String {
        let session = &self.sessions[session];
        session.proven.as_ref().unwrap_or(&session.claimed).clone()
    }
}
