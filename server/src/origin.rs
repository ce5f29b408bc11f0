//! Where a connection came from.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use tercet_proto::internal::net::Stream;

/// The default is for a connection that an embedding program made, of which nothing is known.
#[derive(Clone, Copy, Default)]
pub struct Origin {
    /// The remote and the local address of a TCP connection.
    pub addresses: Option<(SocketAddr, SocketAddr)>,
    pub source: Source,
}

/// Whom a limit on strangers counts against.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub enum Source {
    /// An IPv4 address, or an IPv6 /64.
    Network(IpAddr),
    /// The user at the other end of a unix socket.
    User(u32),
    #[default]
    Unknown,
}

impl Origin {
    pub fn of(stream: &Stream) -> Self {
        let addresses = stream.addresses();
        let source = addresses.map(|(remote, _)| Source::network(remote.ip()));
        Self {
            addresses,
            source: source.or_else(|| stream.user().map(Source::User)).unwrap_or_default(),
        }
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.addresses {
            Some((remote, _)) => remote.fmt(f),
            None => f.write_str("local"),
        }
    }
}

impl Source {
    fn network(ip: IpAddr) -> Self {
        Self::Network(match ip {
            IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into(),
            v4 => v4,
        })
    }

    #[cfg(test)]
    pub fn from_text(ip: &str) -> Self {
        Self::network(ip.parse().unwrap())
    }
}
