//! Keeps requests for one label in the order of their handshakes.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use tercet_proto::Name;
use tercet_proto::internal::os::lock::lock;
use tercet_proto::internal::protocol::wire::{Code, Status};
use tokio::sync::OwnedMutexGuard;

/// With a hook and no folder, nothing else bounds the labels that a client can make up.
const MAX_REMEMBERED: usize = 10_000;

/// For each of one client's labels, the number of the handshake that its key came from.
#[derive(Default)]
pub struct LabelOrder(Mutex<Labels>);

#[derive(Default)]
struct Labels {
    latest: HashMap<Name, Arc<tokio::sync::Mutex<u64>>>,
    /// The handshake number that stands in for every forgotten label. Too high a number costs a
    /// client only a retry.
    forgotten: u64,
}

/// The sole right to replace a label's key.
pub struct Turn {
    latest: OwnedMutexGuard<u64>,
    handshake: u64,
}

impl LabelOrder {
    pub async fn turn(&self, label: &Name, handshake: u64) -> Result<Turn, Status> {
        let latest = lock(&self.0).entry(label);
        let latest = latest.lock_owned().await;
        if *latest > handshake {
            return Err(Status::new(Code::Expired, "a later handshake has already set this label"));
        }
        Ok(Turn { latest, handshake })
    }
}

impl Labels {
    fn entry(&mut self, label: &Name) -> Arc<tokio::sync::Mutex<u64>> {
        if self.latest.len() >= MAX_REMEMBERED && !self.latest.contains_key(label) {
            self.latest.retain(|_, latest| {
                let unused = Arc::get_mut(latest).map(|latest| *latest.get_mut());
                self.forgotten = self.forgotten.max(unused.unwrap_or(0));
                unused.is_none()
            });
        }
        let new = || Arc::new(self.forgotten.into());
        Arc::clone(self.latest.entry(label.clone()).or_insert_with(new))
    }
}

impl Turn {
    pub fn stored(mut self) {
        *self.latest = self.handshake;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn an_earlier_handshake_loses_even_after_its_label_is_forgotten() {
        let (order, label) = (LabelOrder::default(), "wg0".parse().unwrap());
        drop(order.turn(&label, 9).await.unwrap());
        order.turn(&label, 5).await.unwrap().stored();
        assert_eq!(order.turn(&label, 4).await.err().unwrap().code(), Code::Expired);

        for other in 0..=MAX_REMEMBERED {
            drop(order.turn(&other.to_string().parse().unwrap(), 6).await.unwrap());
        }
        assert!(lock(&order.0).latest.len() < 5);
        assert!(order.turn(&label, 4).await.is_err());
        assert!(order.turn(&label, 6).await.is_ok());
    }
}
