use std::{
    io::{Read, Write},
    net::TcpStream,
};

use tercet_core::ParamSet;
use tercet_proto::Identity;
use tercet_proto::internal::protocol::handshake::{AliceSuite, BobSuite, Handshake, Next, Step};
use tercet_proto::internal::protocol::record::{self, ChannelError, Opener, Record, Sealer};
use tercet_proto::internal::protocol::wire::{
    Code, Connect, ControlBody, ExportKey, Publish, RESETS, STREAMS, Status,
};
use tercet_proto::internal::protocol::{error::HandshakeError, schedule::Exporter};

use crate::{Site, connect};

/// One end of a channel, driven by hand one record at a time.
pub struct Peer {
    pub stream: TcpStream,
    pub exporter: Exporter,
    pub session: [u8; 16],
    sealer: Sealer,
    opener: Opener,
}

impl Peer {
    #[track_caller]
    pub fn bob(site: &Site, daemon: &str) -> Self {
        Self::client(site, "bob", daemon).unwrap()
    }

    /// The client `bob`, which offers streams.
    pub fn with_streams(site: &Site, who: &str, daemon: &str) -> Self {
        Self::offering(STREAMS, site, who, daemon)
    }

    pub fn offering(features: u32, site: &Site, who: &str, daemon: &str) -> Self {
        let first = Handshake::bob_with(&site.suite(who, None), 0, features).unwrap();
        Self::shake(connect(daemon).unwrap(), first, || {}).unwrap()
    }

    pub fn client(site: &Site, who: &str, daemon: &str) -> Result<Self, HandshakeError> {
        Self::dial(&site.suite(who, None), daemon)
    }

    pub fn dial(suite: &BobSuite, daemon: &str) -> Result<Self, HandshakeError> {
        Self::dial_pausing(suite, daemon, || {})
    }

    /// Runs `pause` when the daemon has answered the first flight, and waits for the last.
    pub fn dial_pausing(
        suite: &BobSuite,
        daemon: &str,
        pause: impl FnOnce(),
    ) -> Result<Self, HandshakeError> {
        Self::shake(connect(daemon).unwrap(), Handshake::bob(suite)?, pause)
    }

    pub fn alice(identity: &Identity, stream: TcpStream) -> Self {
        let suite = AliceSuite::Hybrid { identities: vec![identity.clone()], psk: None };
        Self::shake(stream, Handshake::alice(&suite, ParamSet::D205), || {}).unwrap()
    }

    /// The next frame or record with its length, or `None` at the connection's end.
    pub fn read_frame(mut stream: &TcpStream) -> Option<Vec<u8>> {
        let mut frame = vec![0; 4];
        stream.read_exact(&mut frame).ok()?;
        frame.resize(4 + u32::from_be_bytes(frame[..].try_into().unwrap()) as usize, 0);
        stream.read_exact(&mut frame[4..]).ok().map(|()| frame)
    }

    pub fn send(&mut self, kind: u8, payload: &[u8]) -> &mut Self {
        // The other end may rightly have closed.
        let _ = self.stream.write_all(&self.sealer.seal(kind, payload).unwrap());
        self
    }

    pub fn control(&mut self, body: ControlBody) -> &mut Self {
        self.send(record::CONTROL, &record::encode_control(body))
    }

    pub fn status(&mut self, code: Code, detail: &str) -> &mut Self {
        self.control(ControlBody::Status(Status::new(code, detail)))
    }

    pub fn connect(&mut self, service: &str) -> &mut Self {
        self.control(ControlBody::Connect(Connect {
            service: service.into(),
            ..Default::default()
        }))
    }

    pub fn publish(&mut self, service: &str) -> &mut Self {
        self.control(ControlBody::Publish(Publish {
            service: service.into(),
            ..Default::default()
        }))
    }

    pub fn export(&mut self, label: &str, length: u32) -> &mut Self {
        self.control(ControlBody::ExportKey(ExportKey {
            label: label.into(),
            length,
            expire_ms: 0,
        }))
    }

    /// The next record. With streams, keepalives may come at any time, and are passed over.
    pub fn receive(&mut self) -> Result<Record, ChannelError> {
        match self.receive_any()? {
            Record::Keepalive if self.opener.has_streams => self.receive(),
            record => Ok(record),
        }
    }

    pub fn receive_any(&mut self) -> Result<Record, ChannelError> {
        let mut record = Self::read_frame(&self.stream).ok_or(ChannelError::Cut)?;
        Ok(self.opener.open(&mut record)?.unwrap().0)
    }

    /// The code of the next record, which must be a status.
    #[track_caller]
    pub fn answer(&mut self) -> Code {
        match self.receive() {
            // A slow answer has keepalives before it, even without streams.
            Ok(Record::Keepalive) => self.answer(),
            Ok(Record::Control(ControlBody::Status(status)) | Record::Reset(status))
            | Err(ChannelError::Peer(status)) => status.code(),
            other => panic!("expected a status, but got {other:?}"),
        }
    }

    /// The code with which the other end fails the channel, after whatever else it sends.
    #[track_caller]
    pub fn failure(&mut self) -> Code {
        loop {
            match self.receive() {
                Ok(_) => {}
                Err(ChannelError::Peer(status)) => return status.code(),
                Err(other) => panic!("expected a status, but got {other:?}"),
            }
        }
    }

    fn shake(
        mut stream: TcpStream,
        mut step: Step<'_>,
        before_last: impl FnOnce(),
    ) -> Result<Self, HandshakeError> {
        let mut before_last = Some(before_last);
        loop {
            if let Some(pause) = before_last.take_if(|_| matches!(step.next, Next::Finished(_))) {
                pause();
            }
            stream.write_all(&step.flight).unwrap();
            match step.next {
                Next::Waiting(handshake) => {
                    let frame = Self::read_frame(&stream)
                        .ok_or(HandshakeError::Closed(handshake.stage()))?;
                    step = handshake.receive(&frame)?;
                }
                Next::Finished(session) => {
                    let (sealer, mut opener) = (
                        Sealer::new(session.sending).unwrap(),
                        Opener::new(session.receiving).unwrap(),
                    );
                    opener.has_streams = session.features & STREAMS != 0;
                    opener.has_resets = session.features & RESETS != 0;
                    return Ok(Self {
                        stream,
                        exporter: session.exporter,
                        session: session.id,
                        sealer,
                        opener,
                    });
                }
            }
        }
    }
}
