//! Multiplexes UDP flows over one channel. A `UdpMux` holds one end's flows and their waiting
//! datagrams, and is shared by that end's sockets and its channel.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::task::{Context, Poll, Waker};
use std::{future::poll_fn, io, net::SocketAddr};

use tokio::{sync::Notify, time::Instant};
use tokio_util::task::AbortOnDropHandle;

use super::flows::{Flows, MAX_FLOWS};
use super::owner::{Handoff, Loss, MuxOwner};
use super::queue::Queue;
use crate::io::net::udp::{self, TargetSocket, UdpSender};
use crate::os::lock::lock;
use crate::protocol::datagram::{self, FlowId, Item};
use crate::protocol::timers::VISITOR_HEDGE;

pub struct UdpMux {
    /// Tells this mux from the others in the process.
    pub number: u64,
    owner: Box<dyn MuxOwner>,
    is_far_end: bool,
    state: Mutex<State>,
    /// A flow has begun at the far end, so the target's name is worth looking up again.
    pub(super) wants_lookup: Notify,
}

struct State {
    flows: Flows<FlowEnd>,
    /// At the near end, each sender's flow. It may also name flows that have gone.
    by_sender: HashMap<(SocketAddr, SocketAddr), FlowId>,
    last_id: FlowId,
    /// At the far end, the target's addresses. One that has refused a flow goes last.
    targets: Vec<SocketAddr>,
    /// Whether the peer can be told of a refusal.
    tells_refusals: bool,
    answered_at: Option<Instant>,
    queue: Queue,
    waiting: Option<Waker>,
}

enum FlowEnd {
    /// The flow's sender, and the numbers of the muxes that failed the flow before this one.
    Near(UdpSender, Vec<u64>),
    Far(FarEnd),
}

/// A flow's socket at the far end.
struct FarEnd {
    socket: Arc<TargetSocket>,
    /// The addresses that it has tried since it last ran out of them. The last is the socket's.
    tried: Vec<SocketAddr>,
    _listener: AbortOnDropHandle<()>,
}

impl UdpMux {
    /// A mux with `targets` is the far end, and one with none is the near end.
    pub fn new(owner: impl MuxOwner + 'static, targets: Vec<SocketAddr>) -> Arc<Self> {
        static NUMBERS: AtomicU64 = AtomicU64::new(0);
        let state = State {
            flows: Flows::new(),
            by_sender: HashMap::new(),
            last_id: 0,
            targets,
            tells_refusals: false,
            answered_at: None,
            queue: Queue::default(),
            waiting: None,
        };
        let number = NUMBERS.fetch_add(1, Relaxed);
        Arc::new(Self {
            number,
            owner: Box::new(owner),
            is_far_end: !state.targets.is_empty(),
            state: state.into(),
            wants_lookup: Notify::new(),
        })
    }

    pub fn knows(&self, sender: &UdpSender) -> bool {
        let state = lock(&self.state);
        state.by_sender.get(&sender.addresses()).is_some_and(|id| state.flows.contains(*id))
    }

    /// Takes a datagram from the near end's port.
    pub fn receive(&self, sender: UdpSender, datagram: &[u8]) {
        self.take(sender, &[], datagram);
    }

    /// Takes over a flow that another mux has failed.
    pub fn adopt(&self, Handoff { sender, unanswered, failed_by }: Handoff) {
        unanswered.iter().for_each(|datagram| self.take(sender.clone(), &failed_by, datagram));
    }

    /// Resolves once a datagram is waiting for a channel.
    pub async fn wanted(&self) {
        poll_fn(|cx| {
            let mut state = lock(&self.state);
            state.waiting = state.queue.is_empty().then(|| cx.waker().clone());
            if state.waiting.is_some() { Poll::Pending } else { Poll::Ready(()) }
        })
        .await;
    }

    /// Drops what is waiting, since no channel could be had for it.
    pub fn give_up(&self) {
        self.owner.lose(Loss::Undeliverable, lock(&self.state).queue.clear());
    }

    pub(super) fn open(&self, tells_refusals: bool) {
        let mut state = lock(&self.state);
        state.tells_refusals = tells_refusals;
        state.queue.open();
    }

    /// Takes the answer to a new lookup. Addresses that it had before keep their order.
    pub(super) fn set_targets(&self, mut found: Vec<SocketAddr>) {
        let targets = &mut lock(&self.state).targets;
        found.sort_by_key(|address| {
            targets.iter().position(|known| known == address).unwrap_or(usize::MAX)
        });
        if !found.is_empty() {
            *targets = found;
        }
    }

    pub(super) fn poll_batch(&self, cx: &mut Context<'_>, limit: usize) -> Poll<Vec<u8>> {
        let state = &mut *lock(&self.state);
        let batch = state.queue.take(limit);
        self.count_drops(state);
        if batch.is_empty() {
            state.waiting = Some(cx.waker().clone());
            return Poll::Pending;
        }
        Poll::Ready(batch)
    }

    /// Acts on what the peer has sent.
    pub(super) fn deliver(self: &Arc<Self>, id: FlowId, item: Item<'_>) {
        let (sent, len) = match item {
            Item::Datagram(datagram) if self.is_far_end => {
                (self.send_to_target(id, datagram), datagram.len())
            }
            Item::Datagram(datagram) => (self.reply_to_sender(id, datagram), datagram.len()),
            Item::Refused if self.is_far_end => return,
            Item::Refused => {
                self.owner.unreachable(None);
                return self.offer_elsewhere(id);
            }
        };
        sent.map_or_else(|loss| self.owner.lose(loss, 1), |()| self.owner.count(1, len));
    }

    /// Forgets idle flows, moves those that wait on a silent target, and says whether any are left.
    pub(super) fn sweep(&self) -> bool {
        let mut state = lock(&self.state);
        state.flows.sweep(self.owner.idle_timeout());
        let waiting = state.flows.iter().filter(|(_, flow)| {
            !flow.unanswered.is_empty()
                && flow.began_at.elapsed() >= VISITOR_HEDGE
                && state.answered_at < Some(flow.began_at)
        });
        let (waiting, has_flows) =
            (Vec::from_iter(waiting.map(|(id, _)| *id)), state.flows.len() > 0);
        drop(state);
        if !waiting.is_empty() && self.owner.another_mux_is_answered() {
            waiting.into_iter().for_each(|id| self.offer_elsewhere(id));
        }
        has_flows
    }

    // The near end.

    fn take(&self, sender: UdpSender, failed_by: &[u64], datagram: &[u8]) {
        let (state, now, addresses) = (&mut *lock(&self.state), Instant::now(), sender.addresses());
        let known = state.by_sender.get(&addresses).copied().filter(|id| state.flows.contains(*id));
        let Some(id) = known.or_else(|| self.open_flow(state, &sender, failed_by)) else {
            return self.owner.lose(Loss::FlowLimit, 1);
        };
        // A reload may have given the port a new socket.
        if let Some(FlowEnd::Near(known, _)) = state.flows.ask(id, datagram, now) {
            *known = sender;
        }
        self.owner.count(0, datagram.len());
        self.push(state, datagram::encode(id, datagram), now);
    }

    fn open_flow(
        &self,
        state: &mut State,
        sender: &UdpSender,
        failed_by: &[u64],
    ) -> Option<FlowId> {
        let mut ids = (1..=MAX_FLOWS as FlowId + 1).map(|step| state.last_id.wrapping_add(step));
        let id = ids.find(|id| !state.flows.contains(*id))?;
        let permit = state.flows.make_room(|| self.owner.admit_flow())?;
        state.flows.insert(id, FlowEnd::Near(sender.clone(), failed_by.into()), permit);
        if state.by_sender.len() >= 2 * state.flows.len() {
            state.by_sender.retain(|_, id| state.flows.contains(*id));
        }
        state.by_sender.insert(sender.addresses(), id);
        state.last_id = id;
        Some(id)
    }

    fn reply_to_sender(&self, id: FlowId, datagram: &[u8]) -> Result<(), Loss> {
        let (mut state, now) = (lock(&self.state), Instant::now());
        let Some((FlowEnd::Near(sender, _), is_first)) = state.flows.answer(id, now) else {
            return Err(Loss::Undeliverable);
        };
        let sender = sender.clone();
        state.answered_at = Some(now);
        drop(state);
        if is_first {
            self.owner.answered();
        }
        match self.owner.allows(sender.ip()) {
            true => sender.reply(datagram).map_err(|error| loss_of(&error)),
            false => Err(Loss::Undeliverable),
        }
    }

    fn offer_elsewhere(&self, id: FlowId) {
        let handoff = lock(&self.state).flows.get(id).and_then(|flow| {
            let FlowEnd::Near(sender, failed_by) = &mut flow.end else { return None };
            // If no other mux takes the flow now, its next datagram may try them all again.
            let mut failed_by = std::mem::take(failed_by);
            failed_by.push(self.number);
            let unanswered = std::mem::take(&mut flow.unanswered);
            Some(Handoff { sender: sender.clone(), unanswered, failed_by })
        });
        if handoff.is_some_and(|handoff| self.owner.offer_elsewhere(handoff)) {
            lock(&self.state).flows.remove(id);
        }
    }

    // The far end.

    fn send_to_target(self: &Arc<Self>, id: FlowId, datagram: &[u8]) -> Result<(), Loss> {
        let mut state = lock(&self.state);
        if !state.flows.contains(id) {
            let permit =
                state.flows.make_room(|| self.owner.admit_flow()).ok_or(Loss::FlowLimit)?;
            self.wants_lookup.notify_one();
            match self.far_end(id, &state.targets, Vec::new()) {
                Ok(far_end) => state.flows.insert(id, FlowEnd::Far(far_end), permit),
                Err(error) => {
                    drop(state);
                    self.report_refusal(id, &error);
                    return Err(Loss::Undeliverable);
                }
            }
        }
        let Some(FlowEnd::Far(far_end)) = state.flows.ask(id, datagram, Instant::now()) else {
            return Err(Loss::Undeliverable);
        };
        let socket = Arc::clone(&far_end.socket);
        drop(state);
        // The kernel fails one send to report that an earlier one was refused, so it gets a second try.
        socket.send(datagram).or_else(|error| {
            let again = socket.send(datagram).map_err(|error| loss_of(&error));
            self.handle_error(id, &error);
            again
        })
    }

    /// A socket to the first of `targets` that has not been `tried`, and that this host has a route to.
    fn far_end(
        self: &Arc<Self>,
        id: FlowId,
        targets: &[SocketAddr],
        mut tried: Vec<SocketAddr>,
    ) -> io::Result<FarEnd> {
        let untried = Vec::from_iter(targets.iter().copied().filter(|at| !tried.contains(at)));
        let (socket, address) = TargetSocket::to_any(&untried)?;
        let socket = Arc::new(socket);
        tried.push(address);
        let listener = tokio::spawn(listen(Arc::clone(&socket), Arc::downgrade(self), id));
        Ok(FarEnd { socket, tried, _listener: AbortOnDropHandle::new(listener) })
    }

    /// After a refusal a flow goes on to its target's next address, as a connection would.
    fn handle_error(self: &Arc<Self>, id: FlowId, error: &io::Error) {
        let mut guard = lock(&self.state);
        let State { flows, targets, .. } = &mut *guard;
        let Some(flow) = flows.get(id).filter(|_| udp::is_refusal(error)) else { return };
        let FlowEnd::Far(far_end) = &mut flow.end else { return };
        targets.sort_by_key(|at| far_end.tried.last() == Some(at));
        if let Ok(next) = self.far_end(id, targets, far_end.tried.clone()) {
            flow.unanswered.iter().for_each(|datagram| drop(next.socket.send(datagram)));
            *far_end = next;
            return;
        }
        far_end.tried.drain(..far_end.tried.len().saturating_sub(1));
        flow.unanswered.clear();
        drop(guard);
        self.wants_lookup.notify_one();
        self.owner.lose(Loss::Undeliverable, 1);
        self.report_refusal(id, error);
    }

    fn report_refusal(&self, id: FlowId, error: &io::Error) {
        self.owner.unreachable(Some(error));
        let state = &mut *lock(&self.state);
        if state.tells_refusals {
            self.push(state, datagram::encode_refusal(id), Instant::now());
        }
    }

    fn take_reply(&self, id: FlowId, datagram: &[u8]) {
        let (mut state, now) = (lock(&self.state), Instant::now());
        let is_first = state.flows.answer(id, now).is_some_and(|(_, is_first)| is_first);
        self.owner.count(0, datagram.len());
        self.push(&mut state, datagram::encode(id, datagram), now);
        drop(state);
        if is_first {
            self.owner.answered();
        }
    }

    // Both ends.

    fn push(&self, state: &mut State, encoded: Vec<u8>, now: Instant) {
        state.queue.push(encoded, now);
        self.count_drops(state);
        state.waiting.take().into_iter().for_each(Waker::wake);
    }

    fn count_drops(&self, state: &mut State) {
        if state.queue.dropped > 0 {
            self.owner.lose(Loss::Backpressure, std::mem::take(&mut state.queue.dropped));
        }
    }
}

fn loss_of(error: &io::Error) -> Loss {
    if error.kind() == io::ErrorKind::WouldBlock { Loss::Backpressure } else { Loss::Undeliverable }
}

async fn listen(socket: Arc<TargetSocket>, mux: Weak<UdpMux>, id: FlowId) {
    loop {
        let take = |datagram: &[u8]| mux.upgrade().map_or((), |mux| mux.take_reply(id, datagram));
        if let (Err(error), Some(mux)) = (socket.receive(take).await, mux.upgrade()) {
            mux.handle_error(id, &error);
        }
    }
}
