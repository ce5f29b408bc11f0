//! Carries out the rule of `protocol::lease` on files and hooks, for one label at either end.

mod note;
mod state;

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::{fs::File, io, time::Duration};

use tokio::sync::{Notify, OwnedMutexGuard};
use tokio::{task::spawn_blocking, time::timeout};

pub use self::note::Terms;
use self::note::{Note, Place};
use self::state::{State, places_of};
use super::deliver::{Delivery, DeliveryError, Destination, Sink};
use super::staged;
use crate::os::{clock, lock::lock};
use crate::protocol::key::{Key, KeyRequest};
use crate::protocol::{moment::Moment, name::Escaped, name::Name};

/// What the expiry of a key asks of the daemon or the client, and reports to it.
pub trait Owner: Sync {
    /// Where the key goes under today's settings.
    fn destination(&self) -> Destination;
    /// Waits for a turn to do some work. The turn lasts until the result is dropped.
    fn turn(&self, work: Work) -> impl Future<Output = impl Send> + Send;
    /// Whether a successor may have taken over, so that a note which has gone means what it says.
    fn is_leaving(&self) -> bool;
    /// Whether the note outlasts the key, to tell the next run that the key has expired.
    fn keeps_note(&self) -> bool;
    fn report(&self, event: Event);
    /// Whether `enforce` should return. This is asked only while no place holds a key that expires.
    fn is_finished(&self) -> bool;
}

/// Each kind of work has turns of its own, so that no hook can hold up a file.
#[derive(Clone, Copy, PartialEq)]
pub enum Work {
    Files,
    Sink,
}

#[derive(Debug, thiserror::Error)]
pub enum Event {
    /// Every place has been given a random key.
    #[error("the key was not renewed in time, so a random one has taken its place")]
    Expired,
    /// A key could not be replaced, and will be tried again.
    #[error("cannot replace an expired key: {} (retrying)", Escaped(.0))]
    Failed(String),
    /// A hook of earlier settings has the key, and cannot be given another.
    #[error("an expired key may remain where an earlier hook put it: {}", Escaped(.0))]
    Stranded(String),
}

pub struct ExpiringKey {
    label: Name,
    state: Mutex<State>,
    /// Held while a key is stored or replaced, so that a random key cannot land on top of a newer one.
    exclusive: Arc<tokio::sync::Mutex<()>>,
    changed: Notify,
}

/// The sole right to change a key, among processes too, with a copy of its state. Dropping it puts
/// that copy in force, so a blocking thread can finish a change whose caller has gone.
struct Change {
    key: Arc<ExpiringKey>,
    state: State,
    note_lock: Option<File>,
    _exclusive: OwnedMutexGuard<()>,
}

impl ExpiringKey {
    /// A key with no lease yet. `terms` apply until a note or a stored key brings others.
    pub fn new(label: Name, terms: Terms) -> Arc<Self> {
        let state = State::new(terms).into();
        Arc::new(Self { label, state, exclusive: Arc::default(), changed: Notify::new() })
    }

    /// Takes up a note of an earlier run, and says whether there is one. This blocks.
    pub fn read_note(self: &Arc<Self>, path: &Path, to: &Destination) -> bool {
        self.change_blocking().state.read(path, to)
    }

    /// Takes `to` to hold a key of this age, which no note tells of. This blocks.
    pub fn assume(self: &Arc<Self>, age: Duration, to: &Destination) {
        let state = &mut self.change_blocking().state;
        let terms = state.terms.clone();
        let due = (clock::now().wall + terms.lifetime.unwrap_or_default()).saturating_sub(age);
        state.adopt(Note { terms, due, places: Vec::new() }, to);
    }

    /// Writes the note at `path`, with `lifetime` in force if that is shorter than the key's own. This blocks.
    pub fn save(self: &Arc<Self>, path: &Path, lifetime: Option<Duration>) -> io::Result<()> {
        let state = &mut self.change_blocking().state;
        if let Some((old, new)) = state.terms.lifetime.zip(lifetime).filter(|(old, new)| new < old)
        {
            state.lease.shorten(old - new, clock::now());
            (state.terms.lifetime, state.due) = (lifetime, state.due.saturating_sub(old - new));
        }
        // A run that is stopped halfway through an expiry leaves all of it to the next.
        if state.lease.is_empty() || state.stand_in.is_some() {
            Ok(())
        } else {
            state.save(Some(path))
        }
    }

    /// When the latest key was asked for.
    pub fn agreed_at(&self) -> Moment {
        let (state, now) = (lock(&self.state), clock::now());
        Moment { wall: state.due.saturating_sub(state.terms.lifetime.unwrap_or_default()), ..now }
    }

    /// Whether some place may hold a key that has yet to be replaced.
    pub fn is_pending(&self) -> bool {
        !lock(&self.state).lease.is_empty()
    }

    /// Finishes a delivery under the lease. The key's lifetime counts from `since`.
    pub async fn store(
        self: &Arc<Self>,
        delivery: Delivery,
        key: &Key,
        to: &Destination,
        (note, terms, since): (Option<PathBuf>, Terms, Moment),
        stored: impl FnOnce() + Send + 'static,
    ) -> Result<(), DeliveryError> {
        let (mut change, own, peer) = (self.change().await, to.clone(), terms.peer.clone());
        let prepare = move || {
            change.catch_up(note.as_deref(), &own);
            let (places, due) = (places_of(&own), terms.lifetime.map(|lifetime| since + lifetime));
            let mut next = change.state.clone();
            (next.sink, next.stand_in) = (own.sink.clone().or(next.sink), None);
            if next.lease.is_empty() {
                next.terms = terms.clone();
            }
            // A hook may put the key to use and then fail, so the note must come before it.
            if due.is_some_and(|due| next.lease.cover(&places, due, clock::now())) {
                next.save(note.as_deref())?;
                change.note_lock = note.as_deref().and_then(note::lock);
            }
            change.state = next.clone();
            next.lease.settle(&places, due);
            (next.terms, next.due) = (terms, due.unwrap_or_default().wall);
            let staged = next.stage(note.as_deref())?;
            io::Result::Ok((change, next, staged))
        };
        let prepared = spawn_blocking(prepare).await.map_err(io::Error::from).flatten();
        let (mut change, next, staged) = prepared.map_err(DeliveryError::Note)?;
        let settle = move || {
            change.state = next;
            let committed = change.state.commit(staged);
            drop(change);
            stored();
            committed
        };
        delivery.finish(key, &peer, to.sink.as_ref(), settle).await?.map_err(DeliveryError::Note)
    }

    /// Replaces each key when it is due, until the owner is finished.
    pub async fn enforce(self: &Arc<Self>, owner: &impl Owner) {
        let mut sink_turn = None;
        loop {
            let (wait, has_files) = {
                let (lease, now) = (&lock(&self.state).lease, clock::now());
                (lease.wait(now), lease.due(now).any(|place| *place != Place::Sink))
            };
            if has_files {
                Box::pin(self.replace_files(owner)).await;
            } else if wait == Some(Duration::ZERO) {
                // A file may fall due while this waits, and then goes first.
                let queued = sink_turn.get_or_insert_with(|| Box::pin(owner.turn(Work::Sink)));
                if let Ok(_turn) = timeout(clock::CHECK_EVERY, queued).await {
                    sink_turn = None;
                    Box::pin(self.replace_in_sink(owner)).await;
                }
            } else if wait.is_none() && owner.is_finished() {
                return;
            } else {
                sink_turn = None;
                let wait = wait.unwrap_or(Duration::MAX).min(clock::CHECK_EVERY);
                let _ = timeout(wait, self.changed.notified()).await;
            }
        }
    }

    async fn replace_files(self: &Arc<Self>, owner: &impl Owner) {
        // A turn is not kept while another's hook runs, or a few slow hooks would hold up every file.
        let turn =
            Some(owner.turn(Work::Files).await).filter(|_| self.exclusive.try_lock().is_ok());
        let (to, Some(mut change)) = (owner.destination(), self.begin(owner).await) else { return };
        let replace = move || {
            let due = Vec::from_iter(change.state.lease.due(clock::now()).cloned());
            let (current, mut outcomes) = (places_of(&to), Vec::new());
            // A folder that cannot be shared must not keep a key from expiring.
            let _ = to.match_folder();
            let mode = to.mode.unwrap_or_default();
            for place in due {
                let Place::File(path) = &place else { continue };
                let is_wanted = current.contains(&place);
                let outcome = change
                    .stand_in()
                    .and_then(|key| staged::destroy(path, &(to.encode)(&key), mode, is_wanted));
                let outcome = outcome.map_err(|error| format!("{}: {error}", path.display()));
                outcomes.push((place, outcome));
            }
            (change, outcomes)
        };
        if let Ok((change, outcomes)) = spawn_blocking(replace).await {
            change.conclude(outcomes, owner).await;
        }
        drop(turn);
    }

    async fn replace_in_sink(self: &Arc<Self>, owner: &impl Owner) {
        let Some(mut change) = self.begin(owner).await else { return };
        if !change.state.lease.due(clock::now()).any(|place| *place == Place::Sink) {
            return;
        }
        let (key, peer) = (change.stand_in(), change.state.terms.peer.clone());
        let hand_to = async |sink: &Sink| {
            let key = key.as_ref().map_err(ToString::to_string)?;
            let handed = Delivery::default().finish(key, &peer, Some(sink), || {}).await;
            handed.map_err(|error| error.to_string())
        };
        let outcome = match (owner.destination().sink, change.state.sink.clone()) {
            (Some(Sink::Hook(current)), Some(Sink::Hook(former)))
                if current.command != former.command =>
            {
                // The old hook may have been replaced because it is broken, so it gets only one
                // try.
                change.state.sink = Some(Sink::Hook(current.clone()));
                if let Err(cause) = hand_to(&Sink::Hook(former)).await {
                    owner.report(Event::Stranded(cause));
                }
                hand_to(&Sink::Hook(current)).await
            }
            (Some(sink), _) | (None, Some(sink)) => hand_to(&sink).await,
            (None, None) => {
                owner.report(Event::Stranded("the hook has been removed".into()));
                Ok(())
            }
        };
        change.conclude(vec![(Place::Sink, outcome)], owner).await;
    }

    /// Begins a change by reading the note again, since another process may have renewed the key or
    /// ended its lease.
    async fn begin(self: &Arc<Self>, owner: &impl Owner) -> Option<Change> {
        let (mut change, to, is_leaving) =
            (self.change().await, owner.destination(), owner.is_leaving());
        let catch_up = move || {
            if change.state.note.is_some() && !change.catch_up(None, &to) && is_leaving {
                change.state = State::new(change.state.terms.clone());
            }
            change
        };
        spawn_blocking(catch_up).await.ok()
    }

    async fn change(self: &Arc<Self>) -> Change {
        Change::new(self, Arc::clone(&self.exclusive).lock_owned().await)
    }

    fn change_blocking(self: &Arc<Self>) -> Change {
        Change::new(self, Arc::clone(&self.exclusive).blocking_lock_owned())
    }
}

impl Change {
    fn new(key: &Arc<ExpiringKey>, _exclusive: OwnedMutexGuard<()>) -> Self {
        Self { key: Arc::clone(key), state: lock(&key.state).clone(), note_lock: None, _exclusive }
    }

    /// Locks and reads our note, or with none the one at `expected`, and says whether it is there.
    fn catch_up(&mut self, expected: Option<&Path>, to: &Destination) -> bool {
        let own = self.state.note.as_ref().map(|(path, _)| path.clone());
        let Some(path) = own.as_deref().or(expected) else { return false };
        self.note_lock = note::lock(path);
        self.state.read(path, to)
    }

    fn stand_in(&mut self) -> io::Result<Key> {
        let request = KeyRequest::new(self.key.label.as_str(), self.state.terms.length);
        let fresh = || request.map_err(io::Error::other)?.stand_in();
        let key = self.state.stand_in.take().map_or_else(fresh, Ok)?;
        Ok(self.state.stand_in.insert(key).clone())
    }

    async fn conclude(mut self, outcomes: Vec<(Place, Result<(), String>)>, owner: &impl Owner) {
        for (place, outcome) in &outcomes {
            self.state.lease.replaced(place, outcome.is_ok(), clock::now());
            outcome.clone().unwrap_or_else(|cause| owner.report(Event::Failed(cause)));
        }
        if outcomes.is_empty() || !self.state.lease.is_empty() {
            return;
        }
        self.state.stand_in = None;
        let was_promised = self.state.terms.lifetime.is_some();
        if !owner.keeps_note() {
            let _ = spawn_blocking(move || self.state.commit(None)).await;
        }
        if was_promised {
            owner.report(Event::Expired);
        }
    }
}

impl Drop for Change {
    fn drop(&mut self) {
        std::mem::swap(&mut *lock(&self.key.state), &mut self.state);
        self.key.changed.notify_one();
    }
}
