//! Tries several ways to the same goal, so that one that hangs delays the others only briefly.

use std::time::Duration;

use tokio::task::JoinSet;

/// How long an attempt runs alone before the next one starts, as in RFC 8305.
const HEAD_START: Duration = Duration::from_millis(250);

/// Starts the attempts in order: the next one when an earlier one fails or has had its head start.
/// Returns the first success, and adds the failures up to then to `failures`. Attempts that are
/// still running go on in the background until their own timeouts, so that they report their fate.
pub(super) async fn first_success<T: Send + 'static, E: Send + 'static>(
    attempts: Vec<impl Future<Output = Result<T, E>> + Send + 'static>,
    failures: &mut Vec<E>,
) -> Option<T> {
    let (mut waiting, mut running) = (attempts.into_iter(), JoinSet::new());
    loop {
        if let Some(attempt) = waiting.next() {
            running.spawn(attempt);
        }
        tokio::select! {
            biased;
            ended = running.join_next() => match ended? {
                Ok(Ok(success)) => {
                    running.detach_all();
                    return Some(success);
                }
                Ok(Err(failure)) => failures.push(failure),
                // The runtime is shutting down.
                Err(_) => {}
            },
            () = tokio::time::sleep(HEAD_START), if waiting.len() > 0 => {}
        }
    }
}
