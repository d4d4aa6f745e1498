//! A client, and the events with which each of its sessions begins and ends.

use std::sync::Arc;

use fastrand::Rng;
use kwitness::events::*;

use super::random::Draw;

const MECHANISM: &str = "SCRAM-SHA-512";
/// Each user agent, and whether it names topics by id in Fetch and in Produce.
const SOFTWARE: [(&str, bool, bool); 5] = [
    ("apache-kafka-java/4.1.0", true, true),
    ("apache-kafka-java/3.7.1", true, false),
    ("librdkafka/2.6.1", true, false),
    ("sarama/1.43.3", false, false),
    ("kafka-python/2.2.15", false, false),
];

#[derive(Clone)]
pub(super) struct Client {
    pub user: String,
    pub ip: String,
    pub fetches_by_id: bool,
    pub produces_by_id: bool,
    client_id: String,
    user_agent: &'static str,
}

impl Client {
    pub fn new(user: &str, rng: &mut Rng) -> Self {
        let (user_agent, fetches_by_id, produces_by_id) = SOFTWARE[rng.usize(..SOFTWARE.len())];
        let mut client = Self {
            user: user.into(),
            ip: String::new(),
            client_id: String::new(),
            user_agent,
            fetches_by_id,
            produces_by_id,
        };
        client.redeploy(rng);
        client
    }

    /// Gives the client a new address and client id, as a new pod has.
    pub fn redeploy(&mut self, rng: &mut Rng) {
        self.ip = format!("10.{}.{}.{}", rng.u8(40..44), rng.u8(..), rng.u8(2..255));
        self.client_id = format!("{}-{:05x}", self.user, rng.u32(..1 << 20));
    }

    /// Connects and logs in during the milliseconds before `now`. Without a `broker`, the
    /// connection goes to the bootstrap port.
    pub fn log_in(
        &self,
        broker: Option<usize>,
        now: i64,
        rng: &mut Rng,
        out: &mut Vec<Event>,
    ) -> ClientSession {
        let mut session = self.connect(broker, now, rng, out);
        Arc::make_mut(&mut session.session).principal = Some(format!("User:{}", self.user));
        let success = SaslSuccess {
            access_key_id: None,
            decided_by: Some(kwitness::events::Decider::Broker),
            authorized_id: Some(self.user.clone()),
            mechanism: MECHANISM.into(),
            reauthentication: false,
            session_lifetime_ms: None,
            token_id: None,
        };
        out.push(session.request(now, "SaslAuthenticate", Body::ClientSaslAuthSuccess(success)));
        session
    }

    pub fn fail_to_log_in(&self, now: i64, rng: &mut Rng, out: &mut Vec<Event>) {
        let mut session = self.connect(None, now, rng, out);
        let failure = SaslFailure {
            decided_by: Some(kwitness::events::Decider::Broker),
            attempted_authorized_id: Some(self.user.clone()),
            mechanism: Some(MECHANISM.into()),
            peer_ip: Some(self.ip.clone()),
            reason: "the broker refused the login: SASL_AUTHENTICATION_FAILED".into(),
            reauthentication: false,
        };
        out.push(session.request(now, "SaslAuthenticate", Body::ClientSaslAuthFailure(failure)));
        session.close(now, Party::Broker, out);
    }

    fn connect(
        &self,
        broker: Option<usize>,
        now: i64,
        rng: &mut Rng,
        out: &mut Vec<Event>,
    ) -> ClientSession {
        let mut session = ClientSession {
            session: Arc::new(Session {
                session_id: rng.uuid(),
                virtual_cluster: Some("prod".into()),
                peer_address: format!("{}:{}", self.ip, rng.u16(32_768..61_000)),
                ..Session::default()
            }),
            link: BrokerLink {
                broker_address: Some(format!("kafka-{}:9092", broker.unwrap_or(0) + 1)),
                node_id: broker.map(|broker| broker as i32 + 1),
                reason: None,
            },
            correlation_id: 3,
            bytes_in: rng.u64(300..500),
            bytes_out: rng.u64(800..3_000),
        };
        let local_address = format!("10.0.0.5:{}", broker.map_or(9192, |broker| 9194 + broker));
        let accept = Body::ClientAccept(ClientAccept { local_address, via_address: None });
        out.push(session.event(now - rng.i64(12_000..15_000), accept));
        let connect = Body::BrokerConnect(session.link.clone());
        out.push(session.event(now - rng.i64(8_000..12_000), connect));
        let identity = Arc::make_mut(&mut session.session);
        identity.client_id = Some(self.client_id.clone());
        identity.user_agent = Some(self.user_agent.into());
        session
    }
}

pub(super) struct ClientSession {
    pub correlation_id: i32,
    pub bytes_in: u64,
    pub bytes_out: u64,
    session: Arc<Session>,
    link: BrokerLink,
}

impl ClientSession {
    pub fn event(&self, time: i64, body: Body) -> Event {
        let event = Event::of_process(Timestamp::from_micros(time), body);
        Event { session: Some(self.session.clone()), ..event }
    }

    /// The event of the session's next request.
    pub fn request(&mut self, time: i64, api: &'static str, body: Body) -> Event {
        self.correlation_id += 1;
        let request = RequestRef { api: api.into(), correlation_id: self.correlation_id };
        Event { request: Some(request), ..self.event(time, body) }
    }

    pub fn close(self, now: i64, initiator: Party, out: &mut Vec<Event>) {
        let reason = match initiator {
            Party::Client => "the client closed the connection",
            Party::Broker => "the broker closed the connection",
            Party::Proxy => "the proxy is shutting down",
        };
        let link = BrokerLink { reason: Some(reason.into()), ..self.link.clone() };
        out.push(self.event(now, Body::BrokerClose(link)));
        let (bytes_in, bytes_out) = (self.bytes_in, self.bytes_out);
        let close = ClientClose { reason: reason.into(), initiator, bytes_in, bytes_out };
        out.push(self.event(now, Body::ClientClose(close)));
    }
}
