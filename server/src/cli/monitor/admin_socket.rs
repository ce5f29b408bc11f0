//! The daemon's end of the admin socket. It is the monitor's, so that the network process can invite nobody.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};
use tercet_proto::internal::io::net::{Listener, Socket};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::{sync::Semaphore, time::timeout};

use super::{invite::invite, state::State};
use crate::cli::admin::clients;
use crate::cli::admin::socket::{AdminRequest, PATIENCE};
use crate::cli::messages::ToNetwork;
use crate::{limits::crowd::Crowd, origin::Source};

/// Connections beyond this number wait in the kernel.
const MAX_CONNECTIONS: usize = 64;
/// Beyond this number of connections that have sent no request, the oldest is evicted, so that they cannot
/// shut anyone out.
const MAX_SILENT: usize = 32;
const MAX_REQUEST: u64 = 64 << 10;

struct AdminSocket {
    state: Arc<State>,
    silent: Crowd,
}

pub async fn serve(state: Arc<State>, mut listener: Listener) {
    let socket = Arc::new(AdminSocket { state, silent: Crowd::default() });
    let room = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(permit) = Arc::clone(&room).acquire_owned().await {
        let (socket, mut stream) = (Arc::clone(&socket), listener.accept(|| {}).await);
        tokio::spawn(async move {
            let answer = match socket.answer(&mut stream).await {
                Ok(result) => json!({ "ok": result }),
                Err(cause) => json!({ "error": format!("{cause:#}") }),
            };
            let _ = timeout(PATIENCE, stream.write_all(format!("{answer}\n").as_bytes())).await;
            drop(permit);
        });
        tokio::task::yield_now().await;
    }
}

impl AdminSocket {
    async fn answer(&self, stream: &mut Socket) -> Result<Value> {
        // The peer's user is checked as well as the socket file's mode, which its owner can change.
        let allowed = [0, rustix::process::geteuid().as_raw()];
        let is_allowed = stream.user().is_some_and(|user| allowed.contains(&user));
        ensure!(is_allowed, "only the daemon's user and root may use the admin socket");
        let (request, state) =
            (self.read_request(stream).await.context("no request came")?, &self.state);
        let store = &state.local.client_store;
        let outcome = match request {
            AdminRequest::State => return state.tell(ToNetwork::State).await,
            AdminRequest::Reload => {
                let answer = state.tell(ToNetwork::Reload).await?;
                let answer = with(answer, "damage", store.damage().await.map(|it| it.to_string()));
                return Ok(with(answer, "audit_failure", state.local.audit.failure()));
            }
            AdminRequest::Status => {
                let keys_being_stored = state.local.keystore.turns.usage();
                return state.tell(ToNetwork::Status { keys_being_stored }).await;
            }
            AdminRequest::Clients => {
                // A network process that is stuck must not hide the list.
                let _ = timeout(PATIENCE / 4, state.tell(ToNetwork::Report)).await;
                return clients::list(store).await;
            }
            AdminRequest::Invite { name, address, options, lifetime_ms } => {
                invite(state, name, &address, &options, lifetime_ms).await
            }
            AdminRequest::Set { name, options } => clients::set(store, &name, &options).await,
            AdminRequest::Revoke { name, with_clients } => {
                clients::revoke(store, &name, with_clients).await
            }
            AdminRequest::ReadJoined => {
                store.read_again().await.map(|()| Value::Null).map_err(Into::into)
            }
            AdminRequest::Unknown => bail!(
                "the running daemon does not know that command; it may be older than this program"
            ),
        };
        // Even a change that fails may have removed a client.
        let answer = state.tell_joined().await.and(outcome)?;
        Ok(with(answer, "audit_failure", state.local.audit.failure()))
    }

    async fn read_request(&self, stream: &mut Socket) -> Option<AdminRequest> {
        let (mut ticket, mut line) = (self.silent.enter(Source::Unknown, MAX_SILENT), Vec::new());
        let mut reader = BufReader::new(stream.take(MAX_REQUEST));
        tokio::select! {
            biased;
            _ = timeout(PATIENCE, reader.read_until(b'\n', &mut line)) => {}
            () = ticket.evicted() => {}
        }
        serde_json::from_slice(&line).ok()
    }
}

fn with(mut answer: Value, field: &str, text: Option<String>) -> Value {
    if let Some((fields, text)) = answer.as_object_mut().zip(text) {
        fields.insert(field.into(), text.into());
    }
    answer
}
