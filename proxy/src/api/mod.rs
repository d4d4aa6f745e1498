//! What the proxy knows of each Kafka API: its versions, the resources that a broker checks for it,
//! and the broker addresses that it carries. To add an API, add its row to `table.rs`.

mod check;
mod table;

use std::sync::LazyLock;

pub use check::{CLUSTER_NAME, Check, Entry, Scope, entries};
pub use table::is_from_replica;

use crate::wire::Message;

pub const PRODUCE: i16 = 0;
pub const FETCH: i16 = 1;
pub const METADATA: i16 = 3;
pub const SASL_HANDSHAKE: i16 = 17;
pub const API_VERSIONS: i16 = 18;
pub const CREATE_TOPICS: i16 = 19;
pub const DELETE_RECORDS: i16 = 21;
pub const INIT_PRODUCER_ID: i16 = 22;
pub const SASL_AUTHENTICATE: i16 = 36;
pub const SHARE_FETCH: i16 = 78;

pub struct Api {
    pub message: &'static Message,
    /// In the order in which a broker makes them.
    pub checks: Vec<Check>,
    /// The list in the response that holds brokers' addresses. Where a version lacks the list, the
    /// response itself may hold one address.
    pub addresses: Option<&'static str>,
}

static APIS: LazyLock<Vec<Option<Api>>> = LazyLock::new(|| {
    let mut by_key = Vec::new();
    for api in table::rows() {
        let key = api.message.key as usize;
        by_key.resize_with(by_key.len().max(key + 1), || None);
        by_key[key] = Some(api);
    }
    by_key
});

impl Api {
    pub fn by_key(key: i16) -> Option<&'static Self> {
        APIS.get(usize::try_from(key).ok()?)?.as_ref()
    }

    pub fn key(&self) -> i16 {
        self.message.key
    }

    pub fn name(&self) -> &'static str {
        self.message.name
    }

    fn named(name: &str) -> Self {
        let message = Message::all().iter().find(|message| message.name == name);
        Self {
            message: message.expect("every row names a layout"),
            checks: Vec::new(),
            addresses: None,
        }
    }

    fn check(mut self, check: Check) -> Self {
        self.checks.push(check);
        self
    }

    fn addresses(self, list: &'static str) -> Self {
        Self { addresses: Some(list), ..self }
    }
}
