//! Where to listen, with every name looked up, so that binding need wait for nothing.

use std::{io, net::SocketAddr};

use super::endpoint::Endpoint;
use crate::os::delegate;

#[derive(Debug, Clone)]
pub struct Plan {
    pub endpoint: Endpoint,
    /// None, for a unix socket.
    pub addresses: Vec<SocketAddr>,
    /// `[::]` takes IPv4 too, unless that would clash with another address.
    pub(crate) only_v6: bool,
}

impl Plan {
    /// For `endpoint`, which is one of `all`. A name is looked up unless its addresses are `known`.
    pub fn new(
        endpoint: &Endpoint,
        all: &[Endpoint],
        known: Option<Vec<SocketAddr>>,
    ) -> io::Result<Self> {
        let mut plan = Self { endpoint: endpoint.clone(), addresses: Vec::new(), only_v6: false };
        let Some((host, port)) = endpoint.host_and_port() else { return Ok(plan) };
        let look_up = || delegate::resolve(host, port);
        plan.addresses = known.map_or_else(look_up, Ok).map_err(|error| plan.failure(error))?;
        plan.addresses.sort();
        plan.addresses.dedup();
        let same_port = |other: &&_| {
            Endpoint::is_udp(other) == endpoint.is_udp()
                && Endpoint::host_and_port(other).is_some_and(|at| at.1 == port)
        };
        plan.only_v6 = all.iter().filter(same_port).count() > 1 || plan.addresses.len() > 1;
        Ok(plan)
    }

    /// Whether the two would take some of the same connections.
    pub fn overlaps(&self, other: &Self) -> bool {
        let same_path = self.addresses.is_empty() && self.endpoint == other.endpoint;
        let is_alike = self.endpoint.is_udp() == other.endpoint.is_udp();
        same_path
            || is_alike && (self.covers_any(&other.addresses) || other.covers_any(&self.addresses))
    }

    pub(super) fn failure(&self, error: io::Error) -> io::Error {
        io::Error::new(error.kind(), format!("cannot listen on {}: {error}", self.endpoint))
    }

    fn covers_any(&self, others: &[SocketAddr]) -> bool {
        let covers = |own: &SocketAddr, other: &SocketAddr| {
            let takes_family = own.is_ipv6() == other.is_ipv6() || own.is_ipv6() && !self.only_v6;
            (own.port() != 0 && own.port() == other.port())
                && (own == other || own.ip().is_unspecified() && takes_family)
        };
        self.addresses.iter().any(|own| others.iter().any(|other| covers(own, other)))
    }
}
