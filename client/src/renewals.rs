//! The client's part in renewals. Channels that were opened together would otherwise renew together,
//! and on a slow link their handshakes would crowd out every tunnel's heartbeat.

use std::sync::{Arc, LazyLock, Mutex, Weak};
use std::time::Duration;

use tercet_proto::PublicIdentity;
use tercet_proto::internal::io::throttle::Throttle;
use tercet_proto::internal::os::lock::lock;
use tercet_proto::internal::protocol::connection::{Connection, Keyholder, Renewed};
use tercet_proto::internal::protocol::error::HandshakeError;
use tercet_proto::internal::protocol::handshake::{BobSuite, Handshake, Step};
use tokio::time::Instant;
use tracing::{debug, warn};

use crate::keyring::Keyring;

/// How many renewals may run at once with one daemon.
const AT_ONCE: usize = 4;
/// After this a renewal no longer counts, since it may be held up behind a paused reader.
const TURN_LAPSES: Duration = Duration::from_secs(5);
/// The longest that a renewal waits before it asks for a turn again.
const MAX_RETRY: Duration = Duration::from_secs(1);

static WARNINGS: LazyLock<Throttle> = LazyLock::new(Throttle::default);

/// The renewals that are running.
#[derive(Debug, Clone, Default)]
pub struct Turns(Arc<Mutex<Vec<Turn>>>);

/// A renewal's hold on its turn, and when it took that.
type Turn = (Weak<()>, Instant);

struct Renewer {
    keys: Keyring,
    /// A renewal must be between the channel's own two identities.
    server: Option<PublicIdentity>,
    turns: Turns,
    turn: Option<Arc<()>>,
    retry: Duration,
}

/// Has `channel` renewed. Each gets a period of its own, of up to a quarter less than `every`.
pub fn enable(
    channel: &mut Connection,
    keys: Keyring,
    server: Option<PublicIdentity>,
    turns: Turns,
    every: Duration,
) {
    let renewer = Renewer { keys, server, turns, turn: None, retry: every.min(MAX_RETRY) };
    channel.renew_with(renewer, Some(every - (every / 4).mul_f64(rand::random())));
}

impl Keyholder for Renewer {
    fn start(&self, _: &[u8]) -> Result<Step<'static>, HandshakeError> {
        let keys = self.keys.for_same_client().current.zip(self.server.clone());
        Handshake::bob(
            &keys.map_or(BobSuite::InsecurePaperOnly, |(keys, server)| keys.suite(server)),
        )
    }

    fn postpone(&mut self) -> Option<Duration> {
        let mut running = lock(&self.turns.0);
        running.retain(|(turn, began)| turn.strong_count() > 0 && began.elapsed() < TURN_LAPSES);
        if running.len() >= AT_ONCE {
            return Some(self.retry.mul_f64(rand::random()));
        }
        running.push((Arc::downgrade(self.turn.insert(Arc::default())), Instant::now()));
        None
    }

    fn report(&mut self, outcome: &Renewed) {
        self.turn = None;
        if matches!(outcome, Renewed::Ok) {
            debug!("{outcome}");
        } else if let Some(suppressed) = WARNINGS.allow() {
            warn!(suppressed, "{outcome}");
        }
    }
}
