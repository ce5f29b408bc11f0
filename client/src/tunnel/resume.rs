//! `--resume`: finds a tunnel a new channel when it has lost its own, as `protocol/search.rs` decides.

use std::sync::{Arc, LazyLock, Mutex, Once};
use std::time::Duration;

use tercet_proto::internal::io::{link::Link, link::Resumption, throttle::Throttle};
use tercet_proto::internal::os::lock::lock;
use tercet_proto::internal::protocol::{record::ChannelError, search::Search, search::Verdict};
use tercet_proto::internal::protocol::{timers::SILENCE, wire::Code, wire::Status};
use tokio::time::{sleep, timeout};
use tracing::{debug, info, warn};

use crate::{backoff::Backoff, daemon::Daemon, error::ErrorKind};

// All the tunnels are lost together, and come back together.
static LOSSES: LazyLock<Throttle> = LazyLock::new(Throttle::default);
static RETURNS: LazyLock<Throttle> = LazyLock::new(Throttle::default);
static OBSTACLES: LazyLock<Throttle> = LazyLock::new(Throttle::default);

/// Lets the stream on `channel` be resumed, if the daemon has granted it a wait.
pub fn allow(daemon: &Arc<Daemon>, channel: &mut Link, asked: Duration, granted: Duration) {
    warn_if_less(channel, asked, granted);
    let wait = granted.min(asked);
    let Some(id) = channel.stream_id().filter(|_| !wait.is_zero()) else { return };
    let search = Arc::new(Mutex::new(Search::new(id, channel.daemon_run())));
    let daemon = Arc::clone(daemon);
    channel.resume_with(Resumption::new(None, move |cause| {
        if let Some(suppressed) = LOSSES.allow() {
            warn!(
                suppressed,
                "lost the daemon at {}: {cause}; resuming for up to {wait:?}", daemon.server
            );
        }
        Box::pin(run(Arc::clone(&daemon), Arc::clone(&search)))
    }));
}

pub fn warn_if_less(channel: &Link, asked: Duration, granted: Duration) {
    static WARNING: Once = Once::new();
    if granted.as_millis() < asked.as_millis() {
        WARNING.call_once(|| match (channel.has_streams(), granted.is_zero()) {
            (false, _) => warn!("--resume has no effect, since the daemon is too old for it"),
            (true, true) => warn!(
                "--resume has no effect, since the daemon does not allow it; see its --max-resume"
            ),
            (true, false) => warn!("--resume is cut to {granted:?} by the daemon's --max-resume"),
        });
    }
}

async fn run(daemon: Arc<Daemon>, search: Arc<Mutex<Search>>) -> Result<Link, ChannelError> {
    let history = &daemon.history;
    lock(&search).begin(&lock(&history.runs));
    let learnt_by_another = async {
        loop {
            history.run_is_gone.notified().await;
            lock(&search).check(&lock(&history.runs))?;
        }
    };
    tokio::select! {
        biased;
        gone = learnt_by_another => gone,
        found = keep_asking(&daemon, &search) => found,
    }
}

async fn keep_asking(daemon: &Daemon, search: &Mutex<Search>) -> Result<Link, ChannelError> {
    let (mut backoff, mut has_warned) = (Backoff::for_resuming(), false);
    let runs = &daemon.history.runs;
    loop {
        match daemon.for_same_client().open_for_streams().await {
            Ok(mut channel) => {
                let Err(error) = ask(&mut channel, search).await else {
                    lock(runs).note(channel.daemon_run());
                    RETURNS.allow().inspect(|_| info!("resumed a tunnel"));
                    return Ok(channel);
                };
                debug!(%error, "cannot resume yet");
                let verdict = lock(search).judge(error, &mut lock(runs));
                match verdict {
                    Verdict::TryAtOnce => backoff.reset(),
                    Verdict::TryLater => {}
                    Verdict::GiveUp(error) => {
                        if lock(search).is_run_gone(&lock(runs)) {
                            daemon.history.run_is_gone.notify_waiters();
                        }
                        return Err(error);
                    }
                }
            }
            // No outage explains this one.
            Err(error)
                if error.kind() == ErrorKind::Handshake
                    && !std::mem::replace(&mut has_warned, true) =>
            {
                OBSTACLES.allow().inspect(|_| warn!("cannot resume yet: {error}"));
            }
            Err(error) => debug!(%error, "cannot resume yet"),
        }
        sleep(backoff.next_delay()).await;
    }
}

async fn ask(channel: &mut Link, search: &Mutex<Search>) -> Result<Status, ChannelError> {
    if !channel.has_streams() {
        return Err(ChannelError::Peer(Status::new(Code::Unknown, "")));
    }
    let request = lock(search).request();
    timeout(SILENCE, channel.ask(request)).await.unwrap_or(Err(ChannelError::Silent(SILENCE)))
}
