//! Counts connections, overall and by address, and turns away those past the limits.

use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Instant;

use foldhash::HashMap;
use kwitness_config::Limits;
use parking_lot::Mutex;

use crate::throttle::Throttle;

/// Their keys, in the order in which they are tried.
pub const LIMITS: [&str; 4] = [
    "maxConnectionsPerAddress",
    "maxConnectionRatePerAddress",
    "maxConnections",
    "maxConnectionRate",
];
const BURST_SECONDS: f64 = 10.0;
/// Refusals a second that get events: overall, and from one address, which so cannot use them all.
const RECORDED: [f64; 2] = [20.0, 1.0];
const FIRST_SWEEP: usize = 1024;

pub(super) struct ConnectionLimits {
    limits: Arc<Limits>,
    state: Mutex<State>,
}

struct State {
    all: Count,
    /// Only a connection that is let in adds an address, so the limits bound this table.
    by_address: HashMap<IpAddr, Count>,
    sweep_at: usize,
}

struct Count {
    open: usize,
    arrivals: Throttle,
    refusals: Throttle,
}

/// A connection counts until this is dropped.
pub(super) struct ConnectionSlot {
    connections: Arc<ConnectionLimits>,
    address: IpAddr,
}

#[derive(Debug, PartialEq)]
pub(super) struct TurnedAway {
    /// The limit's key.
    pub limit: &'static str,
    /// For a refusal that is to be recorded: how many were not since the last that was.
    pub unrecorded: Option<u64>,
}

impl ConnectionLimits {
    pub fn new(limits: Arc<Limits>) -> Arc<Self> {
        let state = State {
            all: Count::new(limits.max_connection_rate, RECORDED[0]),
            by_address: HashMap::default(),
            sweep_at: FIRST_SWEEP,
        };
        Arc::new(Self { limits, state: Mutex::new(state) })
    }

    pub fn admit(
        self: &Arc<Self>,
        address: IpAddr,
        now: Instant,
    ) -> Result<ConnectionSlot, TurnedAway> {
        let (State { all, by_address, sweep_at }, limits) = (&mut *self.state.lock(), &self.limits);
        if let Some(limit) = self.limit_reached(all, by_address.get_mut(&address), now) {
            let has_share = by_address
                .get_mut(&address)
                .is_none_or(|own| own.refusals.admit(now, true).is_some());
            return Err(TurnedAway { limit, unrecorded: all.refusals.admit(now, has_share) });
        }
        if by_address.len() >= *sweep_at {
            by_address.retain(|_, own| own.open > 0 || !own.arrivals.is_rested(now));
            by_address.shrink_to_fit();
            *sweep_at = FIRST_SWEEP.max(2 * by_address.len());
        }
        let first = || Count::new(limits.max_connection_rate_per_address, RECORDED[1]);
        for count in [all, by_address.entry(address).or_insert_with(first)] {
            count.open += 1;
            count.arrivals.admit(now, true);
        }
        Ok(ConnectionSlot { connections: self.clone(), address })
    }

    fn limit_reached(
        &self,
        all: &mut Count,
        own: Option<&mut Count>,
        now: Instant,
    ) -> Option<&'static str> {
        let (open, may_arrive) =
            own.map_or((0, true), |own| (own.open, own.arrivals.has_token(now)));
        let are_reached = [
            open >= self.limits.max_connections_per_address.get(),
            !may_arrive,
            all.open >= self.limits.max_connections.get(),
            !all.arrivals.has_token(now),
        ];
        LIMITS
            .into_iter()
            .zip(are_reached)
            .find_map(|(limit, is_reached)| is_reached.then_some(limit))
    }
}

impl Count {
    fn new(rate: NonZeroUsize, recorded: f64) -> Self {
        let throttle = |rate| Throttle::new(rate * BURST_SECONDS, rate);
        Self { open: 0, arrivals: throttle(rate.get() as f64), refusals: throttle(recorded) }
    }
}

impl Drop for ConnectionSlot {
    fn drop(&mut self) {
        let State { all, by_address, .. } = &mut *self.connections.state.lock();
        all.open -= 1;
        by_address.entry(self.address).and_modify(|own| own.open -= 1);
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn address(number: u32) -> IpAddr {
        std::net::Ipv4Addr::from(number).into()
    }

    #[test]
    fn a_flood_is_held_to_its_rate_and_its_refusals_are_counted() {
        let (connections, start) = (ConnectionLimits::new(Arc::default()), Instant::now());
        let at = |micros| start + Duration::from_micros(micros);
        let (mut entered, mut recorded, mut counted) = (0, 0, 0);
        for attempt in 0..=200_000 {
            match connections.admit(address(1), at(attempt * 100)) {
                Ok(_) => entered += 1,
                Err(TurnedAway { unrecorded: Some(before), .. }) => {
                    (recorded, counted) = (recorded + 1, counted + 1 + before);
                }
                Err(_) => {}
            }
        }
        // Twenty seconds, and ten seconds' worth at once.
        assert!((29_999..=30_000).contains(&entered), "{entered}");
        assert!((28..=30).contains(&recorded), "{recorded}");
        assert!((190_000..=200_001).contains(&(entered + counted)), "{counted}");
        assert!(connections.admit(address(2), at(20_000_000)).is_ok());
    }

    #[test]
    fn addresses_that_have_left_are_forgotten_and_those_that_stay_are_not() {
        let limits = Limits { max_connections_per_address: NonZeroUsize::MIN, ..Limits::default() };
        let (connections, start) = (ConnectionLimits::new(Arc::new(limits)), Instant::now());
        let at = |millis: u32| start + Duration::from_millis(millis.into());
        let _stays = connections.admit(address(0), start);
        (1..50_000)
            .for_each(|number| assert!(connections.admit(address(number), at(number)).is_ok()));
        assert!(connections.state.lock().by_address.len() <= FIRST_SWEEP);
        let refusal = TurnedAway { limit: "maxConnectionsPerAddress", unrecorded: Some(0) };
        assert_eq!(connections.admit(address(0), at(50_000)).err(), Some(refusal));
    }
}
