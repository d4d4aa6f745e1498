//! `kwitness console`: read-only pages over a trail. The caller owns the sockets and TLS.
//!
//! The crate has layers, each of which uses only those before it:
//! - `params` turns a URL into a filter, into links, and into the command that gives the same answer.
//! - `job` runs one question on a thread of its own, within limits, and streams what it writes.
//! - `answers` reads the trail, with the code of `query`, `verify` and `access`.
//! - `html` draws the answers, and `pages` puts them together.
//! - `guard` decides who may ask, and `routes` what they get.
//!
//! Pages are rendered here and not in the browser. Every text from the trail is escaped by `maud`,
//! and the content security policy allows no inline script or style.

mod answers;
mod guard;
mod html;
mod job;
mod pages;
mod params;
mod routes;
mod trail;

pub use guard::{Guard, ReverseProxy, Token};
pub use job::Body;
pub use routes::Console;
pub use trail::Trail;
