//! Trails as container runtimes, system logs and Kafka tools store them.
