//! Work on several threads whose results are used in order.

use std::sync::mpsc::sync_channel;

pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// Runs `work` for each item on up to `threads` threads, and gives `consume` the results in the
/// order of the items. Each thread runs at most two results ahead, which bounds the memory. The
/// threads stop when `consume` returns.
pub fn in_order<T: Sync, R: Send, O>(
    items: &[T],
    threads: usize,
    work: impl Fn(&T) -> R + Sync,
    consume: impl FnOnce(&mut dyn Iterator<Item = R>) -> O,
) -> O {
    let (threads, work) = (threads.min(items.len()), &work);
    if threads <= 1 {
        return consume(&mut items.iter().map(work));
    }
    std::thread::scope(|scope| {
        let start = |first| {
            let (sender, receiver) = sync_channel(usize::from(threads <= 8));
            scope.spawn(move || {
                let mut own = items.iter().skip(first).step_by(threads);
                own.try_for_each(|item| sender.send(work(item)).ok())
            });
            receiver
        };
        let receivers: Vec<_> = (0..threads).map(start).collect();
        // If a worker has panicked, the results end early and the scope passes the panic on.
        consume(&mut (0..items.len()).map_while(|index| receivers[index % threads].recv().ok()))
    })
}
