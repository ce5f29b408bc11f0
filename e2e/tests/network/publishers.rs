//! A daemon that publishes `web`, for `bob` and for `eve`.

use tercet_e2e::*;

use crate::topology::Host;

/// The channels that each publisher parks.
pub const WARM: u64 = 8;

pub struct Published {
    pub daemon: Listening,
    pub site: Site,
    /// Where visitors connect.
    pub address: String,
}

impl Published {
    pub fn new(flags: &str) -> Self {
        let site = Site::default();
        site.authorize("publish=web");
        site.append(
            "authorized_keys",
            &format!("{} publish=web\n", site.read("eve.pub").trim_end()),
        );
        let words = format!("--publish web=127.0.0.1:0 --metrics 127.0.0.1:0 {flags}");
        // At a higher level, not every parked channel is logged.
        let daemon = Listening::daemon(site.tercetd(&words).env("RUST_LOG", "debug"));
        Self { address: daemon.published("web"), daemon, site }
    }

    /// A publisher beside the daemon, once all its channels are parked.
    pub fn publisher(&self, who: &str, target: &str, flags: &str) -> Process {
        self.park(&self.daemon.address, who, target, flags)
    }

    /// A publisher of an echo service on another machine, once all its channels are parked.
    pub fn publisher_on(&self, host: &Host, who: &str) -> (Process, Service) {
        let (server, echo) = (host.address_of(&self.daemon), host.within(Service::echo));
        (host.within(|| self.park(&server, who, &echo.address, "")), echo)
    }

    pub fn open_channels(&self) -> u64 {
        self.daemon.metric("open_channels")
    }

    /// How many channels `who` has parked so far.
    pub fn parkings(&self, who: &str) -> u64 {
        self.daemon.count(&format!("publish client={who} ")) as u64
    }

    fn park(&self, server: &str, who: &str, target: &str, flags: &str) -> Process {
        let before = self.parkings(who);
        let words = format!("web --identity {who} --target {target} --warm {WARM} {flags}");
        let publisher = self.site.publish(server, &words);
        wait_until("the publisher has parked", || self.parkings(who) >= before + WARM);
        publisher
    }
}
