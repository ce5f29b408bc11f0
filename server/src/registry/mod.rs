//! Where the parked channels of each published service wait, and visitors find them.

pub mod publishers;

use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};

use tercet_proto::Name;
use tercet_proto::internal::io::datagrams::UdpMux;
use tercet_proto::internal::os::lock::lock;
use tercet_proto::internal::protocol::wire::{Code, MAX_PARKED_PER_CLIENT, Status};
use tokio::sync::{Notify, oneshot};

use self::publishers::{Claim, PublisherId, Publishers};
use crate::limits::crowd::Crowd;

#[derive(Default)]
pub struct Registry {
    by_service: Mutex<HashMap<Name, Arc<Publication>>>,
    parked_by_client: Mutex<HashMap<Name, usize>>,
}

/// One published service's visitors and publishers. Each service has its own, so that one with no
/// publisher cannot shut out the others.
#[derive(Default)]
pub struct Publication {
    pub waiting_room: Crowd,
    pub publishers: Mutex<Publishers<oneshot::Sender<Claim>>>,
    pub newly_parked: Notify,
    /// The publishers of a UDP service.
    pub muxes: Mutex<Publishers<Weak<UdpMux>>>,
}

/// A parked channel's entry in the registry, removed on drop.
pub struct Parked<'a> {
    registry: &'a Registry,
    publication: Arc<Publication>,
    client: Name,
    publisher: PublisherId,
    number: u64,
    pub claimed: oneshot::Receiver<Claim>,
}

impl Registry {
    pub fn publication(&self, service: &Name) -> Arc<Publication> {
        Arc::clone(lock(&self.by_service).entry(service.clone()).or_default())
    }

    /// The most channels that any one client has parked.
    pub fn most_parked(&self) -> usize {
        lock(&self.parked_by_client).values().copied().max().unwrap_or(0)
    }

    /// Lets visitors find a channel.
    pub fn park(
        &self,
        service: &Name,
        client: &Name,
        publisher: PublisherId,
    ) -> Result<Parked<'_>, Status> {
        let mut counts = lock(&self.parked_by_client);
        let count = counts.entry(client.clone()).or_default();
        if *count == MAX_PARKED_PER_CLIENT {
            let cause = format!("a client may park {MAX_PARKED_PER_CLIENT} channels");
            return Err(Status::new(Code::Busy, cause));
        }
        *count += 1;
        let (publication, (claim, claimed)) = (self.publication(service), oneshot::channel());
        let number = lock(&publication.publishers).park(publisher, client, claim);
        publication.newly_parked.notify_waiters();
        let client = client.clone();
        Ok(Parked { registry: self, publication, client, publisher, number, claimed })
    }
}

impl Drop for Parked<'_> {
    fn drop(&mut self) {
        lock(&self.publication.publishers).withdraw(self.publisher, self.number);
        if let Some(count) = lock(&self.registry.parked_by_client).get_mut(&self.client) {
            *count -= 1;
        }
    }
}
