//! Where a connection came from.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};

/// The remote and the local address of a TCP connection.
#[derive(Clone, Copy)]
pub struct Origin(pub Option<(SocketAddr, SocketAddr)>);

/// An IPv4 address, an IPv6 /64, or all that is not TCP.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Source(Option<IpAddr>);

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Some((remote, _)) => remote.fmt(f),
            None => f.write_str("local"),
        }
    }
}

impl Source {
    pub fn of(origin: Origin) -> Self {
        Self(origin.0.map(|(remote, _)| match remote.ip() {
            IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into(),
            v4 => v4,
        }))
    }

    #[cfg(test)]
    pub fn from_text(ip: &str) -> Self {
        let address = (ip.parse::<IpAddr>().unwrap(), 1).into();
        Self::of(Origin(Some((address, address))))
    }
}
