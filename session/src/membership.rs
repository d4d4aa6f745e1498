//! Tells a member that leaves its group from a client that removes another's member.
//!
//! Both send the same request, and its `reason` is whatever the client likes. What differs is that
//! the coordinator has accepted the member's joins and heartbeats. Some clients use several
//! connections for those, so the sessions of a cluster pool what they have seen. Each entry belongs
//! to the sessions that added it and goes with them, so no client can push out another's.

use std::collections::VecDeque;
use std::collections::hash_map::{Entry, HashMap, RandomState};
use std::hash::{BuildHasher, Hash};
use std::net::IpAddr;
use std::sync::Arc;

use parking_lot::Mutex;

/// Past this, a session forgets its own oldest membership.
const MAX_PER_SESSION: usize = 64;

/// A group member, and the client that acts as it.
#[derive(Hash)]
pub struct Member<'a> {
    pub group_id: &'a str,
    pub member_id: &'a str,
    pub principal: Option<&'a str>,
    pub client_id: Option<&'a str>,
    pub peer: IpAddr,
}

/// The memberships of all open sessions of a cluster.
#[derive(Default)]
pub struct Members {
    /// Keyed at random, so that a client cannot aim at another's fingerprint.
    hasher: RandomState,
    sessions_by_fingerprint: Mutex<HashMap<u64, usize>>,
}

/// One session's share of the [`Members`].
pub struct Memberships {
    all: Arc<Members>,
    own: VecDeque<u64>,
}

impl Memberships {
    pub fn new(all: Arc<Members>) -> Self {
        Self { all, own: VecDeque::new() }
    }

    /// Notes that the coordinator has accepted this client as the member.
    pub fn confirm(&mut self, member: &Member) {
        let fingerprint = self.all.hasher.hash_one(member);
        if self.own.contains(&fingerprint) {
            return;
        }
        *self.all.sessions_by_fingerprint.lock().entry(fingerprint).or_default() += 1;
        self.own.push_back(fingerprint);
        self.shrink_to(MAX_PER_SESSION);
    }

    pub fn is_confirmed(&self, member: &Member) -> bool {
        self.all.sessions_by_fingerprint.lock().contains_key(&self.all.hasher.hash_one(member))
    }

    fn shrink_to(&mut self, length: usize) {
        for fingerprint in self.own.drain(..self.own.len().saturating_sub(length)) {
            if let Entry::Occupied(mut sessions) =
                self.all.sessions_by_fingerprint.lock().entry(fingerprint)
            {
                *sessions.get_mut() -= 1;
                if *sessions.get() == 0 {
                    sessions.remove();
                }
            }
        }
    }
}

impl Drop for Memberships {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn member<'a>(member_id: &'a str, client_id: &'a str) -> Member<'a> {
        let (principal, client_id) = (Some("User:alice"), Some(client_id));
        Member { group_id: "g", member_id, principal, client_id, peer: [127, 0, 0, 1].into() }
    }

    #[test]
    fn a_membership_lasts_as_long_as_its_session_whatever_others_add() {
        let all = Arc::<Members>::default();
        let [mut joiner, leaver, mut flooder] = [(); 3].map(|()| Memberships::new(all.clone()));
        joiner.confirm(&member("m", "app"));
        (0..10_000).for_each(|number| flooder.confirm(&member(&number.to_string(), "flood")));
        assert_eq!(all.sessions_by_fingerprint.lock().len(), 1 + MAX_PER_SESSION);
        assert!(leaver.is_confirmed(&member("m", "app")));
        assert!(!leaver.is_confirmed(&member("m", "admin")));
        drop(joiner);
        assert!(!leaver.is_confirmed(&member("m", "app")));
    }
}
