//! The running programs, and what each action does to them.

use std::{collections::BTreeMap, sync::Arc, thread, time::Duration};

use tercet_e2e::{Run, Signal, Site, wait_until};
use tercet_proto::internal::os::keygen;
use tokio::task::JoinSet;

use crate::{
    cast::{self, End, Party},
    disk::Disk,
    expiry::Expiry,
    ledger::{Check, LEDGER},
    network,
    program::Program,
    script::{Action, Crowd, Ending, Script},
    traffic::Traffic,
};

/// The fields are dropped in this order, so that nothing outlives what it watches or uses.
pub struct Stage {
    pub expiry: Expiry,
    pub clients: BTreeMap<Party, Program>,
    pub daemon: Program,
    crowds: BTreeMap<Crowd, JoinSet<()>>,
    abandoned: Vec<tokio::net::TcpStream>,
    pub traffic: Traffic,
    disks: [Arc<Disk>; 2],
    site: Arc<Site>,
}

impl Stage {
    pub fn new() -> Self {
        let site = Arc::new(Site::default());
        LEDGER.log("files", &site.path("").to_string_lossy());
        for name in Party::ALL.map(Party::name) {
            keygen::create_identity(&site.path(&name), name.parse().unwrap()).unwrap();
        }
        site.write("authorized_keys", Party::ALL.map(|party| listing(&site, party)).concat());
        let disks = End::BOTH.map(|end| Arc::new(Disk::mount(&site.path(end.disk()))));
        let expiry = Expiry::watch(&site, &disks);
        let traffic = Traffic::new(Arc::clone(&site));
        let daemon = start_daemon(&site, None);
        // So that there is an old key to keep, even if the first round begins by filling the disk.
        Party::Innocent.tercet(&site, "key", "--label k").succeeds();
        let clients = Party::ALL.map(|party| (party, start_client(&site, party))).into();
        let (crowds, abandoned) = Default::default();
        Self { expiry, clients, daemon, crowds, abandoned, traffic, disks, site }
    }

    /// A slow action delays the rest, so that no fault is held for less than its time.
    pub fn play(&mut self, script: Script) {
        let mut now = Duration::ZERO;
        for (due, action) in script {
            thread::sleep(due - now);
            now = due;
            LEDGER.count_action(format!("{action:?}"));
            self.act(action);
        }
    }

    /// Abandoned readers stay open until now, so that the programs must let go by themselves.
    pub fn end_round(&mut self) {
        self.abandoned.clear();
    }

    pub fn freeze(&self, party: Party) {
        self.before_stopping(party);
        self.clients[&party].freeze();
    }

    pub fn thaw(&self, party: Party) {
        self.clients[&party].signal(Signal::CONT);
        self.after_starting(party);
    }

    fn before_stopping(&self, party: Party) {
        if party == Party::Rotator {
            self.expiry.excuse(End::Client);
        }
    }

    fn after_starting(&self, party: Party) {
        if party == Party::Rotator {
            self.expiry.hold_to_account(End::Client);
        }
    }

    fn act(&mut self, action: Action) {
        let facts = Arc::clone(&self.traffic.facts);
        match action {
            Action::Reload => self.daemon.reload(),
            Action::Sever(party) => network::sever(party),
            Action::Revoke(party) => {
                let listed = self.site.read("authorized_keys");
                self.site.write("authorized_keys", listed.replace(&listing(&self.site, party), ""));
                self.daemon.reload();
                facts.revoke(party);
                self.assert_refused(party);
            }
            Action::Relist(party) => {
                facts.relist(party);
                self.site.append("authorized_keys", &listing(&self.site, party));
                self.daemon.reload();
            }
            Action::HangUp(party) => self.clients[&party].signal(Signal::HUP),
            Action::Freeze(party) => self.freeze(party),
            Action::Thaw(party) => self.thaw(party),
            Action::DropPackets(party, loss) => network::drop_packets(party, loss),
            Action::Heal(party) => network::heal(party),
            Action::Gather(crowd) => drop(self.crowds.insert(crowd, self.traffic.gather(crowd))),
            Action::Disperse(crowd) => {
                self.traffic.disperse(crowd, self.crowds.remove(&crowd).unwrap());
            }
            Action::Abandon(party) => self.abandoned.push(self.traffic.abandon(party)),
            Action::FillDisk(end) => {
                if let End::Daemon = end {
                    facts.set_disk_full(true);
                }
                self.disks[end as usize].fill();
            }
            Action::FreeDisk(end) => {
                self.disks[end as usize].free();
                if let End::Daemon = end {
                    facts.set_disk_full(false);
                }
            }
            Action::AwaitExpiry => network::while_severed(Party::Rotator, || {
                wait_until("the key has expired", || self.expiry.all_have_expired());
            }),
            Action::Restart(party, ending) => {
                self.before_stopping(party);
                self.clients.get_mut(&party).unwrap().end(signal(ending));
                self.clients.insert(party, start_client(&self.site, party));
                self.after_starting(party);
            }
            Action::FreezeDaemon(pause) => facts.during_outage(|| {
                self.expiry.excuse(End::Daemon);
                self.daemon.freeze();
                thread::sleep(pause);
                self.daemon.signal(Signal::CONT);
                self.expiry.hold_to_account(End::Daemon);
            }),
            Action::RestartDaemon { ending, max_per_client } => facts.during_outage(|| {
                self.expiry.excuse(End::Daemon);
                self.daemon.end(signal(ending));
                self.daemon = start_daemon(&self.site, max_per_client);
                self.expiry.hold_to_account(End::Daemon);
            }),
        }
    }

    /// Over plain loopback, where no packet is dropped.
    fn assert_refused(&self, party: Party) {
        for words in ["key 127.0.0.1", "pipe 127.0.0.1 checked"] {
            let outcome = self.site.tercet(&format!("{words} --identity {}", party.name())).run();
            let is_unlisted = outcome.stderr.contains("does not list");
            // A full daemon may refuse before it looks at who is calling.
            let is_refused = is_unlisted || outcome.stderr.contains("busy");
            assert!(is_refused && outcome.code == Some(1), "{party:?} is revoked: {outcome:?}");
            if is_unlisted {
                LEDGER.count(Check::RevokedCommand);
            }
        }
    }
}

fn start_daemon(site: &Site, max_per_client: Option<usize>) -> Program {
    let daemon = Program::start("daemon", &cast::daemon(site, max_per_client));
    daemon.await_ready();
    daemon
}

fn start_client(site: &Site, party: Party) -> Program {
    Program::start(&party.name(), &party.command(site))
}

fn listing(site: &Site, party: Party) -> String {
    format!("{} publish=web,game\n", site.read(&format!("{}.pub", party.name())).trim_end())
}

fn signal(ending: Ending) -> Signal {
    match ending {
        Ending::Term => Signal::TERM,
        Ending::Kill => Signal::KILL,
    }
}
