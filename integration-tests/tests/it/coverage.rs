//! Topic ids, transactions, listings and `Request` events.
