//! `tercet forward`: each local connection gets a channel to the daemon's service.

use std::{sync::Arc, time::Duration};

use tercet_proto::internal::net::{Listener, Stream};
use tercet_proto::internal::{drain::Phase, link::Link};
use tracing::debug;

use super::warm::{Shelf, Warm};
use super::{context::Tunnels, pool};
use crate::client::connect_request;
use crate::error::{Asked, Error, ErrorKind};

/// The least time for which a warm channel may stay silent before it is taken for dead.
const MIN_WARM_PATIENCE: Duration = Duration::from_secs(1);
/// Its opening may have been slow only for a lookup, or for the wait for its turn.
const MAX_WARM_PATIENCE: Duration = Duration::from_secs(10);

struct Forwarder {
    tunnels: Arc<Tunnels>,
    shelf: Arc<Shelf>,
}

pub async fn run(tunnels: Arc<Tunnels>, mut listener: Listener, warm: usize) {
    let shelf = Arc::<Shelf>::default();
    let forwarder =
        Arc::new(Forwarder { tunnels: Arc::clone(&tunnels), shelf: Arc::clone(&shelf) });
    pool::keep_full(&tunnels, warm, move |tunnels, health| {
        let shelf = Arc::clone(&shelf);
        async move { shelf.stock(&tunnels, health).await }
    });
    listener.reset_on_drop(true);
    loop {
        let application = listener.accept(|| {}).await;
        tunnels.drain.open.spawn(Arc::clone(&forwarder).serve(application));
    }
}

impl Forwarder {
    /// Connects without waiting for the application, since the server may be the first to speak.
    async fn serve(self: Arc<Self>, mut application: Stream) {
        let tunnels = &self.tunnels;
        application.reset_on_drop(true);
        let connected = tokio::select! {
            connected = Box::pin(tunnels.drain.until(Phase::Stopped, self.connect())) => connected,
            () = Box::pin(application.abandoned()) => None,
        };
        match connected {
            Some(Ok(channel)) => {
                let report =
                    |end: Result<(), &_>| tunnels.log_end(end, Asked::Connect(&tunnels.service));
                tunnels.relay.tunnel(channel, application, tunnels.interruption(), report).await;
            }
            Some(Err(error)) => tunnels.warn(&error),
            None => {}
        }
    }

    async fn connect(&self) -> Result<Link, Error> {
        let (client, service) = (self.tunnels.client(), &self.tunnels.service);
        // No application byte is read before the OK, so a stale channel loses nothing and repeats nothing.
        if let Some(Warm { channel, opened_in, replace }) = self.shelf.take() {
            let patience = (4 * opened_in).clamp(MIN_WARM_PATIENCE, MAX_WARM_PATIENCE);
            match client
                .ask(channel, Asked::Connect(service), connect_request(service), patience)
                .await
            {
                Err(error)
                    if !matches!(error.kind(), ErrorKind::Forbidden | ErrorKind::Unreachable) =>
                {
                    debug!(%error, "a warm channel was stale");
                    // The others are older, and would each keep an application waiting.
                    while let Some(stale) = self.shelf.take() {
                        self.tunnels.retire(stale.channel);
                    }
                }
                answered => {
                    let _ = replace.send(());
                    return answered;
                }
            }
        }
        client.connect_eagerly(service).await
    }
}
