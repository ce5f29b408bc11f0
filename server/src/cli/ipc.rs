//! How the two processes talk. Over one lasting socket, either passes the other a fresh one for each
//! conversation, so that no conversation can hold up another, and closing one cancels it.

use std::io::{self, Read};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream as Blocking;

use postcard::ser_flavors::Size;
use serde::{Serialize, de::DeserializeOwned};
use tercet_proto::internal::os::{ipc, systemd::Notice};
use tokio::{io::Interest, net::UnixStream};
use zeroize::Zeroizing;

const CALL: u8 = b'c';
const GOODBYE: u8 = b'q';
/// A notice needs no conversation, so a lack of descriptors cannot starve systemd's watchdog.
const NOTICES: [(u8, Notice); 3] =
    [(b'r', Notice::Ready), (b'l', Notice::Reloading), (b'w', Notice::Alive)];
/// The monitor is trusted, so its messages have no limit on their size.
pub const ANY_SIZE: usize = u32::MAX as usize;

/// A message, and any descriptor that came with it.
pub type Received<M> = io::Result<(M, Option<OwnedFd>)>;

pub struct IpcSocket(UnixStream);

/// What comes over the lasting socket.
pub enum Event {
    /// A new conversation. It is `None` if no descriptor was left for it, which the other process finds
    /// out.
    Call(Option<IpcSocket>),
    /// A notice to pass on to the service manager.
    Notice(Notice),
    Goodbye,
    /// The other process has died.
    Gone,
}

impl IpcSocket {
    pub fn new(socket: impl Into<OwnedFd>) -> io::Result<Self> {
        let socket = Blocking::from(socket.into());
        socket.local_addr()?;
        socket.set_nonblocking(true)?;
        UnixStream::from_std(socket).map(Self)
    }

    /// Starts a conversation.
    pub async fn call(&self, first: &impl Serialize) -> io::Result<Self> {
        let (ours, theirs) = UnixStream::pair()?;
        self.write(&[CALL], Some(theirs.as_fd())).await?;
        drop(theirs);
        let ipc = Self(ours);
        ipc.send(first, None).await.map(|()| ipc)
    }

    pub async fn say_goodbye(&self) {
        let _ = self.write(&[GOODBYE], None).await;
    }

    pub async fn pass_on(&self, notice: Notice) {
        for (kind, _) in NOTICES.iter().filter(|(_, it)| *it == notice) {
            let _ = self.write(&[*kind], None).await;
        }
    }

    pub async fn next_event(&self) -> Event {
        let mut kind = [0];
        match (self.read(&mut kind).await, kind) {
            (Ok(socket), [CALL]) => Event::Call(socket.and_then(|socket| Self::new(socket).ok())),
            (Ok(_), [GOODBYE]) => Event::Goodbye,
            (Ok(_), [kind]) => {
                NOTICES.iter().find(|it| it.0 == kind).map_or(Event::Gone, |it| Event::Notice(it.1))
            }
            (Err(_), _) => Event::Gone,
        }
    }

    pub async fn send(
        &self,
        message: &impl Serialize,
        attached: Option<BorrowedFd<'_>>,
    ) -> io::Result<()> {
        // The buffer is made at its full size, since growing would leave a copy of a secret behind.
        let len = postcard::serialize_with_flavor(message, Size::default());
        let len: usize = len.map_err(io::Error::other)?;
        let mut bytes = Zeroizing::new(vec![0; 4 + len]);
        let (head, body) = bytes.split_at_mut(4);
        head.copy_from_slice(&u32::try_from(len).map_err(io::Error::other)?.to_be_bytes());
        postcard::to_slice(message, body).map_err(io::Error::other)?;
        self.write(&bytes, attached).await
    }

    pub async fn receive_bytes(&self, limit: usize) -> Received<Zeroizing<Vec<u8>>> {
        let mut len = [0; 4];
        let attached = self.read(&mut len).await?;
        let len = Some(u32::from_be_bytes(len) as usize).filter(|len| *len <= limit);
        let mut bytes = Zeroizing::new(vec![0; len.ok_or(io::ErrorKind::InvalidData)?]);
        self.read(&mut bytes).await.map(|_| (bytes, attached))
    }

    pub async fn receive<M: DeserializeOwned>(&self, limit: usize) -> Received<M> {
        let (bytes, attached) = self.receive_bytes(limit).await?;
        Ok((postcard::from_bytes(&bytes).map_err(io::Error::other)?, attached))
    }

    /// Resolves once the other end closes, or speaks out of turn.
    pub async fn closed(&self) {
        let _ = self.read(&mut [0]).await;
    }

    async fn write(
        &self,
        mut bytes: &[u8],
        mut attached: Option<BorrowedFd<'_>>,
    ) -> io::Result<()> {
        while !bytes.is_empty() {
            let send = || ipc::send(&self.0, bytes, attached);
            bytes = bytes.split_at(self.0.async_io(Interest::WRITABLE, send).await?).1;
            attached = None;
        }
        Ok(())
    }

    async fn read(&self, mut room: &mut [u8]) -> io::Result<Option<OwnedFd>> {
        let mut attached = None;
        while !room.is_empty() {
            let (len, descriptor) =
                self.0.async_io(Interest::READABLE, || ipc::receive(&self.0, room)).await?;
            attached = descriptor.or(attached);
            if len == 0 {
                let cause = "the daemon's other process hung up";
                return Err(io::Error::new(io::ErrorKind::UnexpectedEof, cause));
            }
            room = room.split_at_mut(len).1;
        }
        Ok(attached)
    }
}

/// Reads the monitor's first message, before there is a runtime.
pub fn receive_blocking<M: DeserializeOwned>(mut socket: &Blocking) -> io::Result<M> {
    let mut len = [0; 4];
    socket.read_exact(&mut len)?;
    let mut bytes = vec![0; u32::from_be_bytes(len) as usize];
    socket.read_exact(&mut bytes)?;
    postcard::from_bytes(&bytes).map_err(io::Error::other)
}
