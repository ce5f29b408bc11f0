//! What every task watches: the settings in force, and how far a shutdown has come.

use std::sync::Arc;

use tercet_proto::internal::drain::Drain;
use tokio::sync::watch;

use crate::policy::Policy;

pub struct Lifecycle {
    policy: watch::Sender<Arc<Policy>>,
    pub drain: Drain,
}

impl Lifecycle {
    pub fn new(policy: Policy) -> Self {
        Self { policy: watch::Sender::new(policy.into()), drain: Drain::default() }
    }

    pub fn policy(&self) -> Arc<Policy> {
        Arc::clone(&self.policy.borrow())
    }

    pub fn reloads(&self) -> watch::Receiver<Arc<Policy>> {
        self.policy.subscribe()
    }

    /// Swaps the settings. Every channel then checks itself against the new ones.
    pub fn reload(&self, policy: Policy) {
        self.policy.send_replace(policy.into());
    }
}
