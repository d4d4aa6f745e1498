//! `TransactionEnd`, from EndTxn.

use kwitness_events::{TransactionEnd, TransactionOutcome};

use crate::wire::View;

/// Errors that can come after the coordinator has logged the decision: an unexpected exception, a
/// timeout, and a coordinator that is unavailable or has moved.
const MAY_HAVE_ENDED: [i16; 4] = [-1, 7, 15, 16];

/// `None` when the coordinator refused, so that the request ended nothing.
pub(super) fn transaction_end(request: View, response: Option<View>) -> Option<TransactionEnd> {
    let outcome = match response.map(|response| response.error_code()) {
        Some(0) if request.flag("committed") => TransactionOutcome::Committed,
        Some(0) => TransactionOutcome::Aborted,
        Some(code) if !MAY_HAVE_ENDED.contains(&code) => return None,
        _ => TransactionOutcome::Unknown,
    };
    Some(TransactionEnd {
        transactional_id: request.text("transactionalId")?.into(),
        producer_id: request.int("producerId")?,
        producer_epoch: request.int("producerEpoch")? as i16,
        outcome,
    })
}
