//! The service manager. Each function does nothing unless there is one.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};

use sd_notify::NotifyState;

use crate::io::net::Listener;

/// A reload during a drain must not pass for a return to service.
static IS_STOPPING: AtomicBool = AtomicBool::new(false);

/// The sockets that were passed to this process, if any were.
pub fn activated() -> io::Result<Option<Listener>> {
    let mut passed = listenfd::ListenFd::from_env();
    let mut listener = None::<Listener>;
    for index in 0..passed.len() {
        if let Ok(Some(socket)) = passed.take_tcp_listener(index) {
            listener.get_or_insert_default().adopt_tcp(socket)?;
        } else if let Some(socket) = passed.take_unix_listener(index)? {
            listener.get_or_insert_default().adopt_unix(socket)?;
        }
    }
    Ok(listener)
}

pub fn notify_ready() {
    notify(&[NotifyState::Ready]);
}

pub fn notify_reloading() {
    if let Ok(now) = NotifyState::monotonic_usec_now() {
        notify(&[NotifyState::Reloading, now]);
    }
}

pub fn notify_stopping() {
    notify(&[NotifyState::Stopping]);
    IS_STOPPING.store(true, Ordering::Relaxed);
}

fn notify(states: &[NotifyState<'_>]) {
    if !IS_STOPPING.load(Ordering::Relaxed) {
        let _ = sd_notify::notify(states);
    }
}
