//! The metrics address, which a draining program keeps so that `/healthz` can say that it drains,
//! and gives up when its successor asks.

use std::{io, slice, time::Duration};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{sleep, timeout};
use tracing::warn;

use crate::io::net::{self, Endpoint, Listener, POLL_INTERVAL};
use crate::program::process::announce;

/// The header with which a successor asks.
pub const SUCCESSOR: &str = "tercet-successor";
pub const DRAINING: &str = "draining\n";
const ANSWER_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Handover {
    endpoint: Endpoint,
    mode: u32,
    listener: Option<Listener>,
}

/// Binds the address. It is an error if any program but a draining predecessor has it.
pub async fn take(endpoint: Endpoint, mode: u32) -> io::Result<Handover> {
    let bind = || Listener::bind(slice::from_ref(&endpoint), mode);
    let listener = match bind() {
        Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
            let is_draining = matches!(timeout(ANSWER_TIMEOUT, ask(&endpoint)).await, Ok(Ok(true)));
            // The holder may also have exited just now.
            match bind() {
                Err(_) if is_draining => None,
                bound => Some(bound?),
            }
        }
        bound => Some(bound?),
    };
    Ok(Handover { endpoint, mode, listener })
}

impl Handover {
    /// The listener, now or once a daemon of release 1, which does not give it up, has exited.
    pub fn announced(self) -> impl Future<Output = Listener> {
        let (is_chosen, asked, mode) = (self.endpoint.has_free_port(), [self.endpoint], self.mode);
        match &self.listener {
            Some(listener) => announce("metrics", listener, is_chosen),
            None => warn!("a daemon that is draining holds the --metrics address; waiting for it"),
        }
        async move {
            if let Some(listener) = self.listener {
                return listener;
            }
            loop {
                sleep(POLL_INTERVAL).await;
                if let Ok(listener) = Listener::bind(&asked, mode) {
                    announce("metrics", &listener, is_chosen);
                    return listener;
                }
            }
        }
    }
}

/// Asks whoever has the address to give it up, and says whether that is a draining daemon.
async fn ask(endpoint: &Endpoint) -> io::Result<bool> {
    let (mut holder, mut reply) = (net::dial(endpoint).await?, Vec::new());
    let request = format!("GET /healthz HTTP/1.0\r\n{SUCCESSOR}: 1\r\n\r\n");
    holder.write_all(request.as_bytes()).await?;
    holder.take(1024).read_to_end(&mut reply).await?;
    Ok(reply.ends_with(DRAINING.as_bytes()))
}
