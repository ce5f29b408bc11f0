//! A client's tasks: one for each connection of an application's, and those that keep its pool.

use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use rand::RngExt;

use super::WAIT;
use super::daemon::Daemon;
use super::network::{End, Network};
use super::relay::{Conversation, Progress, Relay, Socket};
use crate::protocol::connection::State;
use crate::protocol::failover::{self, Health};
use crate::protocol::pool::PoolSize;
use crate::protocol::record::ChannelError;
use crate::protocol::request::{Origin, Outcome, Request, Step};
use crate::protocol::search::{RecentRuns, Search, Verdict};
use crate::protocol::timers::{IDLE_RETIREMENT, SILENCE};
use crate::protocol::wire::Connect;

pub struct Client {
    addresses: Vec<Address>,
    resume: Duration,
    conversations: Vec<Rc<Conversation>>,
    /// How many of them have yet to begin.
    waiting: usize,
    tasks: Vec<Task>,
}

struct Address {
    /// The daemon there, or `None` for a balancer in front of both.
    daemon: Option<usize>,
    health: Health,
    size: PoolSize,
    idle: Vec<End>,
    runs: RecentRuns,
}

enum Task {
    Requesting(Box<Requesting>),
    Relaying(Box<Relaying>),
}

struct Requesting {
    request: Request<End>,
    socket: Socket,
    began: Duration,
    order: Vec<usize>,
    may_be_idle: bool,
    /// The address that it has been sent to, and whether a replacement is being opened there.
    sent: Option<(usize, bool)>,
    was_replaced: bool,
}

struct Relaying {
    relay: Relay,
    address: usize,
    began: Duration,
    search: Search,
    is_searching: bool,
    /// A channel on which `Resume` has been sent, and when to give it up.
    asking: Option<(End, Duration)>,
}

impl Client {
    pub fn new(network: &mut Network) -> Self {
        let daemons: &[_] = match network.rng.random_range(0..4) {
            0 => &[Some(0), Some(1)],
            1 => &[None],
            _ => &[Some(0)],
        };
        let warm = network.rng.random_range(0..3);
        let address = |daemon: &Option<usize>| {
            let (health, idle, runs) = Default::default();
            Address { daemon: *daemon, health, size: PoolSize::new(warm), idle, runs }
        };
        let waiting = network.rng.random_range(1..=4);
        Self {
            addresses: daemons.iter().map(address).collect(),
            resume: if network.rng.random() { WAIT } else { Duration::ZERO },
            conversations: (0..waiting).map(|number| Conversation::new(number, network)).collect(),
            waiting,
            tasks: Vec::new(),
        }
    }

    pub fn is_done(&self) -> bool {
        self.waiting == 0 && self.tasks.is_empty()
    }

    /// Resets the socket of an application or a target, unless it has sent its end.
    pub fn abort_one(&self, network: &mut Network) {
        let conversation =
            &self.conversations[network.rng.random_range(0..self.conversations.len())];
        conversation.fails_at[network.rng.random_range(0..2)].set(Some(0));
    }

    pub fn step(&mut self, network: &mut Network, daemons: &mut [Daemon; 2]) {
        for daemon in daemons.iter_mut().filter(|daemon| daemon.conversations.is_empty()) {
            daemon.conversations.clone_from(&self.conversations);
        }
        self.addresses.iter_mut().for_each(|address| address.keep_full(network, daemons));
        if self.waiting > 0
            && network.rng.random_ratio(1, if self.tasks.is_empty() { 3 } else { 16 })
        {
            self.waiting -= 1;
            let (service, resume_ms) = (self.waiting.to_string(), self.resume.as_millis() as u64);
            let connect = Connect { service, resume_ms, ..Connect::default() };
            self.tasks.push(Task::Requesting(Box::new(Requesting {
                request: Request::new(connect, self.addresses.len()),
                socket: Socket::new(&self.conversations[self.waiting], 0),
                began: network.now,
                order: self.order(),
                may_be_idle: true,
                sent: None,
                was_replaced: false,
            })));
        }
        for task in std::mem::take(&mut self.tasks) {
            let task = match task {
                _ if !network.takes_turn() => Some(task),
                Task::Requesting(task) => self.request(task, network, daemons),
                Task::Relaying(task) => self.relay(task, network, daemons),
            };
            self.tasks.extend(task);
        }
    }

    fn order(&self) -> Vec<usize> {
        failover::in_order(0..self.addresses.len(), |index| self.addresses[*index].health.is_away())
    }

    fn request(
        &mut self,
        mut task: Box<Requesting>,
        network: &mut Network,
        daemons: &mut [Daemon; 2],
    ) -> Option<Task> {
        let (now, has_others) = (network.client_time(), self.addresses.len() > 1);
        let Requesting { request, socket, order, sent, may_be_idle, .. } = &mut *task;
        let (index, is_replacing) = sent.unwrap_or((order.first().copied().unwrap_or(0), false));
        let address = &mut self.addresses[index];
        if sent.is_none() {
            let (end, origin) = match address.idle.pop_if(|_| *may_be_idle) {
                Some(mut end) => {
                    address.size.remove();
                    end.drive(network);
                    (end, Origin::Idle)
                }
                None => {
                    order.remove(0);
                    (address.open(network, daemons), Origin::New { untried: order.len() })
                }
            };
            request.send(end, origin, address.health.patience(has_others), now);
        } else if is_replacing {
            let fails = network.has_faults && network.rng.random_ratio(1, 8);
            request.replace((!fails).then(|| address.open(network, daemons)), now);
        }
        *sent = Some((index, false));
        // The real window is far larger than what is sent early.
        let room = network.rng.random_range(0..=network.window - request.early_len());
        if request.wants_data() && room > 0 {
            let mut bytes = vec![0; room];
            let (len, application) = socket.read(&mut bytes);
            request.write(&bytes[..len], application);
        }
        request.channels().for_each(|end| end.drive(network));
        match request.poll(now) {
            Step::Wait(until) => assert!(until > now),
            Step::OpenReplacement { .. } => {
                (task.sent, task.was_replaced) = (Some((index, true)), true)
            }
            Step::Done(Outcome::RetryOnNewChannel) => {
                network.count("retried");
                task.was_replaced = false;
                (task.sent, task.may_be_idle) = (None, false);
            }
            Step::Done(Outcome::RetryAtAnotherDaemon { may_be_idle }) => {
                network.count("failed over");
                address.health.mark_away(now);
                if task.order.len() == self.addresses.len() {
                    task.order = self.order();
                }
                task.was_replaced = false;
                (task.sent, task.may_be_idle) = (None, may_be_idle);
            }
            Step::Done(Outcome::Granted(end)) => {
                if let State::Detached { .. } = end.state() {
                    network.count("lost answer resumed");
                }
                return Some(relaying(Relay::new(end, task.socket), index, task.began));
            }
            Step::Done(Outcome::Failed(error, spare)) => {
                assert!(spare.is_none() || !task.was_replaced, "a replaced channel was kept");
                let is_refused = task.socket.conversation.is_refused;
                assert!(
                    network.has_faults || is_refused,
                    "a request failed for no reason: {error}"
                );
                network.count(if is_refused { "refused" } else { "failed" });
                let outcome = Some((false, network.now));
                return Some(relaying(
                    Relay { end: spare?, socket: task.socket, outcome },
                    index,
                    task.began,
                ));
            }
        }
        Some(Task::Requesting(task))
    }

    fn relay(
        &mut self,
        mut task: Box<Relaying>,
        network: &mut Network,
        daemons: &mut [Daemon; 2],
    ) -> Option<Task> {
        let address = &mut self.addresses[task.address];
        if let State::Detached { .. } = task.relay.end.state() {
            task.search(address, network, daemons);
        }
        let had_outcome = task.relay.outcome.is_some();
        let progress = task.relay.step(network);
        if let Some((is_whole, _)) = task.relay.outcome.filter(|_| !had_outcome) {
            network.count(if is_whole { "whole" } else { "failed" });
            // Only the end of its wait, or a balancer that hides its daemon, may fail a resumable
            // stream that has begun.
            let could_resume = !self.resume.is_zero()
                && task.relay.socket.conversation.has_begun.get()
                && !network.has_lost_streams
                && address.daemon.is_some()
                && network.now < task.began + WAIT;
            let may_fail =
                task.relay.socket.conversation.is_doomed() || network.has_faults && !could_resume;
            assert!(
                is_whole || may_fail,
                "a stream failed for no reason: {:?}",
                task.relay.end.error()
            );
        }
        match progress {
            Progress::Running => return Some(Task::Relaying(task)),
            Progress::Idle if address.size.add() => address.idle.push(task.relay.end),
            _ => {}
        }
        None
    }
}

fn relaying(relay: Relay, address: usize, began: Duration) -> Task {
    let search = Search::new(relay.end.stream_id().unwrap(), relay.end.daemon_run());
    Task::Relaying(Box::new(Relaying {
        relay,
        address,
        began,
        search,
        is_searching: false,
        asking: None,
    }))
}

impl Relaying {
    fn search(&mut self, address: &mut Address, network: &mut Network, daemons: &mut [Daemon; 2]) {
        if !std::mem::replace(&mut self.is_searching, true) {
            self.search.begin(&address.runs);
        }
        let (mut end, until) = self.asking.take().unwrap_or_else(|| {
            let mut end = address.open(network, daemons);
            end.send(self.search.request());
            (end, network.client_time() + SILENCE)
        });
        end.drive(network);
        let error = match end.receive() {
            Poll::Pending if network.client_time() < until => {
                return self.asking = Some((end, until));
            }
            Poll::Pending => ChannelError::Silent(SILENCE),
            Poll::Ready(Err(error)) => error,
            Poll::Ready(Ok(_)) => {
                address.runs.note(end.daemon_run());
                assert!(self.relay.end.move_stream_to(&mut end));
                (self.relay.end, self.is_searching) = (end, false);
                return network.count("resumed");
            }
        };
        if let Verdict::GiveUp(error) = self.search.judge(error, &mut address.runs) {
            self.relay.end.give_up_waiting(error);
        }
    }
}

impl Address {
    fn open(&mut self, network: &mut Network, daemons: &mut [Daemon; 2]) -> End {
        let now = network.client_time();
        // The daemon's patience follows this time, which must cover a few rounds.
        self.health.on_opened(now, now + Duration::from_millis(500));
        daemons[self.daemon.unwrap_or_else(|| network.rng.random_range(0..2))].accept(network)
    }

    fn keep_full(&mut self, network: &mut Network, daemons: &mut [Daemon; 2]) {
        let now = network.client_time();
        for mut end in std::mem::take(&mut self.idle) {
            end.drive(network);
            if end.error().is_some() {
                self.size.remove();
                self.size.on_failed(false, || now + Duration::from_secs(1));
            } else if end.age() >= IDLE_RETIREMENT {
                self.size.remove();
            } else if !(network.rng.random_ratio(1, 64) && self.size.remove_surplus()) {
                self.size.on_confirmed();
                self.idle.push(end);
            }
        }
        if self.size.next_open().is_some_and(|at| at <= now) && self.size.add() {
            self.size.on_opening(|| now + Duration::from_secs(1));
            let end = self.open(network, daemons);
            self.idle.push(end);
        }
    }
}
