//! Fetches the batch headers in the holes that a trail leaves, and turns them into findings.

use kwitness_events::Timestamp;
use kwitness_trail::reconcile::{Hole, Judge, Member, Partition, Stored, Verdict};
use serde::Serialize;

use crate::admin::{Admin, Log};

/// Past this the search ends, which bounds the memory. The answer is "yes" long before.
pub const MAX_FINDINGS: usize = 100_000;

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Finding {
    pub finding: &'static str,
    topic_name: Option<String>,
    partition: Option<i32>,
    offsets: Option<[kwitness_events::OffsetRange; 1]>,
    records: Option<u64>,
    first_timestamp: Option<Timestamp>,
    last_timestamp: Option<Timestamp>,
    producer_id: Option<i64>,
    group_id: Option<String>,
    member_id: Option<String>,
    client_id: Option<String>,
    host: Option<String>,
    reason: Option<&'static str>,
}

#[derive(Default)]
pub struct Findings {
    pub all: Vec<Finding>,
    pub too_recent: u64,
}

impl Finding {
    pub const UNRECORDED: &str = "unrecordedWrite";
    pub const DIRECT: &str = "directConsumer";

    pub fn of_member((member, reason): (Member, &'static str)) -> Self {
        let [group_id, member_id, client_id, host] =
            [member.group, member.id, member.client_id, member.host].map(Some);
        Self {
            finding: Self::DIRECT,
            group_id,
            member_id,
            client_id,
            host,
            reason: Some(reason),
            ..Self::default()
        }
    }

    /// Takes over the next finding if it goes on where this one ends.
    fn extend(&mut self, next: &Self) -> bool {
        let is_alike = (self.finding, &self.topic_name, self.partition, self.producer_id)
            == (next.finding, &next.topic_name, next.partition, next.producer_id);
        let (Some([own]), Some([more])) = (&mut self.offsets, next.offsets) else { return false };
        let continues = is_alike && own.last + 1 == more.first;
        if continues {
            own.last = more.last;
            self.records = self.records.zip(next.records).map(|(own, more)| own + more);
            self.first_timestamp =
                self.first_timestamp.into_iter().chain(next.first_timestamp).min();
            self.last_timestamp = self.last_timestamp.max(next.last_timestamp);
        }
        continues
    }
}

impl Findings {
    /// `end` is where the partition ended before the trail was read.
    pub async fn check(
        &mut self,
        admin: &mut Admin,
        judge: &Judge,
        (log, end): (&mut Log, i64),
        mut written: Partition,
    ) -> anyhow::Result<()> {
        if written.holes(0..end).iter().all(|hole| !judge.concerns(hole)) {
            return Ok(());
        }
        let start = admin.first_offset(log).await?;
        for mut hole in written.holes(start..end).into_iter().filter(|hole| judge.concerns(hole)) {
            let (has_open_start, has_open_end) = judge.open_ends(&hole);
            if has_open_start {
                let first = admin.offset_at(log, judge.start / 1000).await?;
                hole.offsets.start = hole.offsets.start.max(first.unwrap_or(end));
            }
            if let Some(until) = judge.end.filter(|_| has_open_end) {
                // An early record with a late timestamp must not end the search.
                let after = admin
                    .offset_at(log, until / 1000 + 1)
                    .await?
                    .filter(|after| *after >= hole.offsets.start);
                hole.offsets.end = hole.offsets.end.min(after.unwrap_or(end));
            }
            self.check_hole(admin, judge, log, hole, &mut written).await?;
        }
        Ok(())
    }

    async fn check_hole(
        &mut self,
        admin: &mut Admin,
        judge: &Judge,
        log: &mut Log,
        mut hole: Hole,
        written: &mut Partition,
    ) -> anyhow::Result<()> {
        while !hole.offsets.is_empty() && self.all.len() < MAX_FINDINGS {
            let Some(headers) = admin.headers(log, &hole.offsets).await? else {
                let start = admin.first_offset(log).await?;
                anyhow::ensure!(
                    start > hole.offsets.start,
                    "the partition has been truncated or made again"
                );
                hole.offsets.start = start;
                continue;
            };
            let asked = hole.offsets.start;
            for (batch, times) in headers {
                let (first, last) =
                    (batch.first.max(hole.offsets.start), batch.last.min(hole.offsets.end - 1));
                hole.offsets.start = hole.offsets.start.max(batch.last + 1);
                // Compaction can leave a batch without records, or none at all in the hole.
                if first > last || batch.is_control || batch.records == 0 {
                    continue;
                }
                let micros = times
                    .map(|(first, last)| [first, last].map(|millis| millis.saturating_mul(1000)));
                let records = u64::from(batch.records).min(last.abs_diff(first) + 1);
                let [first_time, last_time] = micros
                    .map_or([i64::MIN, i64::MAX], |[first, last]| {
                        [first, last.saturating_add(999)]
                    });
                let finding = match judge.batch(
                    written,
                    &hole,
                    &Stored { records, first_time, last_time, producer_id: batch.producer_id },
                ) {
                    Verdict::OutsidePeriod => continue,
                    Verdict::TooRecent => {
                        self.too_recent += records;
                        continue;
                    }
                    Verdict::UnknownWrite => "possibleUnknownWrite",
                    Verdict::InGap => "possibleGap",
                    Verdict::Unrecorded => Finding::UNRECORDED,
                };
                let finding = Finding {
                    finding,
                    topic_name: Some(log.topic.clone()),
                    partition: Some(log.index),
                    offsets: Some([kwitness_events::OffsetRange { first, last }]),
                    records: Some(records),
                    first_timestamp: micros.map(|[first, _]| Timestamp::from_micros(first)),
                    last_timestamp: micros.map(|[_, last]| Timestamp::from_micros(last)),
                    producer_id: batch.producer_id,
                    ..Finding::default()
                };
                if !self.all.last_mut().is_some_and(|last| last.extend(&finding)) {
                    self.all.push(finding);
                }
            }
            // Only compaction leaves nothing up to the high watermark.
            if hole.offsets.start == asked {
                break;
            }
        }
        Ok(())
    }
}
