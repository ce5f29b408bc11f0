//! How long each end waits, as the manual gives it.

use std::time::Duration;

/// For a handshake, unless the user says otherwise.
pub const HANDSHAKE: Duration = Duration::from_secs(10);
/// For a tunnel with one direction ended to stay idle, unless the user says otherwise.
pub const HALF_CLOSE: Duration = Duration::from_secs(3600);
/// For a peer's host to acknowledge anything, unless the user says otherwise.
pub const DEAD_PEER: Duration = Duration::from_secs(120);
/// Between keepalives on a tunnel, unless the user says otherwise. Proxies often cut at 30 s or 60 s.
pub const KEEPALIVE: Duration = Duration::from_secs(25);
/// For tunnels to finish at a shutdown, unless the user says otherwise.
pub const DRAIN: Duration = Duration::from_secs(30);
/// A drain lets a handshake go on until it is this old, so that its client need not start again.
pub const ARRIVAL_GRACE: Duration = Duration::from_secs(1);
/// And a new channel has until this age to make its request.
pub const REQUEST_GRACE: Duration = Duration::from_millis(250);
/// For telling peers that their tunnels were cut at the end of a drain.
pub const LAST_WORDS: Duration = Duration::from_secs(1);
/// For sending a failure and waiting for TCP's end.
pub const LINGER: Duration = Duration::from_secs(5);
/// For a broken tunnel to make any progress with its last bytes.
pub const STALL: Duration = Duration::from_secs(30);
/// Alice expires a channel that has carried no request for this long.
pub const IDLE_EXPIRY: Duration = Duration::from_secs(120);
/// Bob retires an idle channel before she would.
pub const IDLE_RETIREMENT: Duration = Duration::from_secs(100);
/// For the answer to `Connect` or `Publish`.
pub const ANSWER: Duration = Duration::from_secs(30);
/// For the answer to `ExportKey`, which is longer than a key's queue and its hook together.
pub const KEY_ANSWER: Duration = Duration::from_secs(60);
pub const KEY_QUEUE: Duration = Duration::from_secs(20);
pub const HOOK: Duration = Duration::from_secs(30);
/// For looking up a target's name, which outlasts three silent nameservers.
pub const LOOKUP: Duration = Duration::from_secs(20);
/// For connecting to a target, after that.
pub const DIAL: Duration = Duration::from_secs(5);
pub const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(15);
/// Bob gives up a parked channel that has been silent for this long.
pub const PARKED_SILENCE: Duration = Duration::from_secs(45);
/// Either end gives up a parked channel on which TCP has been unanswered for this long.
pub const PARKED_DEAD_PEER: Duration = Duration::from_secs(10);
/// Alice offers a visitor to another publisher too, if one has not answered in this time.
pub const VISITOR_HEDGE: Duration = Duration::from_secs(1);
/// And to another channel of the same publisher, though he is known to be alive, after this.
pub const VISITOR_ANSWER: Duration = Duration::from_secs(10);
/// Alice resets a visitor whom nobody has taken in this time.
pub const VISITOR_PATIENCE: Duration = Duration::from_secs(30);
/// Alice sends a keepalive this often on an idle channel that has streams.
pub const IDLE_KEEPALIVE: Duration = Duration::from_secs(5);
/// Bob sends data with a request only on a channel that he has heard from within this time.
pub const LATELY: Duration = Duration::from_secs(8);
/// Bob keeps a channel beyond `--warm` until it has been unused for this long.
pub const SURPLUS: Duration = Duration::from_secs(15);
/// Between renewals, unless the user says otherwise.
pub const RENEWAL: Duration = Duration::from_secs(3600);
/// A renewal that takes longer is reported, and one that has failed is tried again after this.
pub const RENEWAL_PATIENCE: Duration = Duration::from_secs(30);
/// The longest that Alice lets a stream wait for a new channel, unless the user says otherwise.
pub const MAX_RESUME: Duration = Duration::from_secs(600);
/// Each end of a resumable stream acknowledges at least this often.
pub const HEARTBEAT: Duration = Duration::from_secs(2);
/// And gives up a channel on which it has heard nothing for this long.
pub const SILENCE: Duration = Duration::from_secs(8);
/// A UDP flow is forgotten once it has carried nothing for this long, unless the user says otherwise.
pub const FLOW_IDLE: Duration = Duration::from_secs(60);
/// Longer than any wait that is meant, and short enough to add to a clock.
pub const CENTURY: Duration = Duration::from_secs(100 * 366 * 86_400);
