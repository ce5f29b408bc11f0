//! The daemon's machine, and others joined to it by cables that can fail.

use std::{cell::Cell, ops::Deref};

use tercet_e2e::{Inside, Listening, Namespace, port};

/// The daemon's namespace, in which the test's thread runs while this lives.
pub struct Hub {
    _inside: Inside,
    namespace: Namespace,
    hosts: Cell<u8>,
}

/// A client's namespace, with a cable and a subnet of its own.
pub struct Host {
    pub namespace: Namespace,
    cable: String,
    subnet: String,
}

impl Hub {
    pub fn enter() -> Self {
        let namespace = Namespace::new("hub");
        Self { _inside: namespace.move_in(), namespace, hosts: Cell::new(0) }
    }

    pub fn host(&self) -> Host {
        let number = self.hosts.replace(self.hosts.get() + 1);
        let (cable, subnet) = (format!("wire{number}"), format!("10.77.{number}"));
        let namespace = Namespace::new("host");
        self.link_by(&cable, &namespace, [&format!("{subnet}.1/24"), &format!("{subnet}.2/24")]);
        Host { namespace, cable, subnet }
    }

    /// Drops every packet to and from `host`, and tells neither end.
    pub fn cut_off(&self, host: &Host) {
        for end in [&self.namespace, &host.namespace] {
            end.drop_arriving(&format!("iifname {}", host.cable));
        }
    }

    pub fn slow_down(&self, host: &Host, rate: &str) {
        for end in [&self.namespace, &host.namespace] {
            end.throttle(&host.cable, rate);
        }
    }
}

impl Host {
    /// Where this host finds a daemon that listens on all the hub's addresses.
    pub fn address_of(&self, daemon: &Listening) -> String {
        format!("{}.1:{}", self.subnet, port(&daemon.address))
    }

    pub fn change_address(&self) {
        self.ip(&format!("address delete {}.2/24 dev {}", self.subnet, self.cable));
        self.configure(&self.cable, &format!("{}.3/24", self.subnet));
    }
}

impl Deref for Hub {
    type Target = Namespace;

    fn deref(&self) -> &Namespace {
        &self.namespace
    }
}

impl Deref for Host {
    type Target = Namespace;

    fn deref(&self) -> &Namespace {
        &self.namespace
    }
}
