//! Sidegate's HTTP server and client, and the parsing of paths, hosts and headers. It knows nothing
//! of identity.
//!
//! A proxied request arrives through [`listener`], and [`forward`] sends it on over a [`Pool`] of
//! connections. Start with those. Sidegate's own calls, such as those to a provider, use
//! [`Client::fetch`].

pub mod body;
mod chunk;
pub mod client;
pub mod flight;
pub mod forward;
pub mod forwarded;
pub mod headers;
pub mod hosts;
mod idle;
mod joined_writes;
pub mod listener;
pub mod path;
pub mod query;
pub mod tls;

pub use body::Body;
pub use client::{Client, Pool, SendError};

/// An error with its causes, on one line. hyper's own message rarely names the cause.
pub fn describe(error: &(dyn std::error::Error + 'static)) -> String {
    let causes = std::iter::successors(Some(error), |error| error.source());
    causes.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}

#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config { cases: 1000, rng_seed, ..Default::default() }
}
