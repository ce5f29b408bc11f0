//! One channel's flows, which are capped and are forgotten when idle.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use tokio::time::Instant;

use crate::protocol::datagram::FlowId;

pub const MAX_FLOWS: usize = 4096;
/// With no room, a flow that has been idle this long makes way.
const EVICTABLE_AFTER: Duration = Duration::from_secs(2);
/// A flood of new callers must not have each one search the table.
const SEARCH_EVERY: Duration = Duration::from_millis(100);
/// A flow that has had one answer to each of at most this many datagrams looks finished, as a DNS
/// lookup of both kinds of address is. It makes way at once.
const QUERIES: u32 = 2;
/// Among fewer flows than this, one that looks finished is more likely a session that has just begun.
const MANY_FLOWS: usize = 64;
/// What all the flows may keep of their first datagrams, and for how long.
const MAX_KEPT: usize = 512 << 10;
const KEPT_FOR: Duration = Duration::from_secs(5);
const KEPT_PER_FLOW: usize = 4;

/// A flow's share of some wider limit. Told whether its flow would yield, it says whether it is
/// still held. It is given back on drop.
pub type Permit = Box<dyn Fn(bool) -> bool + Send>;

pub struct Flows<T> {
    all: HashMap<FlowId, Flow<T>>,
    /// Those that have looked finished, oldest first. Some may have gone on, or gone.
    finished: VecDeque<FlowId>,
    searched_at: Option<Instant>,
    /// At least the bytes in all the flows' `unanswered`.
    kept: usize,
}

pub struct Flow<T> {
    pub end: T,
    pub began_at: Instant,
    /// Its first datagrams, until one is answered, so that another target can be sent them.
    pub unanswered: Vec<Vec<u8>>,
    used_at: Instant,
    /// Datagrams towards the target, and from it.
    asked: u32,
    answered: u32,
    /// A lone flow needs none, since its channel has one.
    permit: Option<Permit>,
}

impl<T> Flows<T> {
    pub fn new() -> Self {
        Self { all: HashMap::new(), finished: VecDeque::new(), searched_at: None, kept: 0 }
    }

    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn contains(&self, id: FlowId) -> bool {
        self.all.contains_key(&id)
    }

    pub fn get(&mut self, id: FlowId) -> Option<&mut Flow<T>> {
        self.all.get_mut(&id)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&FlowId, &Flow<T>)> {
        self.all.iter()
    }

    pub fn remove(&mut self, id: FlowId) {
        self.all.remove(&id);
    }

    /// Notes a datagram on its way to the target.
    pub fn ask(&mut self, id: FlowId, datagram: &[u8], now: Instant) -> Option<&mut T> {
        let flow = self.all.get_mut(&id)?;
        (flow.used_at, flow.asked) = (now, flow.asked.saturating_add(1));
        let has_room =
            flow.unanswered.len() < KEPT_PER_FLOW && self.kept + datagram.len() <= MAX_KEPT;
        if flow.answered == 0 && has_room {
            self.kept += datagram.len();
            flow.unanswered.push(datagram.into());
        }
        Some(&mut flow.end)
    }

    /// Notes a datagram from the target, and says whether it is the flow's first.
    pub fn answer(&mut self, id: FlowId, now: Instant) -> Option<(&mut T, bool)> {
        let flow = self.all.get_mut(&id)?;
        (flow.used_at, flow.answered) = (now, flow.answered.saturating_add(1));
        let released = std::mem::take(&mut flow.unanswered).iter().map(Vec::len).sum();
        self.kept = self.kept.saturating_sub(released);
        if flow.looks_finished() {
            self.finished.push_back(id);
        }
        Some((&mut flow.end, flow.answered == 1))
    }

    /// Finds room for one more flow, and gives its permit for `insert`.
    pub fn make_room(&mut self, admit: impl Fn() -> Option<Permit>) -> Option<Option<Permit>> {
        let find = |flows: &Self| match flows.len() {
            0 => Some(None),
            MAX_FLOWS.. => None,
            _ => admit().map(Some),
        };
        find(self)
            .or_else(|| self.evict_finished())
            .or_else(|| self.evict_idle().then(|| find(self))?)
    }

    pub fn insert(&mut self, id: FlowId, end: T, permit: Option<Permit>) {
        let now = Instant::now();
        let flow = Flow {
            end,
            began_at: now,
            unanswered: Vec::new(),
            used_at: now,
            asked: 0,
            answered: 0,
            permit,
        };
        self.all.insert(id, flow);
    }

    pub fn sweep(&mut self, idle_timeout: Duration) {
        let now = Instant::now();
        self.kept = 0;
        self.all.retain(|_, flow| {
            if now - flow.began_at >= KEPT_FOR {
                flow.unanswered = Vec::new();
            }
            self.kept += flow.unanswered.iter().map(Vec::len).sum::<usize>();
            let idle = now - flow.used_at;
            idle < idle_timeout
                && flow.permit.as_ref().is_none_or(|is_held| is_held(idle >= EVICTABLE_AFTER))
        });
        self.finished.retain(|id| self.all.get(id).is_some_and(Flow::looks_finished));
    }

    /// Forgets the flow that has looked finished for longest, and gives its permit.
    fn evict_finished(&mut self) -> Option<Option<Permit>> {
        while self.len() >= MANY_FLOWS {
            let id = self.finished.pop_front()?;
            if self.all.get(&id).is_some_and(Flow::looks_finished) {
                return Some(self.all.remove(&id)?.permit);
            }
        }
        None
    }

    /// Forgets the idlest quarter, as far as they yield, and says whether any did.
    fn evict_idle(&mut self) -> bool {
        if self.searched_at.is_some_and(|at| at.elapsed() < SEARCH_EVERY) {
            return false;
        }
        let now = *self.searched_at.insert(Instant::now());
        let idle = self.all.iter().filter(|(_, flow)| now - flow.used_at >= EVICTABLE_AFTER);
        let mut idle = Vec::from_iter(idle.map(|(id, flow)| (flow.used_at, *id)));
        idle.sort_unstable();
        idle.truncate(self.len().div_ceil(4));
        idle.iter().for_each(|(_, id)| self.remove(*id));
        !idle.is_empty()
    }
}

impl<T> Flow<T> {
    fn looks_finished(&self) -> bool {
        (1..=QUERIES).contains(&self.asked) && self.answered == self.asked
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::advance;

    use super::*;
    use crate::protocol::timers::FLOW_IDLE;

    /// With whether there is a permit, and whether that stays held.
    fn add(flows: &mut Flows<()>, id: FlowId, permit: Option<bool>) -> bool {
        let admit = || permit.map(|is_held| Box::new(move |_| is_held) as Permit);
        flows.make_room(admit).map(|permit| flows.insert(id, (), permit)).is_some()
    }

    #[tokio::test(start_paused = true)]
    async fn only_an_idle_flow_makes_way_and_all_are_forgotten_in_time() {
        let mut flows = Flows::new();
        assert_eq!((0..5000).filter(|id| add(&mut flows, *id, Some(true))).count(), MAX_FLOWS);
        advance(EVICTABLE_AFTER).await;
        flows.ask(0, b"", Instant::now());
        assert!(add(&mut flows, 5000, Some(true)) && flows.contains(0) && flows.len() < MAX_FLOWS);
        advance(FLOW_IDLE - EVICTABLE_AFTER).await;
        flows.sweep(FLOW_IDLE);
        assert_eq!(flows.len(), 2);
    }

    #[tokio::test(start_paused = true)]
    async fn answered_queries_make_way_at_once_and_a_session_or_a_waiting_query_does_not() {
        let (mut flows, now) = (Flows::new(), Instant::now());
        for id in 0..20_000 {
            assert!(add(&mut flows, id, Some(true)));
            for _ in 0..if id == 0 { 3 } else { 1 } {
                flows.ask(id, b"query", now);
                (id != 1).then(|| flows.answer(id, now));
            }
        }
        assert!(flows.contains(0) && flows.contains(1) && !flows.contains(2));
        assert_eq!((flows.len(), flows.kept), (MAX_FLOWS, 5));
    }

    #[tokio::test(start_paused = true)]
    async fn each_flow_but_a_lone_one_needs_a_permit_and_goes_with_it() {
        let mut flows = Flows::new();
        assert!(add(&mut flows, 0, None) && !add(&mut flows, 1, None));
        assert!(add(&mut flows, 1, Some(false)));
        flows.sweep(FLOW_IDLE);
        assert!(flows.contains(0) && !flows.contains(1));
    }
}
