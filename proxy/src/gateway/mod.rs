//! The sockets around a session: listening, connecting to brokers, and moving frames.
//!
//! `listener` accepts a connection and hands it to one of the `workers`. There `connection` takes it
//! through the `handshake` and `admission`, creates its session, connects `upstream`, and runs the
//! `relay` until one side closes. The relay stops for `errands`, such as checking a password.

mod admission;
mod advertised_host;
mod budget;
mod connection;
mod connection_events;
mod connection_limits;
mod errands;
mod frames;
mod handshake;
mod listener;
mod peer_socket;
mod port;
mod read_ahead;
mod relay;
mod shared;
mod tls_reload;
mod upstream;
mod virtual_cluster;
mod workers;

pub use self::connection_limits::LIMITS as CONNECTION_LIMITS;
pub use self::frames::cut_into_frames;
pub use self::listener::{bind, bind_gateways};
pub use self::shared::Shared;
pub use self::upstream::{Cluster, Discovery};
pub use self::virtual_cluster::VirtualClusters;
pub use self::workers::Workers;
use crate::wire::Stream;
