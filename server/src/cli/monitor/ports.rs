//! The sockets for clients and visitors, which a reload can add to, move and close.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::{io, slice};

use anyhow::{Result, bail};
use tercet_proto::Name;
use tercet_proto::internal::io::net::{Endpoint, Listener, Plan};
use tercet_proto::internal::os::systemd::Passed;
use tercet_proto::internal::protocol::wire::DEFAULT_PORT;
use tracing::warn;

use crate::cli::options::Options;

/// What a port publishes, unless it is for clients.
pub type Role = Option<Name>;

#[derive(Clone)]
pub struct Port {
    pub role: Role,
    /// The address in the settings, or `None` for the sockets of a socket unit.
    pub asked: Option<Endpoint>,
    pub listener: Listener,
}

/// The monitor never accepts from these ports. It holds them so that a reload can keep their connections.
#[derive(Default)]
pub struct Ports {
    pub open: Vec<Port>,
    /// The last run's sockets, until we have taken those that we want.
    kept: Listener,
}

impl Ports {
    /// Starts with the sockets that systemd has passed in.
    pub fn inherited(Passed { activated, kept }: Passed) -> io::Result<Self> {
        let activated = (!activated.is_empty()).then(|| Listener::attach(activated)).transpose()?;
        let open = activated.map(|listener| Port { role: None, asked: None, listener });
        Ok(Self { open: open.into_iter().collect(), kept: Listener::attach(kept)? })
    }

    /// The addresses that are open, each with the setting that asked for it.
    pub fn known(&self) -> Known {
        let describe =
            |port: &Port| (port.role.clone(), port.asked.clone(), port.listener.addresses());
        Known(self.open.iter().map(describe).collect())
    }

    /// Binds whatever the plans need and we lack. It disturbs nothing, so a failure costs nothing.
    pub fn successor(&self, plans: &[(Role, Plan)], mode: u32) -> io::Result<Self> {
        let (activated, own): (Vec<_>, Vec<_>) =
            self.open.iter().cloned().partition(|port| port.asked.is_none());
        let own: Listener =
            own.into_iter().map(|port| port.listener).chain([self.kept.clone()]).collect();
        let planned = plans.iter().map(|(role, plan)| {
            let listener = own.successor(plan, mode)?;
            Ok(Port { role: role.clone(), asked: Some(plan.endpoint.clone()), listener })
        });
        let open = activated.into_iter().map(Ok).chain(planned).collect::<io::Result<_>>()?;
        Ok(Self { open, kept: Listener::default() })
    }
}

/// An entry that has not changed keeps its addresses, even if it named a host or port 0.
#[derive(Default)]
pub struct Known(Vec<(Role, Option<Endpoint>, Vec<SocketAddr>)>);

impl Known {
    /// Looks up new names, so it may block.
    pub fn plan(mut self, options: &Options) -> Result<Vec<(Role, Plan)>> {
        let is_activated = self.0.iter().any(|(_, asked, _)| asked.is_none());
        let listen = match (is_activated, options.listen.is_empty()) {
            (false, true) => vec![everywhere()],
            (false, false) => options.listen.clone(),
            (true, true) => Vec::new(),
            (true, false) => {
                warn!(
                    "`listen` is ignored, since systemd has passed in a socket; set ListenStream= in the socket unit"
                );
                Vec::new()
            }
        };
        let clients = listen.iter().map(|at| (None, at, listen.as_slice()));
        let published = options.tables.publish.iter();
        let visitors = published.map(|(name, at)| (Some(name.clone()), at, slice::from_ref(at)));
        let mut plans = Vec::new();
        for (role, at, siblings) in clients.chain(visitors) {
            let same = self.0.iter().position(|old| (&old.0, old.1.as_ref()) == (&role, Some(at)));
            let addresses = same.map(|index| self.0.remove(index).2);
            plans.push((role, Plan::new(at, siblings, addresses)?));
        }
        check_apart(plans.iter().map(|(_, plan)| plan))?;
        Ok(plans)
    }
}

pub fn check_apart<'a>(mut plans: impl Iterator<Item = &'a Plan> + Clone) -> Result<()> {
    while let Some(plan) = plans.next() {
        match plans.clone().find(|other| other.overlaps(plan)) {
            Some(other) if other.endpoint == plan.endpoint => {
                bail!("{} is given more than once", plan.endpoint)
            }
            Some(other) => bail!("cannot listen on both {} and {}", plan.endpoint, other.endpoint),
            None => {}
        }
    }
    Ok(())
}

/// IPv6's wildcard takes both families, where the machine has IPv6.
fn everywhere() -> Endpoint {
    match UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)) {
        Ok(_) => SocketAddr::from((Ipv6Addr::UNSPECIFIED, DEFAULT_PORT)).into(),
        Err(_) => SocketAddr::from((Ipv4Addr::UNSPECIFIED, DEFAULT_PORT)).into(),
    }
}
