//! Brokers and bootstrap servers that are down or sick.
