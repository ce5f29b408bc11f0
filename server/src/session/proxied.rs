//! A connection's true origin, which a trusted proxy gives in a PROXY header.

use std::io::ErrorKind;

use tercet_proto::internal::io::net::{Socket, proxy_header};
use tercet_proto::internal::protocol::timers::ARRIVAL_GRACE;
use tokio::time::{Instant, timeout};
use tracing::warn;

use crate::{origin::Origin, shared::Shared};

/// `None` if the connection owed a header and gave none, or is no longer trusted to.
pub async fn origin(shared: &Shared, socket: &mut Socket) -> Option<Origin> {
    let from = Origin::of(socket);
    let is_trusted = || shared.life.policy().proxies.contains(from.ip());
    if !is_trusted() {
        return Some(from);
    }
    Box::pin(read_header(shared, socket, from)).await.filter(|_| is_trusted())
}

/// Reads the header. Meanwhile the connection counts as one of the proxy's unfinished handshakes.
async fn read_header(shared: &Shared, socket: &mut Socket, proxy: Origin) -> Option<Origin> {
    let mut ticket = shared.limits.begin_handshake(proxy.source);
    let (_open, limit) =
        (shared.metrics.open_handshake(), shared.life.policy().settings.handshake_timeout);
    let header = tokio::select! {
        biased;
        header = timeout(limit, proxy_header::read(socket)) => header,
        () = shared.life.drain.overtakes(Instant::now() + ARRIVAL_GRACE) => return None,
        () = ticket.evicted() => {
            shared.report_crowded_out(proxy);
            return None;
        }
    };
    let cause = match header {
        Ok(Ok(None)) => return Some(proxy),
        Ok(Ok(Some(named))) => return Some(Origin { proxy: proxy.ip(), ..Origin::at(named) }),
        Ok(Err(error)) if error.kind() == ErrorKind::UnexpectedEof => {
            shared.metrics.handshake("empty");
            return None;
        }
        Ok(Err(error)) => error.to_string(),
        Err(_) => "it did not come in time".into(),
    };
    shared.metrics.refusal("proxy_header");
    if let Some(suppressed) = shared.throttles.proxy_warnings.allow() {
        warn!(cause, from = %proxy, suppressed, "no PROXY header from a source in --accept-proxy-from");
    }
    None
}
