//! Tells a dead path from a quiet or a paused peer, whose host still acknowledges.
//!
//! Keepalive alone misses a path that dies with data in flight, and `TCP_USER_TIMEOUT` also cuts a
//! reader that has only paused. Nothing here needs the peer's program to help.

use std::task::{Context, Poll, ready};
use std::{os::fd::AsFd, pin::Pin, time::Duration};

use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;
use tokio::time::{Instant, Sleep, sleep};

use crate::os::kernel::{self, TcpInfo};

const SECOND: Duration = Duration::from_secs(1);
/// The longest gap between keepalives, which is short enough for a NAT to remember an idle
/// connection.
const MAX_QUIET: Duration = Duration::from_secs(60);

#[derive(Debug, Default)]
pub struct Liveness {
    timeout: Duration,
    /// When the peer was first seen to owe an answer.
    owed_since: Option<Instant>,
    is_dead: bool,
    /// One timer for the reader and one for the writer, which may be different tasks.
    timers: [Option<Pin<Box<Sleep>>>; 2],
}

impl Liveness {
    /// For a socket that has the options for this timeout already.
    pub fn inherited(timeout: Duration) -> Self {
        Self { timeout, ..Self::default() }
    }

    /// The options that `set_dead_peer_timeout` sets, or `None` if keepalive is off or the kernel does
    /// not say.
    pub fn options_of(socket: &impl AsFd) -> Option<(Duration, Duration, u32, Option<Duration>)> {
        let options = SockRef::from(socket);
        options.keepalive().ok().filter(|is_on| *is_on)?;
        Some((
            options.tcp_keepalive_time().ok()?,
            options.tcp_keepalive_interval().ok()?,
            options.tcp_keepalive_retries().ok()?,
            kernel::backoff_limit(socket),
        ))
    }

    pub fn set_dead_peer_timeout(&mut self, socket: &impl AsFd, timeout: Duration) {
        if self.timeout == timeout {
            return;
        }
        (self.timeout, self.timers) = (timeout, [None, None]);
        let quiet = (timeout / 2).clamp(SECOND, MAX_QUIET);
        let probing = timeout.saturating_sub(quiet).as_secs();
        // The kernel takes whole seconds, up to these limits.
        let interval =
            (probing / 4).min(MAX_QUIET.as_secs()).max(probing.div_ceil(127)).clamp(1, 32_767);
        let keepalive = TcpKeepalive::new()
            .with_time(quiet)
            .with_interval(Duration::from_secs(interval))
            .with_retries(probing.div_ceil(interval).clamp(2, 127) as u32);
        let _ = SockRef::from(socket).set_tcp_keepalive(&keepalive);
        kernel::limit_backoff(socket, timeout / 4);
    }

    /// Takes in the kernel's latest `TcpInfo`, and says whether the path is dead.
    pub fn judge(&mut self, info: &TcpInfo) -> bool {
        // An answer may be on its way, so it must be owed at two checks with nothing heard between.
        let earlier = self.owed_since.filter(|since| since.elapsed() < info.silence);
        self.owed_since = info.is_owed_answer.then(|| earlier.unwrap_or_else(Instant::now));
        let is_overdue = self.owed_since.is_some_and(|since| since.elapsed() >= SECOND);
        self.is_dead |= is_overdue && info.silence >= self.timeout;
        self.is_dead
    }

    /// Resolves once the path is dead.
    pub fn poll_dead(
        &mut self,
        cx: &mut Context<'_>,
        socket: &TcpStream,
        is_writer: bool,
    ) -> Poll<()> {
        let timeout = self.timeout;
        let until_due = |silence| timeout.saturating_sub(silence + SECOND).max(SECOND);
        loop {
            let first = || Box::pin(sleep(SECOND.max(timeout / 2)));
            ready!(self.timer(is_writer).get_or_insert_with(first).as_mut().poll(cx));
            let info = kernel::tcp_info(socket);
            if self.is_dead || info.as_ref().is_some_and(|info| self.judge(info)) {
                return Poll::Ready(());
            }
            let wait = until_due(info.map_or(Duration::ZERO, |info| info.silence));
            *self.timer(is_writer) = Some(Box::pin(sleep(wait)));
        }
    }

    fn timer(&mut self, is_writer: bool) -> &mut Option<Pin<Box<Sleep>>> {
        let [reader, writer] = &mut self.timers;
        if is_writer { writer } else { reader }
    }
}
