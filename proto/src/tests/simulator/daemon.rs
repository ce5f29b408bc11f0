//! A daemon's tasks, one for each channel, around its ledger.

use std::cell::RefCell;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use rand::RngExt;

use super::WAIT;
use super::network::{End, Network};
use super::relay::{Conversation, Progress, Relay, Socket};
use crate::protocol::connection::State;
use crate::protocol::ledger::Ledger;
use crate::protocol::stream::Id;
use crate::protocol::timers::{IDLE_EXPIRY, LEDGER_MEMORY};
use crate::protocol::wire::{Code, ControlBody, Status};

pub struct Daemon {
    run: u64,
    ledger: Ledger<Rc<RefCell<Mailbox>>>,
    sessions: Vec<Session>,
    /// Each channel that this run has had, with when it was opened.
    known: Vec<([u8; 16], Duration)>,
    /// How many other tunnels the client holds here. They are only entries in the ledger.
    crowd: u64,
    pub is_crowd_cut: bool,
    pub is_revoked: bool,
    pub conversations: Vec<Rc<Conversation>>,
}

#[derive(Default)]
struct Mailbox {
    is_evicted: bool,
    /// While the stream can be resumed.
    arrivals: Option<Vec<End>>,
}

struct Session {
    id: [u8; 16],
    mailbox: Rc<RefCell<Mailbox>>,
    task: Task,
}

enum Task {
    Idle(End, Duration),
    /// With the wait that was asked for, and when the dial ends.
    Dialling(End, Rc<Conversation>, u64, Duration),
    Relaying(Relay),
}

impl Daemon {
    pub fn new(network: &mut Network) -> Self {
        let crowd = if network.rng.random_ratio(1, 16) { 300 } else { 0 };
        let mut daemon = Self {
            run: network.rng.random(),
            ledger: Ledger::default(),
            sessions: Vec::new(),
            known: Vec::new(),
            crowd,
            is_crowd_cut: false,
            is_revoked: false,
            conversations: Vec::new(),
        };
        (0..crowd).for_each(|index| daemon.ledger.open(neighbour(index), Rc::default()));
        daemon
    }

    pub fn restart(&mut self, network: &mut Network) {
        self.sessions.iter_mut().for_each(|session| session.task.end().vanish(network));
        let conversations = std::mem::take(&mut self.conversations);
        *self = Self { conversations, ..Self::new(network) };
        network.has_lost_streams = true;
    }

    pub fn toggle_revocation(&mut self, network: &mut Network) {
        self.is_revoked = !self.is_revoked;
        network.has_lost_streams = true;
    }

    pub fn is_quiet(&self) -> bool {
        self.sessions.iter().all(|session| matches!(session.task, Task::Idle(..)))
    }

    /// Takes a new channel, and gives the client's end of it.
    pub fn accept(&mut self, network: &mut Network) -> End {
        let [client, mut end] = network.open();
        let (id, mailbox) = (end.stream_id().unwrap().session, Rc::default());
        end.set_daemon_run(self.run);
        end.send_heartbeat();
        self.ledger.open(id, Rc::clone(&mailbox));
        self.known.push((id, network.now));
        self.sessions.push(Session { id, mailbox, task: Task::Idle(end, network.now) });
        client
    }

    pub fn step(&mut self, network: &mut Network) {
        for mut session in std::mem::take(&mut self.sessions) {
            let (id, mailbox) = (session.id, &session.mailbox);
            if self.is_revoked {
                session.task.end().abort(Status::new(Code::Unauthorized, ""));
            } else if mailbox.borrow().is_evicted {
                session.task.end().abort(Status::new(Code::Failed, "replaced"));
            }
            let task = match network.takes_turn() {
                true => self.run_task(session.task, id, mailbox, network),
                false => Some(session.task),
            };
            match task {
                Some(task) => self.sessions.push(Session { task, ..session }),
                None => self.ledger.close(id, network.now),
            }
        }
        if self.is_crowd_cut && network.rng.random_ratio(1, 2) {
            let crowd = std::mem::take(&mut self.crowd);
            (0..crowd).for_each(|index| self.ledger.close(neighbour(index), network.now));
        }
    }

    fn run_task(
        &mut self,
        mut task: Task,
        id: [u8; 16],
        mailbox: &RefCell<Mailbox>,
        network: &mut Network,
    ) -> Option<Task> {
        // A dial may finish before a failure on its channel has been looked for.
        if matches!(task, Task::Idle(..))
            || matches!(task, Task::Dialling(..)) && network.takes_turn()
        {
            task.end().drive(network);
        }
        match task {
            Task::Idle(mut end, since) => match end.receive() {
                Poll::Ready(request) => self.take_request(end, request.ok()?, network),
                Poll::Pending if network.now < since + IDLE_EXPIRY => Some(Task::Idle(end, since)),
                Poll::Pending => refuse(end, Status::new(Code::Expired, "")),
            },
            Task::Dialling(end, ..) if end.error().is_some() => None,
            Task::Dialling(.., until) if network.now < until => Some(task),
            Task::Dialling(mut end, conversation, resume_ms, _) => {
                let mut outcome = None;
                if conversation.is_refused {
                    end.reset(Status::new(Code::Unreachable, ""));
                    outcome = Some((false, network.now));
                } else if self.ledger.begin(end.stream_id()?) {
                    end.accept(Status::granting(WAIT.min(Duration::from_millis(resume_ms))));
                    conversation.has_begun.set(true);
                    mailbox.borrow_mut().arrivals = (resume_ms > 0).then(Vec::new);
                } else {
                    return None;
                }
                Some(Task::Relaying(Relay { end, socket: Socket::new(&conversation, 1), outcome }))
            }
            Task::Relaying(mut relay) => {
                // Attempts may be looked at in any order.
                let arrivals = mailbox.borrow_mut().arrivals.as_mut().and_then(Vec::pop);
                if let Some(mut fresh) = arrivals {
                    fresh.drive(network);
                    if relay.end.move_stream_to(&mut fresh) {
                        relay.end = fresh;
                    }
                }
                let progress = relay.step(network);
                if let Some((true, _)) = relay.outcome {
                    self.ledger.finish(id);
                }
                match progress {
                    Progress::Running => Some(Task::Relaying(relay)),
                    Progress::Idle => {
                        mailbox.borrow_mut().arrivals = None;
                        Some(Task::Idle(relay.end, network.now))
                    }
                    Progress::Gone => None,
                }
            }
        }
    }

    fn take_request(
        &mut self,
        mut end: End,
        request: ControlBody,
        network: &mut Network,
    ) -> Option<Task> {
        match request {
            ControlBody::Connect(connect) => {
                if let Some(id) = Id::from_wire(connect.replaces) {
                    match self.ledger.replace(id) {
                        Ok(open) => {
                            open.into_iter().for_each(|it| it.borrow_mut().is_evicted = true)
                        }
                        Err(status) => return self.deny(end, id, status, network),
                    }
                    network.count("replaced");
                }
                let conversation =
                    Rc::clone(&self.conversations[connect.service.parse::<usize>().unwrap()]);
                let dial = Duration::from_millis(1 << network.rng.random_range(0..12)) / 2;
                Some(Task::Dialling(end, conversation, connect.resume_ms, network.now + dial))
            }
            ControlBody::Resume(resume) => {
                let id = Id::from_wire(resume.stream).unwrap();
                self.ledger.forget(end.stream_id()?.session);
                let is_resumable = |it: &mut Rc<RefCell<Mailbox>>| {
                    it.borrow().arrivals.is_some().then(|| Rc::clone(it))
                };
                match self.ledger.resume(id, is_resumable) {
                    Ok(mailbox) => {
                        end.send(ControlBody::Status(Status::ok()));
                        assert!(matches!(end.state(), State::Resuming { .. }));
                        mailbox.borrow_mut().arrivals.as_mut()?.push(end);
                        None
                    }
                    Err(status) => self.deny(end, id, status, network),
                }
            }
            other => panic!("{other:?}"),
        }
    }

    fn deny(&self, end: End, asked_about: Id, status: Status, network: &Network) -> Option<Task> {
        let is_recent = |(id, opened_at): &(_, Duration)| {
            *id == asked_about.session && network.now < *opened_at + LEDGER_MEMORY
        };
        let has_forgotten = status.code() == Code::Unknown && self.known.iter().any(is_recent);
        assert!(!has_forgotten, "the daemon has forgotten a channel too soon");
        refuse(end, status)
    }
}

impl Task {
    fn end(&mut self) -> &mut End {
        match self {
            Self::Idle(end, _) | Self::Dialling(end, ..) | Self::Relaying(Relay { end, .. }) => end,
        }
    }
}

fn refuse(mut end: End, status: Status) -> Option<Task> {
    end.abort(status);
    None
}

fn neighbour(index: u64) -> [u8; 16] {
    u128::from(index).to_le_bytes()
}
