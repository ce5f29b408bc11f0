//! Connections that carry any number of bytes at a step, and may be cut or fall silent.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::ops::{Deref, DerefMut};
use std::rc::{Rc, Weak};
use std::time::Duration;

use rand::{RngExt, SeedableRng, rngs::StdRng};
use tercet_core::ParamSet;

use crate::protocol::connection::{Agreement, Connection, Keyholder, Renewed, Role};
use crate::protocol::handshake::{AliceSuite, BobSuite, Handshake, Step};
use crate::protocol::wire::{Code, RESETS, RUN_ID, STREAMS, Status};
use crate::protocol::{error::HandshakeError, record::ChannelError, renewal};
use crate::tests::secret;

/// TCP gives a silent path up after this long.
const DEAD_PEER: Duration = Duration::from_secs(20);

pub type Tally = BTreeMap<&'static str, u64>;

pub struct Network {
    pub rng: StdRng,
    pub now: Duration,
    /// How much of that time the client's machine has slept.
    slept: Duration,
    pub window: usize,
    features: u32,
    renew_every: Option<Duration>,
    pipes: Vec<Weak<RefCell<Pipe>>>,
    has_moved: bool,
    pub has_faults: bool,
    /// A daemon has restarted or revoked the client, which may rightly end any stream.
    pub has_lost_streams: bool,
    pub tally: Tally,
}

/// One TCP connection. Each array has the direction towards the client first.
#[derive(Default)]
struct Pipe {
    queues: [VecDeque<u8>; 2],
    is_closed: [bool; 2],
    is_silent: [bool; 2],
    dies_at: Option<Duration>,
}

/// Stands for a `Link`.
pub struct End {
    connection: Connection,
    pipe: Rc<RefCell<Pipe>>,
    side: usize,
    opened_at: Duration,
    slept_before: Duration,
}

struct Keys;

thread_local! {
    static RENEWALS: Cell<u64> = const { Cell::new(0) };
}

impl Keyholder for Keys {
    fn start(&self, flight: &[u8]) -> Result<Step<'static>, HandshakeError> {
        match flight {
            [] => Handshake::bob(&BobSuite::InsecurePaperOnly),
            _ => renewal::answer(&AliceSuite::InsecurePaperOnly, ParamSet::D205, flight),
        }
    }

    fn report(&mut self, outcome: &Renewed) {
        assert!(!matches!(outcome, Renewed::Failed(_)), "{outcome}");
        RENEWALS.set(RENEWALS.get() + u64::from(matches!(outcome, Renewed::Ok)));
    }
}

impl Network {
    pub fn new(seed: u64) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        // A quarter of the schedules have only what release 2 has.
        let features = if rng.random_ratio(1, 4) { STREAMS } else { STREAMS | RESETS | RUN_ID };
        // A handshake takes as long as many schedules do.
        let renew_every =
            rng.random_ratio(1, 32).then(|| Duration::from_millis(rng.random_range(100..3000)));
        Self {
            window: 1 << rng.random_range(0..8),
            rng,
            now: Duration::ZERO,
            slept: Duration::ZERO,
            features,
            renew_every,
            pipes: Vec::new(),
            has_moved: false,
            has_faults: false,
            has_lost_streams: false,
            tally: Tally::new(),
        }
    }

    pub fn count(&mut self, event: &'static str) {
        *self.tally.entry(event).or_default() += 1;
    }

    /// Whether a task gets to run in this round.
    pub fn takes_turn(&mut self) -> bool {
        self.rng.random_ratio(3, 4)
    }

    /// The time by the client's own clock, which stops while it sleeps.
    pub fn client_time(&self) -> Duration {
        self.now - self.slept
    }

    /// Ends a round. Time passes faster while all are waiting for it.
    pub fn tick(&mut self) {
        let most = if std::mem::take(&mut self.has_moved) { 30 } else { 400 };
        self.now += Duration::from_millis(self.rng.random_range(0..most));
        *self.tally.entry("renewed").or_default() += RENEWALS.take();
    }

    /// The client's and the daemon's ends of a channel whose handshake is over.
    pub fn open(&mut self) -> [End; 2] {
        let (pipe, session) = (Rc::<RefCell<Pipe>>::default(), self.rng.random());
        let secrets: [[u8; 32]; 2] = self.rng.random();
        self.pipes.retain(|pipe| pipe.strong_count() > 0);
        self.pipes.push(Rc::downgrade(&pipe));
        [(0, Role::Client), (1, Role::Daemon)].map(|(side, role)| {
            let (sending, receiving) = (secret(&secrets[side]), secret(&secrets[1 - side]));
            let (features, parties) = (self.features, [None; 2]);
            let agreed = Agreement { role, sending, receiving, features, session, parties };
            let mut connection = Connection::new(agreed, &[]).unwrap();
            connection.window = self.window;
            connection.renew_with(Keys, self.renew_every.filter(|_| role == Role::Client));
            let (pipe, opened_at, slept_before) = (Rc::clone(&pipe), self.now, self.slept);
            End { connection, pipe, side, opened_at, slept_before }
        })
    }

    pub fn sleep(&mut self) {
        let span = Duration::from_millis(1 << self.rng.random_range(10..18));
        (self.now, self.slept) = (self.now + span, self.slept + span);
    }

    pub fn cut_one(&mut self) {
        self.pick().into_iter().for_each(|pipe| self.cut(&pipe));
    }

    pub fn cut_all(&mut self) {
        for pipe in Vec::from_iter(self.pipes.iter().filter_map(Weak::upgrade)) {
            self.cut(&pipe);
        }
    }

    /// One direction, or both, carries nothing more, and nobody is told.
    pub fn silence_one(&mut self) {
        let Some(pipe) = self.pick() else { return };
        let (pipe, directions) = (&mut *pipe.borrow_mut(), self.rng.random_range(1..=3));
        (0..2).for_each(|side| pipe.is_silent[side] |= directions >> side & 1 == 1);
        pipe.dies_at.get_or_insert(self.now + DEAD_PEER);
    }

    /// Some of what is on its way still arrives.
    fn cut(&mut self, pipe: &RefCell<Pipe>) {
        let pipe = &mut *pipe.borrow_mut();
        pipe.is_closed = [true; 2];
        for queue in &mut pipe.queues {
            queue.truncate(self.rng.random_range(0..=queue.len()));
        }
    }

    fn pick(&mut self) -> Option<Rc<RefCell<Pipe>>> {
        self.pipes.get(self.rng.random_range(0..=self.pipes.len()))?.upgrade()
    }
}

impl End {
    /// Does what `Link::drive` does, with as many bytes as chance allows.
    pub fn drive(&mut self, network: &mut Network) {
        let Self { connection, pipe, side, opened_at, slept_before } = self;
        let (pipe, side) = (&mut *pipe.borrow_mut(), *side);
        let slept = if side == 0 { network.slept - *slept_before } else { Duration::ZERO };
        let now = network.now - *opened_at - slept;
        connection.set_time(now);
        connection.set_slept(slept);
        let mut amount = || 1 << network.rng.random_range(3..17);

        let due = connection.transmit();
        let len = due.len().min(amount());
        pipe.send(1 - side, &due[..len]);
        if len > 0 {
            connection.on_sent(len);
        }
        while connection.process() > 0 {}
        let is_dead = pipe.dies_at.is_some_and(|at| network.now >= at);
        let queue = &mut pipe.queues[side];
        let arrived = if pipe.is_silent[side] { 0 } else { queue.len().min(amount()) };
        let has_ended = is_dead || pipe.is_closed[side] && !pipe.is_silent[side];
        if connection.wants_input() && (arrived > 0 || has_ended) {
            let fill = |room: &mut [u8]| {
                room.iter_mut().zip(queue.drain(..arrived)).for_each(|(to, byte)| *to = byte);
                std::task::Poll::Ready(if arrived > 0 {
                    Ok(arrived)
                } else {
                    Err(ChannelError::Cut)
                })
            };
            let _ = connection.receive_with(fill, || now);
            network.has_moved |= arrived > 0;
            while connection.process() > 0 {}
        } else if now >= connection.timeout() {
            connection.on_timeout();
            assert!(connection.timeout() > now, "a timer would fire for ever");
        }
        network.has_moved |= len > 0;

        use ChannelError::{BadTag, Illegal, Internal, OutOfPlace};
        let error = connection.error();
        assert!(
            !matches!(error, Some(BadTag | Illegal(_) | OutOfPlace(_) | Internal)),
            "{error:?}"
        );
        let held = connection.replay_capacity();
        assert!(held.iter().all(|held| *held <= network.window), "over the window");
    }

    /// Ends the connection with no last record.
    pub fn hang_up(&self) {
        self.pipe.borrow_mut().is_closed = [true; 2];
    }

    /// Its host is gone, and the peer may not hear of that.
    pub fn vanish(&self, network: &mut Network) {
        let pipe = &mut *self.pipe.borrow_mut();
        (pipe.is_closed, pipe.dies_at) = ([true; 2], Some(network.now + DEAD_PEER));
        pipe.is_silent[1 - self.side] |= network.rng.random::<bool>();
    }
}

impl Pipe {
    fn send(&mut self, towards: usize, bytes: &[u8]) {
        if !self.is_closed[towards] {
            self.queues[towards].extend(bytes);
        }
    }
}

impl Drop for End {
    /// As a `Link` does.
    fn drop(&mut self) {
        if !self.may_be_resumed() || self.error().is_some() {
            let dropped = (!self.is_complete()).then(|| Status::new(Code::Failed, "dropped"));
            self.error()
                .map_or(dropped, |it| it.status())
                .into_iter()
                .for_each(|it| self.abort(it));
            let last_bytes = self.take_last_bytes();
            self.pipe.borrow_mut().send(1 - self.side, &last_bytes);
        }
        self.hang_up();
    }
}

impl Deref for End {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        &self.connection
    }
}

impl DerefMut for End {
    fn deref_mut(&mut self) -> &mut Connection {
        &mut self.connection
    }
}
