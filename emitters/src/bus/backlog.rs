//! Tells why the queue is not draining: a slow emitter, or a failing disk.

use super::Bus;

impl Bus {
    /// Whether the latest write to the journal failed.
    pub fn has_disk_fault(&self) -> bool {
        self.0.inbox.lock().disk_fault.is_some()
    }

    /// The names of the emitters that have yet to deliver some of the queue's oldest segment. Space
    /// is freed a segment at a time, so a full queue has room again only once all of these advance.
    pub fn slowest_emitters(&self) -> Vec<String> {
        let oldest = self.0.index.lock().oldest().map(|segment| segment.end());
        let feeds = self.0.feeds();
        let behind = feeds.iter().filter(|feed| Some(feed.position()) < oldest);
        behind.map(|feed| feed.name.clone()).collect()
    }
}
