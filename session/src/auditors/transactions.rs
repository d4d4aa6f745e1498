//! `TransactionEnd`, from EndTxn.

use kwitness_events::{TransactionEnd, TransactionOutcome};
use kwitness_protocol::{Field, View, code};

/// Errors that can come after the coordinator has logged the decision.
const MAY_HAVE_ENDED: [i16; 4] = [
    code::UNKNOWN_SERVER_ERROR,
    code::REQUEST_TIMED_OUT,
    code::COORDINATOR_NOT_AVAILABLE,
    code::NOT_COORDINATOR,
];

/// `None` when the coordinator refused, so that the request ended nothing.
pub fn transaction_end(request: View, response: Option<View>) -> Option<TransactionEnd> {
    let outcome = match response.map(|response| response.error_code()) {
        Some(code::NONE) if request.flag(Field::Committed) => TransactionOutcome::Committed,
        Some(code::NONE) => TransactionOutcome::Aborted,
        Some(code) if !MAY_HAVE_ENDED.contains(&code) => return None,
        _ => TransactionOutcome::Unknown,
    };
    Some(TransactionEnd {
        transactional_id: request.text(Field::TransactionalId)?.into(),
        producer_id: request.int(Field::ProducerId)?,
        producer_epoch: request.int(Field::ProducerEpoch)? as i16,
        outcome,
    })
}
