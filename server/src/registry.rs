//! Where the parked channels of each published service wait, and visitors find them.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};

use tercet_proto::Name;
use tercet_proto::internal::wire::{Code, MAX_PARKED_PER_CLIENT, Status};
use tercet_proto::internal::{lock::lock, net::Stream};
use tokio::sync::{Notify, Semaphore, oneshot};

#[derive(Default)]
pub struct Registry {
    by_service: Mutex<HashMap<Name, Arc<Desk>>>,
    parked_by_client: Mutex<HashMap<Name, usize>>,
}

pub struct Desk {
    /// Each service has its own, so that one with no publisher cannot shut out the others.
    pub waiting_room: Semaphore,
    parked: Mutex<Parked>,
    newly_parked: Notify,
    /// Serves visitors in the order in which they came.
    front_of_queue: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct Parked {
    next_place: u64,
    channels: BTreeMap<u64, oneshot::Sender<Claim>>,
}

/// A visitor's claim on a parked channel. Dropping it sends the visitor on to another.
pub struct Claim {
    pub address: String,
    /// Where to send the visitor, once the client has said OK. `None` turns the visitor away.
    pub answer: oneshot::Sender<Option<oneshot::Sender<Stream>>>,
}

impl Registry {
    /// `waiting_room` is the number of visitors who may wait, if the desk is new.
    pub fn desk(&self, service: &Name, waiting_room: usize) -> Arc<Desk> {
        let new = || Desk {
            waiting_room: Semaphore::new(waiting_room),
            parked: Mutex::default(),
            newly_parked: Notify::new(),
            front_of_queue: Default::default(),
        };
        Arc::clone(lock(&self.by_service).entry(service.clone()).or_insert_with(|| new().into()))
    }

    pub fn reserve(&self, desk: Arc<Desk>, client: &Name) -> Result<Place<'_>, Status> {
        let mut counts = lock(&self.parked_by_client);
        let count = counts.entry(client.clone()).or_default();
        if *count == MAX_PARKED_PER_CLIENT {
            return Err(Status::new(
                Code::Busy,
                format_args!("a client may park {MAX_PARKED_PER_CLIENT} channels"),
            ));
        }
        *count += 1;
        Ok(Place { registry: self, desk, client: client.clone(), number: None })
    }
}

impl Desk {
    pub async fn take_last_parked(&self) -> oneshot::Sender<Claim> {
        let _front = self.front_of_queue.lock().await;
        loop {
            if let Some((_, channel)) = lock(&self.parked).channels.pop_last() {
                return channel;
            }
            self.newly_parked.notified().await;
        }
    }
}

/// One of a client's parking places, given back on drop.
pub struct Place<'a> {
    registry: &'a Registry,
    desk: Arc<Desk>,
    client: Name,
    number: Option<u64>,
}

impl Place<'_> {
    /// Lets visitors find the channel.
    pub fn announce(&mut self) -> oneshot::Receiver<Claim> {
        let (claim, claimed) = oneshot::channel();
        let mut parked = lock(&self.desk.parked);
        let number = *self.number.insert(parked.next_place);
        parked.next_place += 1;
        parked.channels.insert(number, claim);
        self.desk.newly_parked.notify_one();
        claimed
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        if let Some(number) = self.number {
            lock(&self.desk.parked).channels.remove(&number);
        }
        if let Some(count) = lock(&self.registry.parked_by_client).get_mut(&self.client) {
            *count -= 1;
        }
    }
}
