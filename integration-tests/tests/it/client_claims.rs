//! What a client says is not believed until the broker confirms it.
