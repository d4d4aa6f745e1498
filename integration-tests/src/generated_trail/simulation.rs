//! Runs the connections in the order in which their windows end, and passes their events to the
//! proxies.
//!
//! Connections are scheduled in *busy time*, in which the clients never pause. The wall clock runs
//! at least as fast as that, and faster where the trail would otherwise exceed its rate of events.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::io;

use fastrand::Rng;
use kwitness::events::{Ending, Event, Party, Timestamp};

use super::cluster::Topic;
use super::connection::Connection;
use super::incidents::{Incident, Operators};
use super::proxy::Proxy;
use super::random::Draw;
use super::{Facts, GeneratedTrail, SECOND, applications};

/// The chance of an incident after each window.
const INCIDENT_CHANCE: f64 = 0.0005;
/// The busy time within which the wall clock makes up for most of its lag, in microseconds.
const CATCH_UP: f64 = 20_000.0;

/// What happens once in a trail, whatever its length.
#[derive(Clone, Copy)]
enum Milestone {
    Incident(Incident),
    Restart(Ending),
}

struct Simulation<'a, F> {
    trail: &'a GeneratedTrail,
    each: F,
    rng: Rng,
    topics: Vec<Topic>,
    connections: Vec<Connection>,
    operators: Operators,
    proxies: Vec<Proxy>,
    now: i64,
    events: Vec<Event>,
    facts: Facts,
}

pub(super) fn run(
    trail: &GeneratedTrail,
    each: impl FnMut(usize, &[u8]) -> io::Result<()>,
) -> io::Result<Facts> {
    let (mut rng, start) = (Rng::with_seed(trail.seed), trail.start.micros());
    let mut topics = Topic::all(&mut rng);
    topics.iter_mut().zip(&trail.topic_ids).for_each(|(topic, id)| topic.id = *id);
    let mut simulation = Simulation {
        connections: applications::connections(&topics, &mut rng),
        operators: Operators::new(&mut rng),
        proxies: (0..trail.proxies).map(|n| Proxy::start(trail, n, start, rng.fork())).collect(),
        now: start + SECOND / 10,
        events: Vec::new(),
        facts: Facts::default(),
        trail,
        each,
        rng,
        topics,
    };
    simulation.run()?;
    Ok(simulation.facts)
}

impl<F: FnMut(usize, &[u8]) -> io::Result<()>> Simulation<'_, F> {
    fn run(&mut self) -> io::Result<()> {
        (0..self.proxies.len()).try_for_each(|proxy| self.pass_on(proxy))?;
        // A short trail has fewer clients, or it would consist of their logins.
        let arrivals = (20_000.0 / self.trail.events as f64).clamp(1.0, 40.0) * SECOND as f64;
        let mut due: BinaryHeap<_> = (0..self.connections.len())
            .map(|index| Reverse(((self.rng.f64() * arrivals) as i64, index)))
            .collect();
        let (mut milestones, mut busy_time, mut open) = (self.milestones(), 0, 0);
        // Each open session will end with up to three more events.
        while self.facts.events + 3 * open < self.trail.events || !milestones.is_empty() {
            let progress = self.facts.events + 3 * open;
            if let Some((_, milestone)) = milestones.pop_if(|(at, _)| *at <= progress) {
                self.reach(milestone)?;
                open = self.connections.iter().filter(|each| each.is_open()).count() as u64;
                continue;
            }
            let Reverse((time, index)) = due.pop().unwrap();
            self.advance_clock(time - std::mem::replace(&mut busy_time, time));
            let connection = &mut self.connections[index];
            let topic = &mut self.topics[connection.topic];
            if topic.is_deleted {
                continue;
            }
            match connection.is_open() {
                true => open -= 1,
                false => connection.proxy = self.rng.usize(..self.proxies.len()),
            }
            let pause = connection.advance(topic, self.now, &mut self.rng, &mut self.events);
            open += u64::from(connection.is_open());
            due.push(Reverse((time + pause, index)));
            let proxy = connection.proxy;
            self.publish(proxy)?;
            if self.rng.chance(INCIDENT_CHANCE) {
                let incident = Incident::any(&mut self.rng);
                self.cause(incident)?;
            }
        }
        self.facts.end = Timestamp::from_micros(self.now);
        (0..self.proxies.len()).try_for_each(|proxy| self.stop(proxy, Ending::Clean))
    }

    /// Each with the number of events after which it is due, the last one first.
    fn milestones(&mut self) -> Vec<(u64, Milestone)> {
        let GeneratedTrail { events, restarts, crashes, .. } = *self.trail;
        let incidents = Incident::RECURRING.map(|(incident, _)| incident);
        let incidents = incidents.into_iter().chain([Incident::DeleteTopic]).zip(2..);
        let mut milestones: Vec<_> = incidents
            .map(|(incident, tenths)| (events * tenths / 10, Milestone::Incident(incident)))
            .collect();
        let mut endings = vec![Ending::Clean; restarts as usize];
        endings.extend(vec![Ending::Crash; crashes as usize]);
        self.rng.shuffle(&mut endings);
        let spacing = events / (restarts + crashes + 1);
        milestones.extend(
            endings.into_iter().zip(1..).map(|(how, n)| (n * spacing, Milestone::Restart(how))),
        );
        milestones.sort_by_key(|(at, _)| Reverse(*at));
        milestones
    }

    fn advance_clock(&mut self, busy_micros: i64) {
        let elapsed = self.facts.events as f64 / self.trail.events_per_second * SECOND as f64;
        let lag = (self.trail.start.micros() + elapsed as i64 - self.now) as f64;
        self.now += busy_micros.max((lag * (busy_micros as f64 / CATCH_UP).min(1.0)) as i64);
    }

    fn reach(&mut self, milestone: Milestone) -> io::Result<()> {
        match milestone {
            Milestone::Incident(incident) => self.cause(incident),
            Milestone::Restart(ending) => {
                let proxy = self.rng.usize(..self.proxies.len());
                self.stop(proxy, ending)?;
                self.now += self.rng.i64(SECOND / 5..SECOND);
                self.proxies[proxy].restart(self.now, ending);
                self.now += SECOND / 10;
                self.pass_on(proxy)
            }
        }
    }

    fn cause(&mut self, incident: Incident) -> io::Result<()> {
        let last = self.topics.len() - 1;
        let topic = if let Incident::DeleteTopic = incident {
            self.close_where(|connection| connection.topic == last, Some(Party::Client))?;
            last
        } else {
            self.rng.usize(..last)
        };
        let topic = &mut self.topics[topic];
        self.operators.cause(incident, topic, self.now, &mut self.rng, &mut self.events);
        let proxy = self.rng.usize(..self.proxies.len());
        self.publish(proxy)
    }

    fn stop(&mut self, proxy: usize, ending: Ending) -> io::Result<()> {
        let initiator = (ending == Ending::Clean).then_some(Party::Proxy);
        self.close_where(|connection| connection.proxy == proxy, initiator)?;
        if ending == Ending::Clean {
            self.proxies[proxy].shut_down(self.now);
        }
        self.pass_on(proxy)
    }

    fn close_where(
        &mut self,
        is_affected: impl Fn(&Connection) -> bool,
        initiator: Option<Party>,
    ) -> io::Result<()> {
        for index in 0..self.connections.len() {
            let connection = &mut self.connections[index];
            if connection.is_open() && is_affected(connection) {
                self.now += self.rng.i64(5..80);
                let (topic, proxy) = (&mut self.topics[connection.topic], connection.proxy);
                connection.close(topic, self.now, initiator, &mut self.rng, &mut self.events);
                self.publish(proxy)?;
            }
        }
        Ok(())
    }

    fn publish(&mut self, proxy: usize) -> io::Result<()> {
        if !self.events.is_empty() {
            self.proxies[proxy].advance_to(self.now);
        }
        for event in self.events.drain(..) {
            self.facts.note(&event, self.facts.events < self.trail.events / 2);
            self.proxies[proxy].write(&event);
        }
        self.pass_on(proxy)
    }

    fn pass_on(&mut self, proxy: usize) -> io::Result<()> {
        let (lines, mut start) = (&mut self.proxies[proxy].lines, 0);
        for end in memchr::memchr_iter(b'\n', lines) {
            (self.each)(proxy, &lines[std::mem::replace(&mut start, end + 1)..=end])?;
            self.facts.events += 1;
        }
        self.facts.bytes += lines.len() as u64;
        lines.clear();
        Ok(())
    }
}
