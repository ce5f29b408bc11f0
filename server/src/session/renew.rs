//! The daemon's part in a client's renewals.

use std::sync::Arc;

use tercet_proto::Name;
use tercet_proto::internal::protocol::{connection::Keyholder, connection::Renewed, renewal};
use tercet_proto::internal::protocol::{error::HandshakeError, handshake::Step};
use tracing::{debug, warn};

use crate::{logging::LogKind, shared::Shared};

pub struct Keys {
    pub shared: Arc<Shared>,
    pub client: Name,
    pub session: String,
}

impl Keyholder for Keys {
    fn start(&self, flight: &[u8]) -> Result<Step<'static>, HandshakeError> {
        let policy = self.shared.life.policy();
        renewal::answer(&policy.suite, policy.settings.params, flight)
    }

    fn report(&mut self, outcome: &Renewed) {
        let Self { shared, client, session } = self;
        shared.metrics.renewal(match outcome {
            Renewed::Ok => "ok",
            Renewed::Failed(_) => "failed",
            Renewed::Late => "late",
        });
        if !matches!(outcome, Renewed::Ok)
            && shared.throttles.allow(LogKind::ClientFailures, client).is_some()
        {
            warn!(%client, %session, "{outcome}");
        } else {
            debug!(%client, %session, "{outcome}");
        }
    }
}
