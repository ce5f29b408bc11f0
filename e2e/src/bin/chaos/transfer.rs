//! One connection between two applications, each of which knows all that the other will do.

use std::{
    io::{self, ErrorKind},
    sync::{
        LazyLock,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use rand::{RngExt, SeedableRng, rngs::StdRng};
use sha2::{Digest, Sha256};
use socket2::SockRef;
use tercet_e2e::noise;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpStream,
        tcp::{ReadHalf, WriteHalf},
    },
    time::{sleep, timeout},
};

use crate::{
    cast::Party,
    facts::Moment,
    ledger::{Check, LEDGER},
};

/// Streams go round this from a random start. Its length is prime, so a lost block always shows.
static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| noise(1_048_573, 0));
/// More than all the buffers along a tunnel hold.
const FILLING: usize = 6 << 20;
const HEADER_LEN: usize = 24;
pub const LONG_PAUSE: Duration = Duration::from_secs(7);

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Kind {
    /// Short, and ends cleanly.
    Plain,
    /// One reader pauses for longer than the dead-peer timeout.
    Paused,
    /// Slow or fast, with perhaps a pause or an abort.
    Mixed,
    /// The service writes until it is blocked, and then aborts.
    Flood,
}

/// The caller's first bytes, from which both ends work out the plan.
#[derive(Debug, Clone, Copy)]
pub struct Header {
    pub seed: u64,
    pub begun: Moment,
    /// The forwarder that carries it, or none for a visitor.
    pub through: Option<Party>,
    pub kind: Kind,
}

/// What one end does.
#[derive(Debug, Default)]
struct Part {
    start: usize,
    len: usize,
    chunk: usize,
    gap: Duration,
    /// Waits for the other's end before it sends.
    replies: bool,
    /// Resets in place of ending.
    aborts: bool,
    /// Is slow to start reading.
    pause: Duration,
}

/// A connection that resets when it is dropped, so that a failure here sends no clean end.
pub async fn connect(address: &str) -> io::Result<TcpStream> {
    let stream = TcpStream::connect(address).await?;
    reset_on_drop(&stream, true);
    Ok(stream)
}

pub fn reset_on_drop(stream: &TcpStream, resets: bool) {
    SockRef::from(stream).set_linger(resets.then_some(Duration::ZERO)).unwrap();
}

impl Header {
    pub async fn send(self, address: &str) -> io::Result<TcpStream> {
        let mut stream = connect(address).await?;
        stream.write_all(&self.encode()).await?;
        Ok(stream)
    }

    /// A connection may end with nothing sent: idle visitors do, and so may a dial that came late.
    pub async fn receive(stream: &mut TcpStream) -> Option<Self> {
        let mut bytes = [0; HEADER_LEN];
        stream.read_exact(&mut bytes[..1]).await.ok()?;
        if let Err(error) = stream.read_exact(&mut bytes[1..]).await {
            assert_ne!(error.kind(), ErrorKind::UnexpectedEof, "a false clean end in a header");
            return None;
        }
        let number = |at: usize| u64::from_le_bytes(bytes[at..at + 8].try_into().unwrap());
        let kinds = [Kind::Plain, Kind::Paused, Kind::Mixed, Kind::Flood];
        let header = Self {
            seed: number(0),
            begun: number(8),
            through: Party::ALL.get(usize::from(bytes[16])).copied(),
            kind: kinds[usize::from(bytes[17]) % kinds.len()],
        };
        assert_eq!(header.encode(), bytes, "a wrong byte in a header");
        Some(header)
    }

    pub async fn call(self, address: &str) -> io::Result<()> {
        let [caller, service] = self.plan();
        self.play(self.send(address).await?, &caller, &service).await
    }

    pub async fn answer(self, stream: TcpStream) -> io::Result<()> {
        let [caller, service] = self.plan();
        self.play(stream, &service, &caller).await
    }

    fn encode(self) -> Vec<u8> {
        let tags = [self.through.map_or(u8::MAX, |party| party as u8), self.kind as u8];
        let mut bytes = [&self.seed.to_le_bytes()[..], &self.begun.to_le_bytes(), &tags].concat();
        bytes.extend(Sha256::digest(&bytes));
        bytes.truncate(HEADER_LEN);
        bytes
    }

    /// The caller's part and the service's.
    fn plan(self) -> [Part; 2] {
        let rng = &mut StdRng::seed_from_u64(self.seed);
        let mut parts = [(); 2].map(|()| {
            let (start, scale) = (rng.random_range(..NOISE.len()), rng.random_range(0..20));
            let len = rng.random_range(..=1_usize << scale);
            Part { start, len, chunk: 1 + len / rng.random_range(1..20), ..Part::default() }
        });
        parts[1].replies = rng.random();
        let mut pause = |parts: &mut [Part; 2], pause| {
            let reader = rng.random_range(..2_usize);
            parts[reader].pause = pause;
            (parts[1 - reader].len, parts[1 - reader].chunk) = (FILLING, FILLING / 16);
        };
        match self.kind {
            Kind::Plain => {}
            Kind::Paused => pause(&mut parts, LONG_PAUSE),
            Kind::Mixed => {
                if self.seed.is_multiple_of(16) {
                    pause(&mut parts, Duration::from_millis(self.seed / 16 % 4000));
                }
                // A slow stream is there to be hit by a fault.
                if rng.random_ratio(1, 3) {
                    parts[rng.random_range(..2_usize)].gap = Duration::from_millis(150);
                }
                parts[rng.random_range(..2_usize)].aborts = rng.random_ratio(1, 4);
            }
            Kind::Flood => {
                parts[1] =
                    Part { len: usize::MAX, chunk: 1 << 16, aborts: true, ..Part::default() };
            }
        }
        parts
    }

    /// Reads and writes in one task, since a reset is reported only to whichever meets it first.
    async fn play(self, mut stream: TcpStream, mine: &Part, theirs: &Part) -> io::Result<()> {
        let (reader, writer) = stream.split();
        let write_met_reset = AtomicBool::new(false);
        let receive = self.receive_part(reader, mine, theirs, &write_met_reset);
        let send = async {
            let sent = self.send_part(writer, mine).await;
            // A broken pipe means that a clean end came before the reset, so that end is judged.
            let is_reset = sent.as_ref().is_err_and(|it| it.kind() == ErrorKind::ConnectionReset);
            write_met_reset.store(is_reset, SeqCst);
            sent
        };
        if mine.replies {
            receive.await?;
            send.await?;
        } else if mine.aborts {
            tokio::select! {
                sent = send => sent?,
                Err(error) = receive => return Err(error),
            }
        } else {
            let (received, sent) = tokio::join!(receive, send);
            received.and(sent)?;
        }
        reset_on_drop(&stream, mine.aborts);
        Ok(())
    }

    async fn send_part(self, mut writer: WriteHalf<'_>, part: &Part) -> io::Result<()> {
        let mut sent = 0;
        while sent < part.len {
            let bytes = part.bytes(sent, part.chunk);
            if self.kind == Kind::Flood {
                timeout(Duration::from_millis(500), writer.write_all(bytes)).await??;
            } else {
                writer.write_all(bytes).await?;
            }
            sent += bytes.len();
            if !part.gap.is_zero() {
                sleep(part.gap).await;
            }
        }
        if part.aborts { Ok(()) } else { writer.shutdown().await }
    }

    async fn receive_part(
        self,
        mut reader: ReadHalf<'_>,
        mine: &Part,
        theirs: &Part,
        write_met_reset: &AtomicBool,
    ) -> io::Result<()> {
        sleep(mine.pause).await;
        let (mut buffer, mut received) = (vec![0; 64 << 10], 0);
        let end = loop {
            let expected = theirs.bytes(received, buffer.len());
            // Past the stream's length, there is room for the one byte too many.
            match reader.read(&mut buffer[..expected.len().max(1)]).await {
                Ok(0) if write_met_reset.load(SeqCst) => {
                    break Err(ErrorKind::ConnectionReset.into());
                }
                Ok(0) => break Ok(()),
                Ok(len) => {
                    let is_right = expected.starts_with(&buffer[..len]);
                    assert!(is_right, "a wrong byte after {received}: {self:?} {theirs:?}");
                    LEDGER.count_bytes(len);
                    received += len;
                }
                Err(error) => break Err(error),
            }
        };
        if end.is_ok() {
            let is_whole = received == theirs.len && !theirs.aborts;
            assert!(is_whole, "a false clean end after {received} bytes: {self:?} {theirs:?}");
        }
        let seen = [
            (Check::Whole, end.is_ok()),
            (Check::HalfClosed, end.is_ok() && theirs.replies),
            (Check::Paused, end.is_ok() && !mine.pause.is_zero()),
            (Check::Aborted, end.is_err() && received > 0 && theirs.aborts),
            (Check::Cut, end.is_err() && received > 0 && !theirs.aborts && !mine.aborts),
        ];
        seen.into_iter().filter(|(_, held)| *held).for_each(|(check, _)| LEDGER.count(check));
        end
    }
}

impl Part {
    /// Up to `most` of the stream's bytes, from `offset`.
    fn bytes(&self, offset: usize, most: usize) -> &'static [u8] {
        let rest = &NOISE[(self.start + offset) % NOISE.len()..];
        &rest[..rest.len().min(most).min(self.len - offset)]
    }
}
