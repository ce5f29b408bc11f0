//! Where a connection came from.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use tercet_proto::internal::io::net::{Socket, proxy_header::Addresses};

/// The default is for a connection that an embedding program made, of which nothing is known.
#[derive(Clone, Copy, Default)]
pub struct Origin {
    /// The remote and the local address of a TCP connection.
    pub addresses: Option<Addresses>,
    pub source: Source,
    /// The proxy that reported the addresses, if one did.
    pub proxy: Option<IpAddr>,
}

/// A remote address, and the proxy that reported it.
#[derive(Debug, Clone, Copy)]
pub struct RemoteAddress(pub Option<IpAddr>, pub Option<IpAddr>);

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
    pub fn of(stream: &Socket) -> Self {
        let local = || stream.user().map(Source::User).unwrap_or_default();
        stream.addresses().map_or_else(|| Self { source: local(), ..Self::default() }, Self::at)
    }

    pub fn at(addresses: Addresses) -> Self {
        Self { addresses: Some(addresses), source: Source::network(addresses.0.ip()), proxy: None }
    }

    pub fn remote_address(&self) -> RemoteAddress {
        RemoteAddress(self.ip(), self.proxy)
    }

    pub fn ip(&self) -> Option<IpAddr> {
        self.remote().map(|remote| remote.ip())
    }

    pub fn remote(&self) -> Option<SocketAddr> {
        self.addresses.map(|(remote, _)| remote)
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Network(IpAddr::V6(network)) => write!(f, "{network}/64"),
            Self::Network(ip) => ip.fmt(f),
            Self::User(_) | Self::Unknown => f.write_str("local"),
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
