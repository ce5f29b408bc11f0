//! The applications at both ends of the tunnels, and who among them must be served or refused.

use std::{
    process::Output,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use rand::{RngExt, SeedableRng, rngs::StdRng};
use tercet_e2e::{PATIENCE, Site, wait_until};
use tokio::{
    io::AsyncReadExt,
    net::{TcpListener, TcpStream},
    process::Command,
    runtime::Runtime,
    task::JoinSet,
    time::{sleep, timeout},
};

use crate::{
    cast::{IDLE_VISITORS, MAX_CONNECTIONS, Party, SERVICE, VISITORS},
    datagrams::Flows,
    facts::{Facts, Moment},
    ledger::{Check, LEDGER},
    script::Crowd,
    transfer::{self, Header, Kind},
};

/// For anything that the innocent client asks, beyond its own pause.
const PROMPTLY: Duration = Duration::from_secs(10);
/// 32 bytes in base64, and a newline.
const KEY_LINE_LEN: usize = 45;

pub struct Traffic {
    pub facts: Arc<Facts>,
    /// Connections that the services hold.
    pub answering: Arc<AtomicUsize>,
    pub flows: Flows,
    site: Arc<Site>,
    runtime: Runtime,
}

pub struct Workers {
    tasks: JoinSet<()>,
    done: Arc<AtomicBool>,
}

/// What a worker does over and over.
#[derive(Clone, Copy)]
enum Job {
    Transfer(Option<Party>, Kind),
    InnocentKey,
}

impl Traffic {
    pub fn new(site: Arc<Site>) -> Self {
        let runtime = Runtime::new().unwrap();
        let facts = Arc::default();
        let flows = Flows::start(&runtime, &facts);
        let traffic = Self { facts, flows, answering: Arc::default(), site, runtime };
        traffic.listen(SERVICE, None);
        for publisher in Party::PUBLISHERS {
            traffic.listen(&publisher.application(), Some(publisher));
        }
        traffic
    }

    pub fn start(&self, seed: u64) -> Workers {
        let innocent = |kind| Job::Transfer(Some(Party::Innocent), kind);
        let mixed = [Some(Party::Forward1), Some(Party::Forward2), None]
            .map(|through| Job::Transfer(through, Kind::Mixed));
        let jobs = [innocent(Kind::Plain), innocent(Kind::Paused), Job::InnocentKey];
        let mut workers = Workers { tasks: JoinSet::new(), done: Arc::default() };
        let mut seeds = StdRng::seed_from_u64(seed);
        for job in jobs.into_iter().chain(mixed.repeat(3)) {
            let (facts, site, done) = (self.facts.clone(), self.site.clone(), workers.done.clone());
            let mut rng = StdRng::seed_from_u64(seeds.random());
            let work = async move {
                while !done.load(SeqCst) {
                    match job {
                        Job::Transfer(through, kind) => {
                            let begun = facts.now();
                            call(&facts, Header { seed: rng.random(), begun, through, kind }).await;
                        }
                        Job::InnocentKey => ask_for_a_key(&facts, &site).await,
                    }
                    // Paced, so that a slow machine is not itself the fault.
                    sleep(Duration::from_millis(rng.random_range(0..300))).await;
                }
            };
            workers.tasks.spawn_on(work, self.runtime.handle());
        }
        workers
    }

    /// With every fault undone, no transfer has a reason to hang.
    pub fn finish(&self, mut workers: Workers) {
        workers.done.store(true, SeqCst);
        wait_until("every transfer has ended", || {
            workers.tasks.try_join_next();
            workers.tasks.is_empty()
        });
    }

    pub fn assert_every_route_serves(&self) {
        let forwarders = [Party::Innocent, Party::Greedy, Party::Forward1, Party::Forward2];
        for through in forwarders.map(Some).into_iter().chain([None]) {
            let begun = self.facts.now();
            let header = Header { seed: begun, begun, through, kind: Kind::Plain };
            let outcome = self
                .runtime
                .block_on(async { timeout(PATIENCE, header.call(&door(through))).await? });
            assert!(outcome.is_ok(), "with no fault under way, {header:?} met {outcome:?}");
        }
    }

    /// More silent connections than the daemon has room for. Each that is refused comes back.
    pub fn gather(&self, crowd: Crowd) -> JoinSet<()> {
        let address = match crowd {
            Crowd::Greedy => Party::Greedy.application(),
            Crowd::Visitors => IDLE_VISITORS.into(),
        };
        let mut members = JoinSet::new();
        for _ in 0..MAX_CONNECTIONS + 8 {
            let (facts, address) = (self.facts.clone(), address.clone());
            let push = async move {
                loop {
                    let begun = facts.now();
                    if let Ok(mut stream) = transfer::connect(&address).await {
                        let read = stream.read(&mut [0]).await;
                        assert!(read.is_err(), "a silent connection of {crowd:?} read {read:?}");
                    }
                    if crowd == Crowd::Greedy {
                        facts.crowded.store(facts.daemon_up_ever_since(begun), SeqCst);
                    }
                    sleep(Duration::from_secs(1)).await;
                }
            };
            members.spawn_on(push, self.runtime.handle());
        }
        members
    }

    pub fn disperse(&self, crowd: Crowd, mut members: JoinSet<()>) {
        self.runtime.block_on(members.shutdown());
        self.facts.crowded.fetch_and(crowd != Crowd::Greedy, SeqCst);
    }

    /// Gives a connection that is being flooded, for the caller to hold and never read.
    pub fn abandon(&self, party: Party) -> TcpStream {
        let begun = self.facts.now();
        let header = Header { seed: begun, begun, through: Some(party), kind: Kind::Flood };
        self.runtime.block_on(header.send(&party.application())).unwrap()
    }

    fn listen(&self, address: &str, publisher: Option<Party>) {
        let listener = self.runtime.block_on(TcpListener::bind(address)).unwrap();
        let (facts, answering) = (self.facts.clone(), self.answering.clone());
        self.runtime.spawn(async move {
            loop {
                let (stream, _) = listener.accept().await.unwrap();
                let (facts, answering) = (facts.clone(), answering.clone());
                answering.fetch_add(1, SeqCst);
                tokio::spawn(async move {
                    answer(&facts, stream, publisher).await;
                    answering.fetch_sub(1, SeqCst);
                });
            }
        });
    }
}

fn door(through: Option<Party>) -> String {
    through.map_or(VISITORS.into(), Party::application)
}

async fn call(facts: &Facts, header: Header) {
    let address = door(header.through);
    if header.through == Some(Party::Innocent) {
        let pause = if header.kind == Kind::Paused { transfer::LONG_PAUSE } else { Duration::ZERO };
        let outcome = timeout(pause + PROMPTLY, header.call(&address)).await;
        let outcome = outcome.unwrap_or_else(|late| Err(late.into()));
        let outcome = outcome.map_err(|error| format!("{error}, in {header:?}"));
        return judge_innocent(facts, header.begun, Check::InnocentTunnel, outcome);
    }
    let is_refused = header.call(&address).await.is_err();
    if is_refused && header.through.is_some_and(|it| facts.revoked_ever_since(it, header.begun)) {
        LEDGER.count(Check::RevokedTunnel);
    }
}

async fn answer(facts: &Facts, mut stream: TcpStream, publisher: Option<Party>) {
    transfer::reset_on_drop(&stream, true);
    let Some(header) = Header::receive(&mut stream).await else { return };
    let ((Some(carrier), None) | (None, Some(carrier))) = (header.through, publisher) else {
        panic!("{header:?} came to the wrong service");
    };
    let is_revoked = facts.revoked_ever_since(carrier, header.begun);
    assert!(!is_revoked, "{carrier:?} was revoked, and then carried {header:?}");
    if publisher.is_some() {
        LEDGER.count(Check::Visited);
    }
    // The caller judges whether it may fail.
    let _ = header.answer(stream).await;
}

async fn ask_for_a_key(facts: &Facts, site: &Site) {
    let begun = facts.now();
    let mut command = Command::from(Party::Innocent.tercet(site, "key", "--label k"));
    let outcome =
        match timeout(PROMPTLY, command.kill_on_drop(true).output()).await.map(Result::unwrap) {
            Ok(output) if output.status.success() => {
                // A request that an outage cut short may be stored late, but never over a newer key.
                let is_shared = output.stdout == site.read("keys/innocent/k.key").as_bytes();
                assert!(is_shared, "the innocent client's key is not the daemon's");
                Ok(())
            }
            Ok(output) if !facts.disk_has_had_room_since(begun) && blames_the_disk(&output) => {
                let stored = site.read("keys/innocent/k.key");
                assert!(stored.len() == KEY_LINE_LEN, "a full disk has left the key as {stored:?}");
                return LEDGER.count(Check::KeyOnFullDisk);
            }
            Ok(output) => Err(String::from_utf8_lossy(&output.stderr).into()),
            Err(_) => Err("its key did not come in time".into()),
        };
    judge_innocent(facts, begun, Check::InnocentKey, outcome);
}

fn blames_the_disk(output: &Output) -> bool {
    output.stdout.is_empty() && String::from_utf8_lossy(&output.stderr).contains("No space left")
}

fn judge_innocent(facts: &Facts, begun: Moment, check: Check, outcome: Result<(), String>) {
    if !facts.daemon_up_ever_since(begun) {
        return;
    }
    outcome.unwrap_or_else(|error| panic!("the innocent client was not served: {error}"));
    LEDGER.count(check);
    if facts.crowded.load(SeqCst) {
        LEDGER.count(Check::InnocentInCrowd);
    }
}
