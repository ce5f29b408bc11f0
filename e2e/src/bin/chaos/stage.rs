//! The running programs, and what each action does to them.

use std::{collections::BTreeMap, sync::Arc, thread, time::Duration};

use tercet_e2e::{Run, Signal, Site};
use tercet_proto::internal::keygen;
use tokio::task::JoinSet;

use crate::{
    cast::{self, Party},
    ledger::{Check, LEDGER},
    network,
    program::Program,
    script::{Action, Crowd, Ending, Script},
    traffic::Traffic,
};

pub struct Stage {
    pub clients: BTreeMap<Party, Program>,
    pub daemon: Program,
    crowds: BTreeMap<Crowd, JoinSet<()>>,
    abandoned: Vec<tokio::net::TcpStream>,
    pub traffic: Traffic,
    pub site: Arc<Site>,
}

impl Stage {
    pub fn new() -> Self {
        let site = Arc::new(Site::default());
        LEDGER.log("files", &site.path("").to_string_lossy());
        for name in Party::ALL.map(Party::name) {
            keygen::create_identity(&site.path(&name), name.parse().unwrap()).unwrap();
        }
        site.write("authorized_keys", Party::ALL.map(|party| listing(&site, party)).concat());
        let traffic = Traffic::new(Arc::clone(&site));
        let daemon = start_daemon(&site, None);
        let clients = Party::ALL.map(|party| (party, start_client(&site, party))).into();
        Self { clients, daemon, crowds: BTreeMap::new(), abandoned: Vec::new(), traffic, site }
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
            Action::Freeze(party) => self.clients[&party].freeze(),
            Action::Thaw(party) => self.clients[&party].signal(Signal::CONT),
            Action::DropPackets(party, loss) => network::drop_packets(party, loss),
            Action::Heal(party) => network::heal(party),
            Action::Gather(crowd) => drop(self.crowds.insert(crowd, self.traffic.gather(crowd))),
            Action::Disperse(crowd) => {
                self.traffic.disperse(crowd, self.crowds.remove(&crowd).unwrap());
            }
            Action::Abandon(party) => self.abandoned.push(self.traffic.abandon(party)),
            Action::Restart(party, ending) => {
                self.clients.get_mut(&party).unwrap().end(signal(ending));
                self.clients.insert(party, start_client(&self.site, party));
            }
            Action::FreezeDaemon(pause) => facts.during_outage(|| {
                self.daemon.freeze();
                thread::sleep(pause);
                self.daemon.signal(Signal::CONT);
            }),
            Action::RestartDaemon { ending, max_per_client } => facts.during_outage(|| {
                self.daemon.end(signal(ending));
                self.daemon = start_daemon(&self.site, max_per_client);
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
    format!("{} publish=web\n", site.read(&format!("{}.pub", party.name())).trim_end())
}

fn signal(ending: Ending) -> Signal {
    match ending {
        Ending::Term => Signal::TERM,
        Ending::Kill => Signal::KILL,
    }
}
