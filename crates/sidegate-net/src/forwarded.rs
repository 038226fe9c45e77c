//! The client's address, as far as trusted proxies vouch for it in `X-Forwarded-For`.

use std::net::{IpAddr, SocketAddr};

use http::{HeaderMap, HeaderName};
use ipnet::IpNet;

use crate::headers::{has, members};

/// The client's address and then each proxy's, separated by commas. Each hop appends its peer.
pub const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
/// The `Host` that the client asked for. Believe it only from a trusted proxy.
pub const X_FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
/// The scheme that the client used. Believe it only from a trusted proxy.
pub const X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
/// The client's address alone, in nginx's convention.
pub const X_REAL_IP: HeaderName = HeaderName::from_static("x-real-ip");

/// The networks whose `X-Forwarded-*` headers are believed. By default there are none.
#[derive(Clone, Debug, Default)]
pub struct TrustedProxies(pub Vec<IpNet>);

impl TrustedProxies {
    /// Whether `address` is in one of the networks. An IPv4-mapped address matches no IPv4 network,
    /// so make it canonical first.
    pub fn contains(&self, address: IpAddr) -> bool {
        self.0.iter().any(|network| network.contains(&address))
    }

    /// The nearest address that isn't a trusted proxy, going from `peer` back through
    /// `X-Forwarded-For`. Entries further left could be forged by the caller. If the entries run
    /// out or one doesn't parse, it is the last address reached.
    pub fn client(&self, peer: IpAddr, headers: &HeaderMap) -> IpAddr {
        if !has(headers, &X_FORWARDED_FOR) {
            return peer;
        }

        let mut client = peer;
        let mut hops = members(headers, X_FORWARDED_FOR).rev();
        while self.contains(client)
            && let Some(hop) = hops.next().and_then(parse_hop)
        {
            client = hop.to_canonical();
        }
        client
    }
}

/// Some load balancers append the port.
fn parse_hop(hop: &str) -> Option<IpAddr> {
    hop.parse().ok().or_else(|| hop.parse::<SocketAddr>().ok().map(|address| address.ip()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_trusted_hops_are_believed() {
        let trusted = TrustedProxies(vec!["127.0.0.0/24".parse().unwrap()]);
        for (peer, chain, client) in [
            ("127.0.1.1", "192.0.2.1", "127.0.1.1"),
            ("127.0.0.1", "192.0.2.66, 192.0.2.1:4000, 127.0.0.2", "192.0.2.1"),
            ("127.0.0.1", "192.0.2.66, nonsense", "127.0.0.1"),
        ] {
            let headers = HeaderMap::from_iter([(X_FORWARDED_FOR, chain.parse().unwrap())]);
            assert_eq!(trusted.client(peer.parse().unwrap(), &headers).to_string(), client);
        }
    }
}
