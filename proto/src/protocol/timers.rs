//! How long each end waits, as the manual gives it.

use std::time::Duration;

// Defaults that the user can change.

/// For a handshake.
pub const HANDSHAKE: Duration = Duration::from_secs(10);
/// For a tunnel with one direction ended to stay idle.
pub const HALF_CLOSE: Duration = Duration::from_secs(3600);
/// For a peer's host to acknowledge anything.
pub const DEAD_PEER: Duration = Duration::from_secs(120);
/// Between keepalives on a tunnel. Proxies often cut at 30 s or 60 s.
pub const KEEPALIVE: Duration = Duration::from_secs(25);
/// For tunnels to finish at a shutdown.
pub const DRAIN: Duration = Duration::from_secs(30);
/// Between renewals.
pub const RENEWAL: Duration = Duration::from_secs(3600);
/// The longest that the daemon lets a stream wait for a new channel.
pub const MAX_RESUME: Duration = Duration::from_secs(600);
/// A UDP flow is forgotten once it has carried nothing for this long.
pub const FLOW_IDLE: Duration = Duration::from_secs(60);

// The heartbeat.

/// Between the daemon's keepalives on an idle channel that has streams.
pub const IDLE_KEEPALIVE: Duration = Duration::from_secs(5);
/// Between keepalives while an answer waits for a dial, so that the asker does not give the channel up.
pub const ANSWER_KEEPALIVE: Duration = Duration::from_millis(250);
/// Between the daemon's keepalives on a parked channel.
pub const PARKED_KEEPALIVE: Duration = Duration::from_secs(15);
/// The client gives up a parked channel that has been silent for this long.
pub const PARKED_SILENCE: Duration = Duration::from_secs(45);
/// Each end of a resumable stream, or of a channel for UDP, sends something at least this often.
pub const HEARTBEAT: Duration = Duration::from_secs(2);
/// Each gives such a channel up once it has heard nothing for this long.
pub const SILENCE: Duration = Duration::from_secs(8);
/// An ack with news goes this soon, since a peer whose application has failed is waiting for it.
pub const ACK_DELAY: Duration = Duration::from_millis(100);
/// How long a record that nobody is waiting for may wait to share a packet with the next.
pub const COALESCING: Duration = Duration::from_millis(20);

// Requests.

/// For the answer to `Connect` or `Publish`.
pub const ANSWER: Duration = Duration::from_secs(30);
/// The least time for which a lone daemon may be silent after a request, before another channel is tried.
pub const MIN_ANSWER_SILENCE: Duration = Duration::from_secs(1);
/// The most such time. A handshake may have been slow only for a lookup.
pub const MAX_ANSWER_SILENCE: Duration = Duration::from_secs(10);
/// How much longer a silent channel is waited for, if no other can take its place.
pub const LATE_ANSWER: Duration = Duration::from_secs(5);
/// The client sends data with a request only on a channel that it has heard from within this time.
pub const EARLY_DATA_FRESHNESS: Duration = Duration::from_secs(8);
/// The daemon remembers a closed channel for this long, so that its client can ask about it.
pub const LEDGER_MEMORY: Duration = Duration::from_secs(600);
/// For the answer to `ExportKey`, which is longer than a key's queue and its hook together.
pub const KEY_ANSWER: Duration = Duration::from_secs(60);
/// For a key's turn to be stored.
pub const KEY_QUEUE: Duration = Duration::from_secs(20);
/// For a hook to run.
pub const HOOK: Duration = Duration::from_secs(30);
/// For looking up a target's name, which outlasts three silent nameservers.
pub const LOOKUP: Duration = Duration::from_secs(20);
/// For connecting to a target, after its lookup.
pub const DIAL: Duration = Duration::from_secs(5);

// Waiting channels, and failover.

/// The daemon expires a channel that has carried no request for this long.
pub const IDLE_EXPIRY: Duration = Duration::from_secs(120);
/// The client retires an idle channel at this age, before the daemon would.
pub const IDLE_RETIREMENT: Duration = Duration::from_secs(100);
/// The client keeps a channel beyond `--warm` until it has been unused for this long.
pub const SURPLUS: Duration = Duration::from_secs(15);
/// Either end gives up a parked channel on which TCP has been unanswered for this long.
pub const PARKED_DEAD_PEER: Duration = Duration::from_secs(10);
/// How long a daemon has before the next is tried beside it, unless its link is known to be slower.
pub const STAGGER: Duration = Duration::from_millis(350);
/// Between looks at a daemon that is away.
pub const PROBE_INTERVAL: Duration = Duration::from_secs(1);
/// A daemon refuses an unlisted client only after the handshake, so a new channel is watched this long.
pub const MIN_PROBATION: Duration = Duration::from_millis(250);
/// The daemon offers a visitor to another publisher too, if one has not answered in this time.
pub const VISITOR_HEDGE: Duration = Duration::from_secs(1);
/// It offers the visitor on another channel of the same publisher after this time.
pub const VISITOR_ANSWER: Duration = Duration::from_secs(10);
/// It resets a visitor that nobody has taken in this time.
pub const VISITOR_PATIENCE: Duration = Duration::from_secs(30);

// Endings.

/// A drain lets a handshake go on until it is this old, so that its client need not start again.
pub const ARRIVAL_GRACE: Duration = Duration::from_secs(1);
/// In a drain, a new channel has until this age to make its request.
pub const REQUEST_GRACE: Duration = Duration::from_millis(250);
/// For telling peers that their tunnels were cut at the end of a drain.
pub const LAST_WORDS: Duration = Duration::from_secs(1);
/// For sending a failure and waiting for TCP's end.
pub const LINGER: Duration = Duration::from_secs(5);
/// For the peer's reply to a reset. Without one, the channel is closed.
pub const RESET_REPLY: Duration = Duration::from_secs(2);
/// For a broken tunnel to make any progress with its last bytes.
pub const STALL: Duration = Duration::from_secs(30);
/// A renewal that takes longer is reported, and one that has failed is tried again after this.
pub const RENEWAL_PATIENCE: Duration = Duration::from_secs(30);

/// Longer than any wait that is meant, and short enough to add to a clock.
pub const CENTURY: Duration = Duration::from_secs(100 * 366 * 86_400);
