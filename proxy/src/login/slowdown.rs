//! Slows the guessing of passwords.
//!
//! After a few failures, the attempts of an address take turns, with a pause between them that grows
//! with each failure. The pause comes before the check, so neither parallel connections nor hanging
//! up early get round it. A user who has logged in from an address is counted apart from it, so that
//! one client with an old password does not hold up the others behind the same NAT.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use indexmap::IndexMap;
use parking_lot::Mutex;

const FREE_FAILURES: u32 = 3;
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// An attempt whose turn is further away is refused unchecked.
pub const LONGEST_WAIT: Duration = Duration::from_secs(5);
const FORGOTTEN_AFTER: Duration = Duration::from_secs(300);
/// For each of the two tables. Past it, a new entry displaces one at random.
const MAX_ENTRIES: usize = 65_536;

#[derive(Default)]
pub struct Slowdown(Mutex<Tables>);

#[derive(Default)]
struct Tables {
    addresses: IndexMap<IpAddr, Failures>,
    known_users: IndexMap<(IpAddr, String), Failures>,
}

#[derive(Default)]
struct Failures {
    count: u32,
    latest: Option<Instant>,
    latest_turn: Option<Instant>,
}

impl Slowdown {
    /// Reserves the next turn, and returns the time until then. `None` if it is too far away.
    pub fn wait(&self, peer: IpAddr, user: &str, now: Instant) -> Option<Duration> {
        let mut tables = self.0.lock();
        let failures = tables.of(peer, user);
        let excess = failures.count_at(now).checked_sub(FREE_FAILURES);
        let (Some(excess), Some(before)) = (excess, failures.latest.max(failures.latest_turn))
        else {
            return Some(Duration::ZERO);
        };
        let turn = now.max(before + (FIRST_PAUSE * (1 << excess.min(8))).min(LONGEST_PAUSE));
        (turn - now <= LONGEST_WAIT).then(|| *failures.latest_turn.insert(turn) - now)
    }

    pub fn note_failure(&self, peer: IpAddr, user: &str, now: Instant) {
        let mut tables = self.0.lock();
        let failures = tables.of(peer, user);
        (failures.count, failures.latest) = (failures.count_at(now).saturating_add(1), Some(now));
    }

    pub fn note_success(&self, peer: IpAddr, user: &str) {
        *entry(&mut self.0.lock().known_users, (network(peer), user.into())) = Failures::default();
    }
}

impl Tables {
    fn of(&mut self, peer: IpAddr, user: &str) -> &mut Failures {
        match self.known_users.get_mut(&(network(peer), user.to_owned())) {
            Some(failures) => failures,
            None => entry(&mut self.addresses, network(peer)),
        }
    }
}

impl Failures {
    fn count_at(&self, now: Instant) -> u32 {
        self.latest.filter(|latest| now < *latest + FORGOTTEN_AFTER).map_or(0, |_| self.count)
    }
}

fn entry<K: std::hash::Hash + Eq>(table: &mut IndexMap<K, Failures>, key: K) -> &mut Failures {
    if table.len() >= MAX_ENTRIES && !table.contains_key(&key) {
        table.swap_remove_index(usize::from_le_bytes(super::random()) % MAX_ENTRIES);
    }
    table.entry(key).or_default()
}

/// One IPv6 host can use a whole /64.
fn network(peer: IpAddr) -> IpAddr {
    match peer {
        IpAddr::V4(_) => peer,
        IpAddr::V6(address) => IpAddr::V6((address.to_bits() >> 64 << 64).into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parallel_guesses_take_turns_and_spare_other_addresses_and_known_users() {
        let (slowdown, now) = (Slowdown::default(), Instant::now());
        let [guesser, other] = [[10, 0, 0, 1], [10, 0, 0, 2]].map(IpAddr::from);
        let millis = |peer, user, at| slowdown.wait(peer, user, at).map(|wait| wait.as_millis());
        slowdown.note_success(guesser, "alice");
        for user in ["a", "b", "c"] {
            assert_eq!(millis(guesser, user, now), Some(0));
            slowdown.note_failure(guesser, user, now);
        }
        assert_eq!(millis(guesser, "d", now), Some(250));
        (0..3).for_each(|_| slowdown.note_failure(guesser, "d", now));
        assert_eq!(
            ["e", "f", "g"].map(|user| millis(guesser, user, now)),
            [Some(2250), Some(4250), None]
        );
        assert_eq!([millis(guesser, "alice", now), millis(other, "e", now)], [Some(0); 2]);
        assert_eq!(millis(guesser, "e", now + FORGOTTEN_AFTER), Some(0));
    }
}
