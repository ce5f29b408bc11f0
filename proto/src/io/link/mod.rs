//! A link is a channel's `Connection` joined to a transport and a timer. It moves bytes and tells the
//! time, and the connection decides what they mean. One task at a time may poll it.

mod closing;
mod stream;
mod transport;

use std::ops::{Deref, DerefMut};
use std::task::{Context, Poll, ready};
use std::{future::poll_fn, io, pin::Pin, time::Duration};

use tokio::io::{AsyncRead, ReadBuf};
use tokio::sync::mpsc;
use tokio::task::coop;
use tokio::time::{Instant, Sleep, sleep_until};

pub use self::transport::{Linger, Transport};
use super::net::{Health, Socket};
use crate::os::clock;
use crate::protocol::connection::{Connection, State};
use crate::protocol::wire::{ControlBody, Status};
use crate::protocol::{moment::Moment, record::ChannelError};

/// tokio's clock stops while the machine sleeps, so a long wait looks at the other clocks this often.
const LOOK_FOR_SLEEP: Duration = Duration::from_secs(60);

/// Its parts are boxed, since each future that a link is passed through keeps room for it.
pub struct Link {
    connection: Box<Connection>,
    driver: Box<Driver>,
}

struct Driver {
    /// `None` once the channel has been closed or lost.
    transport: Option<Transport>,
    needs_flush: bool,
    opened_at: (Instant, Moment),
    timer: Pin<Box<Sleep>>,
    /// The connection's time at which the timer fires. It is moved only to fire sooner.
    timer_at: Duration,
    resumption: Option<Box<Resumption>>,
}

/// Gives a channel on which `Resume` was granted, or the reason to stop waiting for one.
pub type NextChannel = Pin<Box<dyn Future<Output = Result<Link, ChannelError>> + Send>>;

/// How a resumable stream gets its next channel.
pub struct Resumption {
    /// The daemon's channels come unasked, and perhaps before it has missed the last.
    arrivals: Option<mpsc::Receiver<Link>>,
    /// Is told why a channel was lost.
    start_search: Box<dyn FnMut(&ChannelError) -> NextChannel + Send>,
    search: Option<NextChannel>,
}

impl Resumption {
    pub fn new(
        arrivals: Option<mpsc::Receiver<Link>>,
        start_search: impl FnMut(&ChannelError) -> NextChannel + Send + 'static,
    ) -> Box<Self> {
        Box::new(Self { arrivals, start_search: Box::new(start_search), search: None })
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<Link, ChannelError>> {
        if let Some(Poll::Ready(Some(link))) = self.arrivals.as_mut().map(|it| it.poll_recv(cx)) {
            return Poll::Ready(Ok(link));
        }
        let found = ready!(self.search.as_mut().map_or(Poll::Pending, |it| it.as_mut().poll(cx)));
        self.search = None;
        Poll::Ready(found)
    }
}

impl Link {
    pub(crate) fn new(transport: Transport, connection: Connection) -> Self {
        let now = Instant::now();
        let driver = Driver {
            transport: Some(transport),
            needs_flush: false,
            opened_at: (now, clock::now()),
            timer: Box::pin(sleep_until(now)),
            timer_at: Duration::MAX,
            resumption: None,
        };
        Self { connection: connection.into(), driver: driver.into() }
    }

    /// Does all that can be done now, and has the task woken when there is more. It must be called
    /// again after the connection has been given anything to do, or has had anything taken from it.
    pub fn drive(&mut self, cx: &mut Context<'_>) {
        loop {
            let _ = self.poll_transmit(cx);
            if self.poll_receive(cx).is_pending()
                && self.poll_resumption(cx).is_pending()
                && self.poll_timer(cx).is_pending()
            {
                return;
            }
        }
    }

    /// Drives the link until `look` finds what it is waiting for.
    pub async fn until<T>(&mut self, mut look: impl FnMut(&mut Connection) -> Poll<T>) -> T {
        poll_fn(|cx| {
            self.drive(cx);
            look(self)
        })
        .await
    }

    /// Waits for the peer's request, or for its OK.
    pub async fn receive(&mut self) -> Result<ControlBody, ChannelError> {
        self.until(Connection::receive).await
    }

    /// Sends a request, and waits for its OK.
    pub async fn ask(&mut self, request: ControlBody) -> Result<Status, ChannelError> {
        self.update_time().send(request);
        let ControlBody::Status(ok) = self.receive().await? else {
            return Err(ChannelError::OUT_OF_PLACE);
        };
        Ok(ok)
    }

    /// Sends an OK at once.
    pub async fn grant(&mut self, ok: Status) -> Result<(), ChannelError> {
        self.update_time().send(ControlBody::Status(ok));
        poll_fn(|cx| self.poll_writable(cx)).await
    }

    /// Resolves once the channel or its stream has failed. Behind unread data, that cannot be seen.
    pub async fn failure(&mut self) -> ChannelError {
        poll_fn(|cx| self.poll_failure(cx)).await
    }

    pub fn poll_failure(&mut self, cx: &mut Context<'_>) -> Poll<ChannelError> {
        self.drive(cx);
        self.error().map_or(Poll::Pending, Poll::Ready)
    }

    /// Gives the connection with its clocks brought up to date.
    pub fn update_time(&mut self) -> &mut Connection {
        let (instant, moment) = self.driver.opened_at;
        let now = instant.elapsed();
        self.set_time(now);
        self.set_slept(clock::now().since(moment).saturating_sub(now));
        self
    }

    /// Says how the stream gets a new channel, if it turns out to be resumable.
    pub fn resume_with(&mut self, resumption: Box<Resumption>) {
        self.driver.resumption = Some(resumption);
    }

    /// How long the peer's host may leave us unanswered.
    pub fn set_dead_peer_timeout(&mut self, timeout: Duration) {
        self.socket().into_iter().for_each(|socket| socket.set_dead_peer_timeout(timeout));
    }

    pub(crate) fn set_reader_is_slow(&mut self, is_slow: bool) {
        // A replay buffer takes all that comes, however slow the application.
        let is_slow = is_slow && self.resume_wait().is_zero();
        self.connection.set_reader_is_slow(is_slow);
        self.socket().into_iter().for_each(|socket| socket.set_reader_is_slow(is_slow));
    }

    /// How the way to the peer stands. A resumable stream goes by its acks, whatever befalls a socket.
    pub(crate) fn examine(&mut self) -> Health {
        if let Some(has_moved) = self.take_progress() {
            return Health { has_moved, ..Health::default() };
        }
        let keepalives = self.take_keepalive_bytes();
        let Some(socket) = self.socket() else { return Health::default() };
        socket.exclude_from_progress(keepalives);
        socket.examine()
    }

    pub(crate) fn socket(&mut self) -> Option<&mut Socket> {
        self.driver.transport.as_mut()?.socket()
    }

    /// Sends what is due, and resolves when more can be written.
    pub(crate) fn poll_writable(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), ChannelError>> {
        let sent = self.poll_transmit(cx);
        ready!(self.writable())?;
        if self.resume_wait().is_zero() { sent.map(Ok) } else { Poll::Ready(Ok(())) }
    }

    /// Queues data from one read of `source`, once the link is writable. The inner result is the
    /// source's own, and zero means that it has ended.
    pub(crate) fn poll_write_from(
        &mut self,
        cx: &mut Context<'_>,
        source: Pin<&mut impl AsyncRead>,
    ) -> Result<Poll<io::Result<usize>>, ChannelError> {
        let mut outcome = Poll::Pending;
        self.write_with(|room| {
            outcome = read_into(cx, source, room);
            if let Poll::Ready(Ok(len)) = outcome { len } else { 0 }
        })?;
        // An error is kept, and met at the next write.
        let _ = self.poll_transmit(cx);
        Ok(outcome)
    }

    /// Resolves once nothing is left to send, or nothing more can be.
    fn poll_transmit(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let Self { connection, driver } = self;
        let Some(transport) = &mut driver.transport else { return Poll::Ready(()) };
        let outcome = loop {
            let bytes @ [_, ..] = connection.transmit() else {
                if !driver.needs_flush {
                    return Poll::Ready(());
                }
                break ready!(transport.io().poll_flush(cx));
            };
            driver.needs_flush = true;
            match ready!(transport.io().poll_write(cx, bytes)) {
                Ok(0) => break Err(io::ErrorKind::WriteZero.into()),
                Ok(len) => connection.on_sent(len),
                Err(error) => break Err(error),
            }
        };
        driver.needs_flush = false;
        outcome.unwrap_or_else(|it| connection.on_send_error(ChannelError::Transport(it.kind())));
        Poll::Ready(())
    }

    /// Resolves if the connection has been given something, or has made something of it.
    fn poll_receive(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let Self { connection, driver } = self;
        if connection.has_input() {
            // The work is charged to the task's budget, so that no peer can keep a thread to itself.
            drop(ready!(coop::poll_proceed(cx)));
            if let work @ 1.. = connection.process() {
                (0..work).for_each(|_| _ = coop::poll_proceed(cx).map(|it| it.made_progress()));
                return Poll::Ready(());
            }
        }
        let transport = driver.transport.as_mut().filter(|_| connection.wants_input());
        let Some(transport) = transport else { return Poll::Pending };
        let read = |room: &mut [u8]| match ready!(read_into(cx, transport.io(), room)) {
            Ok(0) => Poll::Ready(Err(ChannelError::Cut)),
            read => Poll::Ready(read.map_err(|error| ChannelError::Transport(error.kind()))),
        };
        connection.receive_with(read, || driver.opened_at.0.elapsed())
    }

    /// Resolves if a resumable stream has lost its channel, gained one, or given up.
    fn poll_resumption(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let may_be_resumed = self.may_be_resumed();
        let Self { connection, driver } = self;
        let Some(resumption) = driver.resumption.as_mut().filter(|_| may_be_resumed) else {
            return Poll::Pending;
        };
        if let State::Detached { cause, .. } = connection.state()
            && let Some(lost) = driver.transport.take()
        {
            lost.reset();
            resumption.search = Some((resumption.start_search)(cause));
        }
        match ready!(resumption.poll(cx)) {
            Ok(mut fresh) => {
                if self.move_stream_to(fresh.update_time()) {
                    fresh.driver.resumption = self.driver.resumption.take();
                    fresh.driver.resumption.iter_mut().for_each(|it| it.search = None);
                    *self = fresh;
                }
            }
            Err(error) => self.give_up_waiting(error),
        }
        Poll::Ready(())
    }

    fn poll_timer(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let (due, driver) = (self.connection.timeout(), &mut *self.driver);
        if due < driver.timer_at {
            driver.timer_at = due.min(driver.opened_at.0.elapsed() + LOOK_FOR_SLEEP);
            driver.timer.as_mut().reset(driver.opened_at.0 + driver.timer_at);
        }
        if driver.timer_at == Duration::MAX {
            return Poll::Pending;
        }
        ready!(driver.timer.as_mut().poll(cx));
        driver.timer_at = Duration::MAX;
        self.update_time().on_timeout();
        Poll::Ready(())
    }
}

fn read_into(
    cx: &mut Context<'_>,
    source: Pin<&mut (impl AsyncRead + ?Sized)>,
    room: &mut [u8],
) -> Poll<io::Result<usize>> {
    let mut room = ReadBuf::new(room);
    source.poll_read(cx, &mut room).map_ok(|()| room.filled().len())
}

impl Deref for Link {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        &self.connection
    }
}

impl DerefMut for Link {
    fn deref_mut(&mut self) -> &mut Connection {
        &mut self.connection
    }
}
