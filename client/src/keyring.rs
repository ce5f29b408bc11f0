//! A client's keys, which a reload may replace while its channels live on.

use std::sync::{Arc, Mutex};

use tercet_proto::internal::handshake::{BobSuite, Handshake, Step};
use tercet_proto::internal::link::{Keyholder, Renewed};
use tercet_proto::internal::{error::HandshakeError, lock::lock, throttle::Throttle};
use tracing::{debug, warn};

static WARNINGS: std::sync::LazyLock<Throttle> = std::sync::LazyLock::new(Throttle::default);

#[derive(Debug, Clone)]
pub struct Keyring {
    pub suite: Arc<BobSuite>,
    latest: Arc<Mutex<Arc<BobSuite>>>,
}

impl Keyring {
    pub fn new(suite: BobSuite) -> Self {
        let suite = Arc::new(suite);
        Self { latest: Arc::new(Mutex::new(Arc::clone(&suite))), suite }
    }

    pub fn replaced_by(&self, suite: BobSuite) -> Self {
        let suite = Arc::new(suite);
        *lock(&self.latest) = Arc::clone(&suite);
        Self { suite, latest: Arc::clone(&self.latest) }
    }

    pub fn is_latest(&self) -> bool {
        Arc::ptr_eq(&self.suite, &lock(&self.latest))
    }

    /// The latest keys, and so any new PSK, unless they are other identities than these.
    pub fn for_same_parties(&self) -> Self {
        let latest = Arc::clone(&lock(&self.latest));
        let suite =
            if latest.parties() == self.suite.parties() { latest } else { Arc::clone(&self.suite) };
        Self { suite, latest: Arc::clone(&self.latest) }
    }
}

impl Keyholder for Keyring {
    fn start(&self, _: &[u8]) -> Result<Step<'static>, HandshakeError> {
        Handshake::bob(&self.for_same_parties().suite)
    }

    fn report(&self, outcome: &Renewed) {
        if matches!(outcome, Renewed::Ok) {
            debug!("{outcome}");
        } else if let Some(suppressed) = WARNINGS.allow() {
            warn!(suppressed, "{outcome}");
        }
    }
}
