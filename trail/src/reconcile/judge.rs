//! Says what an unexplained batch or member is. Times are in microseconds since 1970.

use std::collections::HashMap;

use kwitness_events::Kind;

use super::ledger::{Ledger, Scope};
use super::partition::{Hole, Partition, SLACK};
use crate::rows::{LapseKind, Survey};

/// A crash also loses the events that were being coalesced, which are older than the last one stored.
const LOST_BEFORE_LAPSE: i64 = 5_000_000;

pub struct Judge {
    pub start: i64,
    pub end: Option<i64>,
    /// The trail may yet get the events after this time.
    horizon: Option<i64>,
    lag: i64,
    lapses: Vec<(i64, i64)>,
    has_decisions: bool,
}

/// What the header of a stored batch says.
pub struct Stored {
    pub records: u64,
    pub first_time: i64,
    pub last_time: i64,
    pub producer_id: Option<i64>,
}

/// A member of a group, as its coordinator describes it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Member {
    pub group: String,
    pub client_id: String,
    pub host: String,
    pub id: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    OutsidePeriod,
    /// Its event may not have reached the source yet.
    TooRecent,
    UnknownWrite,
    InGap,
    Unrecorded,
}

impl Judge {
    /// `lag` is how far the sources may be behind at the time `now`.
    pub fn new(survey: &Survey, scope: &Scope, now: i64, lag: i64) -> anyhow::Result<Self> {
        let timeline = &survey.timeline;
        anyhow::ensure!(
            !timeline.has_summaries(),
            "the trail has summaries in place of Write events; give the full trail, such as the archive"
        );
        let begin = timeline.complete_from().ok_or(anyhow::anyhow!("the trail is empty"))?;
        // A gap that nothing declares excuses nothing, or removing events would hide a write.
        let lapses = timeline.lapses().into_iter().filter(|lapse| lapse.kind != LapseKind::Gap);
        Ok(Self {
            start: scope.since.map_or(begin, |since| since.micros().max(begin)),
            end: scope.until.map(|until| until.micros()),
            horizon: (lag > 0 && timeline.is_open()).then_some(now - lag),
            lag,
            lapses: lapses
                .map(|lapse| (lapse.from.micros() - LOST_BEFORE_LAPSE, lapse.to.micros()))
                .collect(),
            has_decisions: !timeline.may_omit(
                Kind::OperationAllowed,
                Some(kwitness_events::Timestamp::from_micros(scope.members_since)),
                None,
            ),
        })
    }

    /// Whether any of the hole can have been filled within the period.
    pub fn concerns(&self, hole: &Hole) -> bool {
        hole.before.is_none_or(|before| before >= self.start)
            && hole.after.zip(self.end).is_none_or(|(after, end)| after <= end)
    }

    /// Whether timestamps must tell where in the hole the period starts, and where it ends.
    pub fn open_ends(&self, hole: &Hole) -> (bool, bool) {
        (
            hole.after.is_none_or(|after| after < self.start),
            self.end.is_some_and(|end| hole.before.is_none_or(|before| before > end)),
        )
    }

    /// A write of unknown outcome explains only as many records as it had.
    pub fn batch(&self, partition: &mut Partition, hole: &Hole, batch: &Stored) -> Verdict {
        let (after, before) = (hole.after.unwrap_or(i64::MIN), hole.before.unwrap_or(i64::MAX));
        let (earliest, latest) = (after.min(before), after.max(before));
        let [first, last] =
            [batch.first_time, batch.last_time].map(|time| time.clamp(earliest, latest));
        if last < self.start || self.end.is_some_and(|end| first > end) {
            return Verdict::OutsidePeriod;
        }
        if let Some(horizon) = self.horizon.filter(|horizon| latest >= *horizon) {
            // Its timestamp may be old, as with MirrorMaker, so its producer and its neighbour count too.
            let is_known = batch.producer_id.is_some_and(|id| partition.producers.contains(&id));
            if is_known
                || after >= horizon - self.lag
                || (horizon..horizon + 2 * self.lag).contains(&last)
            {
                return Verdict::TooRecent;
            }
        }
        let explaining = partition.unknown.iter_mut().find(|write| {
            write.producer_id == batch.producer_id
                && write.records >= batch.records
                && write.from - SLACK <= latest
                && earliest <= write.to + SLACK
        });
        if let Some(write) = explaining {
            write.records -= batch.records;
            return Verdict::UnknownWrite;
        }
        let is_in = |&(from, to): &(i64, i64)| from <= last && first <= to;
        // Between two writes that are close to a lapse, the timestamp does not matter.
        let is_enclosed = |&(from, to): &(i64, i64)| {
            from - SLACK <= earliest && earliest <= to && from <= latest && latest <= to + SLACK
        };
        match self.lapses.iter().any(|lapse| is_in(lapse) || is_enclosed(lapse)) {
            true => Verdict::InGap,
            false => Verdict::Unrecorded,
        }
    }

    /// The members that did not connect through a proxy, each with the reason for saying so.
    /// `are_addresses_given` says that the ledger has every address from which the proxies connect.
    pub fn direct_members(
        &self,
        ledger: &Ledger,
        members: Vec<Member>,
        are_addresses_given: bool,
    ) -> Vec<(Member, &'static str)> {
        let is_at_proxy = |member: &Member| {
            let host = member.host.parse::<std::net::IpAddr>().ok();
            ledger
                .proxy_addresses
                .iter()
                .any(|address| host.is_some() && address.parse().ok() == host)
        };
        let mut alike = HashMap::<_, Vec<_>>::new();
        members.into_iter().for_each(|member| {
            alike.entry((member.group.clone(), member.client_id.clone())).or_default().push(member)
        });
        let mut direct = Vec::new();
        for (key, mut members) in alike {
            if are_addresses_given {
                let elsewhere = members.extract_if(.., |member| !is_at_proxy(member));
                direct.extend(elsewhere.map(|member| (member, "its address is not a proxy's")));
            }
            members.sort_by_key(|member| !is_at_proxy(member));
            let sessions = ledger.members.get(&key).map_or(0, |sessions| sessions.len());
            let reason = match sessions {
                0 => "the trail has no session of this client in the group",
                _ => {
                    "the group has more members with this client id than the trail has sessions, and it may be another of them"
                }
            };
            // Where the trail lacks sessions for a reason of its own, only the address can tell.
            let is_reliable = self.has_decisions && self.horizon.is_none();
            let unexplained = members
                .into_iter()
                .skip(sessions)
                .filter(|member| is_reliable || !is_at_proxy(member));
            direct.extend(unexplained.map(|member| (member, reason)));
        }
        direct.sort();
        direct
    }
}
