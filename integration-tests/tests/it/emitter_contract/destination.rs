//! A destination for each type of emitter, which misbehaves in the same ways on command.

use std::collections::BTreeMap;
use std::fs;
use std::io::{BufRead, BufReader};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread::JoinHandle;

use kwitness_integration_tests::trail::Trail;
use kwitness_integration_tests::{free_ports, scratch, wait_for};
use parking_lot::Mutex;
use serde_json::Value;

use super::protocols;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Log,
    Kafka,
    Http,
    Otlp,
}

impl Kind {
    pub fn named(name: &str) -> Self {
        let all = [Self::Log, Self::Kafka, Self::Http, Self::Otlp];
        all.into_iter().find(|kind| format!("{kind:?}").eq_ignore_ascii_case(name)).unwrap()
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Behaviour {
    Sound,
    Hangs(Stage),
    /// Refuses every request that has an event with this text in it.
    Refuses(&'static str),
    /// Refuses every request that has more bytes of events than this.
    Limits(usize, Words),
    Gone,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stage {
    Connected,
    RequestRead,
    AnswerBegun,
}

/// How a size limit is stated.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Words {
    Usual,
    Unusual,
    /// The connection is closed.
    None,
}

/// What a server does with one request.
pub enum Verdict {
    Accept,
    Refuse,
    TooLarge(Words),
    Hang(Stage),
}

/// What the connections of one destination share.
pub struct State {
    pub behaviour: Mutex<Behaviour>,
    /// The port that a broker tells its clients.
    pub advertised_port: Mutex<u16>,
    /// The request line and the headers of each HTTP request, and the headers of each gRPC call.
    pub heads: Mutex<Vec<String>>,
    pub refusals: AtomicUsize,
    /// How many events a server has accepted, repeats included.
    pub accepted: AtomicUsize,
    events: Mutex<BTreeMap<u64, Value>>,
}

impl State {
    /// Decides on a request, and keeps its events if it is accepted.
    pub fn judge(&self, events: &[String]) -> Verdict {
        let verdict = match *self.behaviour.lock() {
            Behaviour::Hangs(stage) => return Verdict::Hang(stage),
            Behaviour::Refuses(text) if events.iter().any(|event| event.contains(text)) => {
                Verdict::Refuse
            }
            Behaviour::Limits(limit, words) if events.concat().len() > limit => {
                Verdict::TooLarge(words)
            }
            _ => Verdict::Accept,
        };
        match verdict {
            Verdict::Accept => {
                self.accepted.fetch_add(events.len(), Ordering::Relaxed);
                events.iter().for_each(|event| self.keep(event));
            }
            _ => drop(self.refusals.fetch_add(1, Ordering::Relaxed)),
        }
        verdict
    }

    fn keep(&self, line: &str) {
        let event: Value = serde_json::from_str(line).unwrap();
        self.events.lock().insert(event["seq"].as_u64().unwrap(), event);
    }
}

/// A listener on loopback that runs a thread for each connection. Dropping it closes them all.
pub struct Server {
    port: u16,
    is_stopped: Arc<AtomicBool>,
    connections: Arc<Mutex<Vec<TcpStream>>>,
    acceptor: Option<JoinHandle<()>>,
}

impl Server {
    /// A connection stays open when `serve` returns, unless `serve` has shut it down.
    pub fn start(port: u16, serve: impl Fn(TcpStream) + Clone + Send + 'static) -> Self {
        let listener = wait_for("the port", || TcpListener::bind(("127.0.0.1", port)).ok());
        let (is_stopped, connections) = <(Arc<AtomicBool>, Arc<Mutex<Vec<_>>>)>::default();
        let (stop, open) = (is_stopped.clone(), connections.clone());
        let acceptor = std::thread::spawn(move || {
            for stream in listener.incoming().flatten().take_while(|_| !stop.load(Ordering::SeqCst))
            {
                stream.set_nodelay(true).unwrap();
                open.lock().push(stream.try_clone().unwrap());
                let serve = serve.clone();
                std::thread::spawn(move || serve(stream));
            }
        });
        Self { port, is_stopped, connections, acceptor: Some(acceptor) }
    }

    pub fn close_connections(&self) {
        self.connections.lock().drain(..).for_each(|stream| drop(stream.shutdown(Shutdown::Both)));
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.is_stopped.store(true, Ordering::SeqCst);
        let _wake_up = TcpStream::connect(("127.0.0.1", self.port));
        self.acceptor.take().map(JoinHandle::join);
        self.close_connections();
    }
}

pub struct Destination {
    kind: Kind,
    pub port: u16,
    pub state: Arc<State>,
    server: Mutex<Option<Server>>,
    folder: tempfile::TempDir,
}

impl Destination {
    pub fn new(kind: Kind) -> Self {
        let port = free_ports(1);
        let state = Arc::new(State {
            behaviour: Mutex::new(Behaviour::Gone),
            advertised_port: Mutex::new(port),
            heads: Mutex::default(),
            refusals: AtomicUsize::new(0),
            accepted: AtomicUsize::new(0),
            events: Mutex::default(),
        });
        let destination = Self { kind, port, state, server: Mutex::default(), folder: scratch() };
        destination.set(Behaviour::Sound);
        destination
    }

    /// The entry of `audit.emitters` that leads here.
    pub fn emitter(&self, settings: &str) -> String {
        self.emitter_at("http", self.port, settings)
    }

    pub fn emitter_at(&self, scheme: &str, port: u16, settings: &str) -> String {
        let (kind, place) = match self.kind {
            Kind::Log => ("log", format!("to: '{}'", self.log().display())),
            Kind::Kafka => ("kafka", format!("bootstrapServers: '127.0.0.1:{port}'")),
            Kind::Http => ("http", format!("url: '{scheme}://127.0.0.1:{port}/in'")),
            Kind::Otlp => ("otlp", format!("url: '{scheme}://127.0.0.1:{port}'")),
        };
        format!("{{{kind}: {{name: siem, {place}, {settings}}}}}")
    }

    /// The events that it has accepted, each once, in the order of `seq`.
    pub fn received(&self) -> Trail {
        if self.log().is_file() {
            Trail::read(&self.log()).iter().for_each(|event| self.state.keep(&event.to_string()));
        }
        Trail(self.state.events.lock().values().cloned().collect())
    }

    pub fn refusals(&self) -> usize {
        self.state.refusals.load(Ordering::Relaxed)
    }

    pub fn set(&self, behaviour: Behaviour) {
        let before = std::mem::replace(&mut *self.state.behaviour.lock(), behaviour);
        if self.kind == Kind::Log {
            return self.set_up_log(before, behaviour);
        }
        let mut server = self.server.lock();
        match (&*server, behaviour) {
            (_, Behaviour::Gone) => *server = None,
            (Some(server), Behaviour::Hangs(Stage::Connected)) => server.close_connections(),
            (Some(_), _) => {}
            (None, _) => {
                let (kind, state) = (self.kind, self.state.clone());
                let serve = move |stream| protocols::serve(kind, stream, &state);
                *server = Some(Server::start(self.port, serve));
            }
        }
    }

    /// Puts a new file or server in the place of the old one.
    pub fn replace(&self) {
        self.set(Behaviour::Gone);
        self.set(Behaviour::Sound);
        if self.kind == Kind::Log {
            fs::write(self.log(), "").unwrap();
        }
    }

    fn log(&self) -> PathBuf {
        self.folder.path().join("logs/audit.jsonl")
    }

    /// A pipe that nobody reads hangs, `/dev/full` refuses, and no folder can be made where a file is.
    fn set_up_log(&self, before: Behaviour, behaviour: Behaviour) {
        let (log, folder) = (self.log(), self.folder.path().join("logs"));
        if matches!(before, Behaviour::Hangs(_)) {
            let state = self.state.clone();
            let read = move || BufReader::new(fs::File::open(log).unwrap()).lines();
            std::thread::spawn(move || {
                read().map_while(Result::ok).for_each(|line| state.keep(&line))
            });
            return;
        }
        self.received();
        let draft = self.folder.path().join("draft");
        match behaviour {
            Behaviour::Gone => {
                fs::remove_dir_all(&folder).unwrap();
                return fs::write(folder, "").unwrap();
            }
            Behaviour::Sound if before == Behaviour::Gone => {
                let _ = fs::remove_file(&folder);
                return fs::create_dir_all(folder).unwrap();
            }
            Behaviour::Hangs(_) => {
                rustix::fs::mkfifoat(rustix::fs::CWD, &draft, 0o600.into()).unwrap();
            }
            Behaviour::Refuses(_) => std::os::unix::fs::symlink("/dev/full", &draft).unwrap(),
            _ => fs::write(&draft, "").unwrap(),
        }
        fs::rename(draft, log).unwrap();
    }
}
