//! One round: a new proxy, three sessions at a time, and the evidence that they leave.

use std::collections::HashMap;

use fastrand::Rng;
use kwitness_integration_tests::kafka::Listener;
use kwitness_integration_tests::proxy::{Launch, Proxy};
use kwitness_integration_tests::trail::Trail;
use serde_json::Value as Json;
use uuid::Uuid;

use super::broker_logs::{self, AuthorizerLog, Logged, Partition};
use super::client::{Clients, Exchange};
use super::cluster::{Cluster, NODE, Names, USERS};
use super::message::Call;
use super::{logins, policy};

/// Each step sends the next of all versions of all APIs, and then does two things at random.
const STEPS: usize = 60;
/// The APIs that move records or open sessions, by how often they are sent.
const FREQUENT: [&str; 16] = [
    "Produce",
    "Produce",
    "Produce",
    "Produce",
    "Fetch",
    "Fetch",
    "Fetch",
    "Fetch",
    "ShareFetch",
    "ShareFetch",
    "ShareAcknowledge",
    "Metadata",
    "InitProducerId",
    "JoinGroup",
    "ConsumerGroupHeartbeat",
    "OffsetCommit",
];
/// The APIs whose answers pair a topic's name with its id.
const NAMING: [&str; 6] =
    ["Metadata", "Metadata", "Metadata", "CreateTopics", "DeleteTopics", "DescribeTopicPartitions"];

/// How the proxy of a round is set up. The periods differ, so that a long run has every combination.
#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub policy_mode: Option<&'static str>,
    pub wants_login: bool,
    pub coalesces: bool,
    /// At the level `state`, the proxy sends more requests of its own.
    pub records_state: bool,
}

impl Setup {
    fn of_round(number: u64) -> Self {
        let modes = [None, Some("enforce"), None, Some("enforce"), Some("dryRun")];
        Self {
            policy_mode: modes[number as usize % modes.len()],
            wants_login: number % 7 != 6,
            coalesces: number % 4 == 3,
            records_state: number % 3 == 2,
        }
    }

    pub fn enforces(self) -> bool {
        self.policy_mode == Some("enforce")
    }

    fn start_proxy(self, cluster: &Cluster) -> Proxy {
        let listener = if self.wants_login { Listener::Sasl } else { Listener::Open };
        let mut launch = Launch::new(&cluster.kafka.bootstrap(listener));
        if let Some(mode) = self.policy_mode {
            launch = launch.set("virtualClusters.0.authorization", &policy::configuration(mode));
        }
        if !self.coalesces {
            launch = launch.set("audit.coalesce", "{offsets: 0s, decisions: 0s}");
        }
        if self.records_state {
            launch = launch.set("audit.rules", "[{events: [AdminChange], level: state}]");
        }
        launch.start()
    }
}

pub struct Round {
    pub number: u64,
    pub setup: Setup,
    pub names: Names,
    pub exchanges: Vec<Exchange>,
    pub authorizer_log: Vec<Logged>,
    pub partitions: Vec<Partition>,
    pub trail: Trail,
    pub proxy_stderr: String,
    /// For each kind of event, the indexes of the events and of the requests that they name.
    events: HashMap<String, Vec<(usize, usize)>>,
}

impl Round {
    pub fn exchange(&self, correlation_id: i64) -> Option<&Exchange> {
        self.exchanges.get(usize::try_from(correlation_id.checked_sub(1)?).ok()?)
    }

    /// The events of one kind, each with the request that it names as its cause.
    pub fn events<'a>(&'a self, kind: &'a str) -> impl Iterator<Item = (&'a Json, &'a Exchange)> {
        let events = self.events.get(kind).into_iter().flatten();
        events.map(|(event, cause)| (&self.trail[*event], &self.exchanges[*cause]))
    }

    /// The events of one kind that can stand for `exchange`. A coalesced one names only the last of
    /// its requests.
    pub fn events_for<'a>(
        &'a self,
        kind: &'a str,
        exchange: &'a Exchange,
    ) -> impl Iterator<Item = &'a Json> {
        let fits = |(event, cause): &(&Json, &Exchange)| {
            cause.id == exchange.id
                || cause.session == exchange.session
                    && cause.id > exchange.id
                    && event["count"].is_u64()
        };
        self.events(kind).filter(fits).map(|(event, _)| event)
    }

    /// What the authorizer decided for this principal and API while the request was under way.
    pub fn logged_for<'a>(&'a self, exchange: &'a Exchange) -> impl Iterator<Item = &'a Logged> {
        let lines = self.authorizer_log.iter().take(exchange.log_lines.end);
        lines
            .skip(exchange.log_lines.start)
            .filter(|line| line.principal == exchange.principal && line.api == exchange.call.api())
    }

    pub fn topic_name(&self, id: Uuid) -> Option<&str> {
        let prepared = self.names.topics.iter().find(|topic| topic.id == id);
        let stored = || self.partitions.iter().find(|partition| partition.topic_id == Some(id));
        prepared.map(|topic| &*topic.name).or_else(|| Some(&stored()?.topic))
    }
}

pub fn play(cluster: &Cluster, seed: u64, number: u64) -> Round {
    let setup = Setup::of_round(number);
    let names = cluster.prepare(number);
    let mut proxy = setup.start_proxy(cluster);
    let log = AuthorizerLog::from_now_on(&cluster.kafka.log_file(NODE));
    let clients = Clients::new(proxy.address(), setup.wants_login, names, log);
    let mut player = Player { clients, sessions: [None; 3], rng: Rng::with_seed(0) };

    let mut all = Call::all();
    Rng::with_seed(seed).shuffle(&mut all);
    let mut step_seeds = Rng::with_seed(Rng::with_seed(seed).u64(..) ^ number);
    for step in 0..STEPS {
        // An answer that comes out differently in a replay then changes only one step.
        player.rng = step_seeds.fork();
        if step == 0 {
            player.ask_for_names();
        }
        player.call(all[(number as usize * STEPS + step) % all.len()]);
        (0..2).for_each(|_| player.act());
    }

    let mut clients = player.clients;
    clients.sessions.clear();
    let trail = proxy.stop();
    clients.log.catch_up();
    let partitions =
        broker_logs::partitions(&cluster.kafka.data_folder(NODE), &clients.names.suffix);
    cluster.clear();
    Round {
        events: index_events(&trail, clients.exchanges.len()),
        number,
        setup,
        names: clients.names,
        exchanges: clients.exchanges,
        authorizer_log: clients.log.lines,
        partitions,
        trail,
        proxy_stderr: proxy.stderr(),
    }
}

fn index_events(trail: &Trail, requests: usize) -> HashMap<String, Vec<(usize, usize)>> {
    let mut events = HashMap::<_, Vec<_>>::new();
    for (index, event) in trail.iter().enumerate() {
        let kind = event["event"].as_str().unwrap();
        if matches!(kind, "Read" | "Write" | "OperationAllowed" | "OperationDenied") {
            let id = event["correlationId"].as_u64().unwrap_or(0) as usize;
            assert!((1..=requests).contains(&id), "no client sent the cause of {event}");
            events.entry(kind.to_owned()).or_default().push((index, id - 1));
        }
    }
    events
}

struct Player {
    clients: Clients,
    sessions: [Option<usize>; 3],
    rng: Rng,
}

impl Player {
    /// What the proxy learns while its caches are cold lasts for the whole round.
    fn ask_for_names(&mut self) {
        for _ in 0..self.rng.u8(..5) {
            let message = Call::new(self.rng.choice(NAMING).unwrap(), 0).message;
            let newer = message.versions.clone().rev().take(4).collect::<Vec<_>>();
            let version = self.rng.choice(newer).unwrap();
            self.call(Call { message, version });
        }
    }

    fn act(&mut self) {
        match self.rng.u8(..20) {
            0 | 1 => self.interleave(),
            2 => {
                let (session, call) = (self.session(), self.frequent_call());
                self.clients.send_generated(session, call, &mut self.rng);
                self.clients.hang_up(session);
            }
            3 => {
                let session = self.session();
                self.clients.hang_up(session);
            }
            4 => self.log_in_again(),
            _ => {
                let call = self.frequent_call();
                self.call(call);
            }
        }
    }

    fn call(&mut self, call: Call) {
        let session = self.session();
        self.clients.send_generated(session, call, &mut self.rng);
        self.clients.receive_all(session);
    }

    /// Two sessions send several requests each before either reads an answer.
    fn interleave(&mut self) {
        let sessions = [self.session(), self.session()];
        for _ in 0..self.rng.u8(3..7) {
            let call = match self.rng.bool() {
                true => self.frequent_call(),
                false => self.rng.choice(Call::all()).unwrap(),
            };
            let session = self.rng.choice(sessions).unwrap();
            self.clients.send_generated(session, call, &mut self.rng);
        }
        sessions.into_iter().for_each(|session| self.clients.receive_all(session));
    }

    fn log_in_again(&mut self) {
        let session = self.session();
        let own = self.clients.sessions[session].claimed.replace("User:", "");
        let user = if self.rng.bool() { &own } else { self.rng.choice(USERS).unwrap() };
        logins::attempt(&mut self.clients, session, user, 0.1, &mut self.rng);
    }

    fn frequent_call(&mut self) -> Call {
        Call::any_version(self.rng.choice(FREQUENT).unwrap(), &mut self.rng)
    }

    /// One of the sessions, which is replaced first if it has ended.
    fn session(&mut self) -> usize {
        let (slot, mut rng) = (self.rng.usize(..self.sessions.len()), self.rng.fork());
        for oddness in [0.15, 0.15, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0] {
            match self.sessions[slot] {
                Some(session) if self.clients.is_usable(session) => return session,
                Some(session) => self.clients.hang_up(session),
                None => {}
            }
            let session = self.clients.connect();
            self.sessions[slot] = Some(session);
            // The first slot is for the users who get far.
            let user = rng.choice(if slot == 0 { &USERS[..2] } else { &USERS[..] }).unwrap();
            logins::attempt(&mut self.clients, session, user, oddness, &mut rng);
        }
        panic!("no client can log in");
    }
}
