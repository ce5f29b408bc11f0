//! UDP flows that run from the start to the end, and the services that answer them.
//!
//! A fault may lose any datagram. None may be changed, reach another flow, or pass a revoked client.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use tercet_e2e::noise;
use tokio::{net::UdpSocket, runtime::Runtime, time::interval};

use crate::{
    cast::{Party, UDP_SERVICE, UDP_VISITORS},
    facts::{Facts, Moment},
    ledger::{Check, LEDGER},
};

const FLOWS_PER_CARRIER: u8 = 3;
const SEND_EVERY: Duration = Duration::from_millis(150);
const HEADER_LEN: usize = 11;
const LONGEST: usize = 65_507;

pub struct Flows(Vec<Arc<Flow>>);

/// One caller's socket.
struct Flow {
    carrier: Party,
    number: u8,
    /// When the newest datagram that has come back was sent.
    answered: AtomicU64,
}

/// A datagram's first bytes. Its length and all its other bytes follow from them.
#[derive(Debug, Clone, Copy)]
struct Datagram {
    carrier: Party,
    flow: u8,
    is_reply: bool,
    sent: Moment,
}

impl Flows {
    pub fn start(runtime: &Runtime, facts: &Arc<Facts>) -> Self {
        let mut flows = Vec::new();
        for carrier in Party::UDP_CARRIERS {
            let (entrance, target) = match carrier {
                Party::ForwardUdp => (carrier.application(), UDP_SERVICE.into()),
                _ => (UDP_VISITORS.into(), carrier.application()),
            };
            let socket = runtime.block_on(UdpSocket::bind(target)).unwrap();
            runtime.spawn(answer(socket, carrier, Arc::clone(facts)));
            for number in 0..FLOWS_PER_CARRIER {
                let flow = Arc::new(Flow { carrier, number, answered: AtomicU64::new(0) });
                runtime.spawn(Arc::clone(&flow).call(entrance.clone(), Arc::clone(facts)));
                flows.push(flow);
            }
        }
        Self(flows)
    }

    /// Fails unless each flow has had an answer to a datagram that was sent after `moment`.
    pub fn answered_since(&self, moment: Moment) -> Result<(), String> {
        match self.0.iter().find(|flow| flow.answered.load(SeqCst) <= moment) {
            Some(flow) => Err(format!("flow {} of {:?} gets no answer", flow.number, flow.carrier)),
            None => Ok(()),
        }
    }
}

impl Flow {
    async fn call(self: Arc<Self>, entrance: String, facts: Arc<Facts>) {
        let (carrier, flow) = (self.carrier, self.number);
        let socket = UdpSocket::bind("0.0.0.0:0").await.unwrap();
        socket.connect(entrance).await.unwrap();
        let (mut ticks, mut buffer) = (interval(SEND_EVERY), vec![0; LONGEST + 1]);
        // Sending and receiving both fail while the entrance's program is away.
        loop {
            tokio::select! {
                _ = ticks.tick() => {
                    let datagram = Datagram { carrier, flow, is_reply: false, sent: facts.now() };
                    let _ = socket.send(&datagram.encode()).await;
                }
                received = socket.recv(&mut buffer) => {
                    received.into_iter().for_each(|len| self.check_reply(&buffer[..len]));
                }
            }
        }
    }

    fn check_reply(&self, bytes: &[u8]) {
        let (reply, Self { carrier, number, .. }) = (Datagram::decode(bytes), self);
        let is_ours = reply.is_reply && (reply.carrier, reply.flow) == (*carrier, *number);
        assert!(is_ours, "flow {number} of {carrier:?} received {reply:?}");
        self.answered.fetch_max(reply.sent, SeqCst);
        LEDGER.count_bytes(2 * bytes.len());
        LEDGER.count(match carrier {
            Party::ForwardUdp => Check::ForwardedDatagram,
            _ => Check::PublishedDatagram,
        });
    }
}

async fn answer(socket: UdpSocket, carrier: Party, facts: Arc<Facts>) {
    let mut buffer = vec![0; LONGEST + 1];
    loop {
        let (len, source) = socket.recv_from(&mut buffer).await.unwrap();
        let request = Datagram::decode(&buffer[..len]);
        let is_ours = !request.is_reply && request.carrier == carrier;
        assert!(is_ours, "the target of {carrier:?} received {request:?}");
        let is_revoked = facts.revoked_ever_since(carrier, request.sent);
        assert!(!is_revoked, "{carrier:?} was revoked, and then carried {request:?}");
        socket.send_to(&Datagram { is_reply: true, ..request }.encode(), source).await.unwrap();
    }
}

impl Datagram {
    fn encode(self) -> Vec<u8> {
        let start = [self.carrier as u8, self.flow, self.is_reply.into()];
        let mut rng = StdRng::seed_from_u64(2 * self.sent + u64::from(self.is_reply));
        let len = match rng.random_range(0..20) {
            0 => *[HEADER_LEN, 1472, 1473, LONGEST].choose(&mut rng).unwrap(),
            1 => rng.random_range(HEADER_LEN..LONGEST),
            _ => rng.random_range(HEADER_LEN..1472),
        };
        [&start[..], &self.sent.to_le_bytes(), &noise(len - HEADER_LEN, rng.random())].concat()
    }

    fn decode(bytes: &[u8]) -> Self {
        let header = bytes.split_first_chunk().and_then(|(&[carrier, flow, is_reply], rest)| {
            let (carrier, sent) = (*Party::ALL.get(usize::from(carrier))?, *rest.first_chunk()?);
            Some(Self { carrier, flow, is_reply: is_reply == 1, sent: u64::from_le_bytes(sent) })
        });
        header.filter(|header| header.encode() == bytes).unwrap_or_else(|| {
            panic!("a datagram of {} bytes was changed: {header:?}", bytes.len())
        })
    }
}
