//! Name lookups. The system's resolver blocks, and cannot be stopped, so each name has at most one
//! lookup under way, on a thread of its own, and all who want that name share it.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::{collections::BTreeMap, io, thread, time::Duration};

use tokio::{sync::watch, time::timeout};

use crate::os::{delegate, lock::lock};

type Answer = Option<Result<Vec<SocketAddr>, Arc<io::Error>>>;

static UNDER_WAY: Mutex<BTreeMap<String, watch::Receiver<Answer>>> = Mutex::new(BTreeMap::new());

pub async fn lookup(host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    if let Ok(ip) = host.parse() {
        return Ok(vec![SocketAddr::new(ip, port)]);
    }
    let answer = join(host)?.wait_for(Option::is_some).await.map_err(io::Error::other)?.clone();
    let answer = answer.transpose().map_err(|error| io::Error::new(error.kind(), error))?;
    let mut addresses = answer.unwrap_or_default();
    addresses.iter_mut().for_each(|address| address.set_port(port));
    Ok(addresses)
}

fn join(host: &str) -> io::Result<watch::Receiver<Answer>> {
    let mut under_way = lock(&UNDER_WAY);
    if let Some(answer) = under_way.get(host) {
        return Ok(answer.clone());
    }
    let ((give, answer), name) = (watch::channel(None), host.to_owned());
    thread::Builder::new().name("lookup".into()).spawn(move || {
        let found = delegate::resolve(&name, 0);
        lock(&UNDER_WAY).remove(&name);
        give.send_replace(Some(found.map_err(Arc::new)));
    })?;
    under_way.insert(host.into(), answer.clone());
    Ok(answer)
}

/// Gives up on a step of reaching a host, and says which.
pub(super) async fn within<T>(
    limit: Duration,
    doing: &str,
    work: impl Future<Output = io::Result<T>>,
) -> io::Result<T> {
    let timed_out = |_| io::Error::new(io::ErrorKind::TimedOut, format!("timed out while {doing}"));
    timeout(limit, Box::pin(work)).await.map_err(timed_out)?
}
