//! Applications, and the copying between one and its channel. Each promise of a stream is checked
//! here, where an application would see it broken.

use std::cell::Cell;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use rand::RngExt;

use super::network::{End, Network};
use crate::protocol::connection::State;
use crate::protocol::request::Application;
use crate::protocol::timers::STALL;
use crate::protocol::wire::{Code, Status};

/// What the client's application (0) and its target (1) have to say to each other.
pub struct Conversation {
    number: usize,
    lengths: [usize; 2],
    /// That side's socket is reset once it has written this much.
    pub fails_at: [Cell<Option<usize>>; 2],
    pub is_refused: bool,
    /// The most that each side has written, and whether it has ended cleanly.
    written: [Cell<usize>; 2],
    has_ended: [Cell<bool>; 2],
    /// The connections to the target that have been given any bytes.
    deliveries: Cell<usize>,
    pub has_seen_end: [Cell<bool>; 2],
    /// A daemon has said OK to it.
    pub has_begun: Cell<bool>,
}

/// One side's socket. The target may be dialled more than once.
pub struct Socket {
    pub conversation: Rc<Conversation>,
    side: usize,
    written: usize,
    received: usize,
    has_reported_reset: bool,
    has_seen_end: bool,
}

pub struct Relay {
    pub end: End,
    pub socket: Socket,
    /// Once the stream is over here: whether it was whole, and when.
    pub outcome: Option<(bool, Duration)>,
}

pub enum Progress {
    Running,
    Idle,
    Gone,
}

impl Conversation {
    pub fn new(number: usize, network: &mut Network) -> Rc<Self> {
        let Network { rng, window, .. } = network;
        let lengths = [(); 2].map(|()| rng.random_range(0..4 * *window));
        let fails_at =
            lengths.map(|len| rng.random_ratio(1, 8).then(|| rng.random_range(0..=len)).into());
        let (written, has_ended, deliveries, has_seen_end, has_begun) = Default::default();
        let is_refused = rng.random_ratio(1, 12);
        Rc::new(Self {
            number,
            lengths,
            fails_at,
            is_refused,
            written,
            has_ended,
            deliveries,
            has_seen_end,
            has_begun,
        })
    }

    /// Whether one of the applications themselves keeps it from being whole.
    pub fn is_doomed(&self) -> bool {
        self.is_refused || self.fails_at.iter().any(|at| at.get().is_some())
    }

    /// No two conversations or directions have the same byte at one place.
    fn byte(&self, side: usize, offset: usize) -> u8 {
        (offset * 37 + (offset >> 8) * 11 + self.number * 2 + side) as u8
    }
}

impl Socket {
    pub fn new(conversation: &Rc<Conversation>, side: usize) -> Self {
        let conversation = Rc::clone(conversation);
        Self {
            conversation,
            side,
            written: 0,
            received: 0,
            has_reported_reset: false,
            has_seen_end: false,
        }
    }

    /// As a real socket does, it reports a reset once, and a clean end after that.
    pub fn read(&mut self, room: &mut [u8]) -> (usize, Application) {
        let Self { conversation, side, written, .. } = self;
        let fails_at = conversation.fails_at[*side].get();
        let len = room
            .len()
            .min(fails_at.unwrap_or(conversation.lengths[*side]).saturating_sub(*written));
        (0..len).for_each(|index| room[index] = conversation.byte(*side, *written + index));
        *written += len;
        conversation.written[*side].set(conversation.written[*side].get().max(*written));
        if len > 0 {
            return (len, Application::Open);
        }
        if fails_at.is_some() && !std::mem::replace(&mut self.has_reported_reset, true) {
            return (0, Application::Failed(Status::new(Code::Failed, "reset")));
        }
        conversation.has_ended[*side].set(fails_at.is_none());
        (0, Application::Closed)
    }

    fn deliver(&mut self, bytes: &[u8]) {
        let (conversation, peer) = (&self.conversation, 1 - self.side);
        assert!(!self.has_seen_end, "data came after the end");
        if self.side == 1 && self.received == 0 {
            let deliveries = conversation.deliveries.replace(1);
            assert_eq!(deliveries, 0, "the first bytes reached the target twice");
        }
        let expected = (self.received..).map(|offset| conversation.byte(peer, offset));
        assert!(bytes.iter().copied().eq(expected.take(bytes.len())), "not its stream's bytes");
        self.received += bytes.len();
        assert!(self.received <= conversation.written[peer].get(), "more than was sent");
    }

    fn deliver_end(&mut self) {
        let (conversation, peer) = (&self.conversation, 1 - self.side);
        let is_whole = self.received == conversation.lengths[peer];
        assert!(is_whole && conversation.has_ended[peer].get(), "a false end");
        self.has_seen_end = true;
        conversation.has_seen_end[self.side].set(true);
    }
}

impl Relay {
    pub fn new(end: End, socket: Socket) -> Self {
        Self { end, socket, outcome: None }
    }

    pub fn step(&mut self, network: &mut Network) -> Progress {
        self.end.drive(network);
        if let State::Detached { .. } = self.end.state() {
            self.end.hang_up();
        }
        let Some((_, since)) = self.outcome else {
            self.outcome = self.copy(network).map(|is_whole| (is_whole, network.now));
            return Progress::Running;
        };
        if let State::ResetReceived(_) = self.end.state() {
            self.end.finish();
        }
        let was_reset = matches!(self.end.state(), State::Finished(Err(_)));
        if self.end.next_stream() {
            network.count(if was_reset { "reused after a reset" } else { "reused" });
            return Progress::Idle;
        }
        if network.now > since + STALL {
            self.end.abort(Status::new(Code::Failed, "stalled"));
        }
        let is_over = matches!(self.end.state(), State::Finished(_) | State::Failed { .. });
        if is_over { Progress::Gone } else { Progress::Running }
    }

    /// Gives whether the stream was whole, once it is over.
    fn copy(&mut self, network: &mut Network) -> Option<bool> {
        let Self { end, socket, .. } = self;
        let [taken, given] = [(); 2].map(|()| network.rng.random_range(0..=2 * network.window));
        match end.read() {
            Poll::Ready(Ok([])) if !socket.has_seen_end => socket.deliver_end(),
            Poll::Ready(Ok(bytes @ [_, ..])) if taken > 0 => {
                let len = bytes.len().min(taken);
                socket.deliver(&bytes[..len]);
                end.consume(len);
            }
            Poll::Ready(Err(_)) => return Some(false),
            Poll::Pending => assert!(!socket.has_seen_end, "the end was taken back"),
            _ => {}
        }
        if given > 0 && !end.is_closed() && end.writable() == Poll::Ready(Ok(())) {
            let mut application = Application::Open;
            let read = |room: &mut [u8]| {
                let (limit, len) = (room.len().min(given), &mut 0);
                (*len, application) = socket.read(&mut room[..limit]);
                *len
            };
            end.write_with(read).unwrap();
            match application {
                Application::Open => {}
                Application::Closed => end.close(),
                Application::Failed(status) => {
                    end.reset(status);
                    return Some(false);
                }
            }
        }
        if socket.has_seen_end && end.is_closed() && end.error().is_none() {
            end.finish();
        }
        if socket.has_seen_end && end.is_complete() {
            let has_peer_seen_end = socket.conversation.has_seen_end[1 - socket.side].get();
            assert!(end.resume_wait().is_zero() || has_peer_seen_end, "a false finish");
            return Some(true);
        }
        (socket.has_seen_end && end.error().is_some()).then_some(false)
    }
}
