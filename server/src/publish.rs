//! `Publish`: channels that clients park, and the visitors who take them.

use std::{
    collections::{BTreeMap, HashMap},
    future::poll_fn,
    sync::{Arc, Mutex},
};

use tercet_proto::{
    Channel, Name,
    net::Stream,
    os::lock,
    record::ChannelError,
    wire::{
        Code, ControlBody, KEEPALIVE_INTERVAL, MAX_PARKED_PER_CLIENT, Publish, Status,
        VISITOR_ANSWER, VISITOR_PATIENCE, Visitor,
    },
};
use tokio::{
    sync::{Notify, Semaphore, oneshot},
    time::{sleep, timeout},
};
use tracing::{debug, warn};

use crate::{
    caller::{Caller, Origin, Request},
    policy::Purpose,
    server::{Phase, Shared},
};

/// Where the parked channels of each published service wait.
#[derive(Default)]
pub(crate) struct Desks {
    by_service: Mutex<HashMap<Name, Arc<Desk>>>,
    parked_by_client: Mutex<HashMap<Name, usize>>,
}

struct Desk {
    /// Each service has its own, so that one with no publisher cannot shut out the others.
    waiting_room: Semaphore,
    parked: Mutex<Parked>,
    newly_parked: Notify,
    /// Serves visitors in the order in which they came.
    front_of_queue: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct Parked {
    next_place: u64,
    channels: BTreeMap<u64, oneshot::Sender<Claim>>,
}

/// A visitor's claim on a parked channel. Dropping it sends the visitor on to another.
struct Claim {
    address: String,
    /// The channel, once the client has said OK. `None` turns the visitor away.
    answer: oneshot::Sender<Option<(Caller, Channel)>>,
}

/// Parks a client's channel until a visitor takes it.
pub(crate) async fn park(mut caller: Caller, mut channel: Channel, publish: Publish) {
    let mut request = Request { kind: "publish", ..Request::default() };
    let service = match publish.service.parse::<Name>() {
        Ok(service) => service,
        Err(rule) => {
            return caller.refuse(channel, request, Status::new(Code::Invalid, rule)).await;
        }
    };
    request.service = Some(&service);
    let purpose = Purpose::Publish(service.clone());
    let shared = Arc::clone(&caller.shared);
    let mut place = match caller
        .authorize(&purpose)
        .and_then(|_| shared.desks.reserve(desk(&shared, &service), &caller.name))
    {
        Ok(place) => place,
        Err(status) => return caller.refuse(channel, request, status).await,
    };
    // Each visitor causes a refill.
    caller.log(Request { sparingly: true, ..request }, Code::Ok, None);

    let wait = async { Ok(wait_for_claim(&mut channel, &mut place).await) };
    let claimed = caller.unless_interrupted(&purpose, Phase::Draining, wait).await;
    drop(place);
    match claimed {
        Ok(Ok(claim)) => introduce(caller, channel, &service, claim).await,
        Ok(Err(error)) => {
            debug!(client = %caller.name, %service, cause = %error, "parked channel closed");
            channel.fail(error.status()).await;
        }
        Err(status) => channel.fail(Some(status)).await,
    }
}

/// Finds a visitor a channel, and relays for it.
pub(crate) async fn serve_visitor(shared: Arc<Shared>, service: Name, visitor: Stream) {
    visitor.reset_on_drop(true);
    if let Some((caller, channel)) =
        Box::pin(find_channel(&shared, &service, Origin(visitor.addresses()))).await
    {
        caller.relay(channel, visitor, &Purpose::Publish(service.clone()), &service).await;
    }
}

pub(crate) async fn find_channel(
    shared: &Shared,
    service: &Name,
    from: Origin,
) -> Option<(Caller, Channel)> {
    let turn_away = |reason, why| {
        shared.metrics.refusal(reason);
        if let Some(suppressed) = shared.limits.visitor_warnings.allow() {
            warn!(%service, %from, suppressed, "reset a visitor: {why}");
        }
        None
    };
    let desk = desk(shared, service);
    let Ok(_waiting) = desk.waiting_room.try_acquire() else {
        return turn_away("visitor_limit", "too many are waiting");
    };
    let _slot = shared.take_slot(&from)?;
    let address = from.0.map_or_else(String::new, |(remote, _)| remote.to_string());
    let search = async {
        loop {
            let (answer, answered) = oneshot::channel();
            let _ = desk.take_last_parked().await.send(Claim { address: address.clone(), answer });
            if let Ok(answer) = answered.await {
                return answer;
            }
        }
    };
    tokio::select! {
        () = shared.draining() => None,
        found = timeout(VISITOR_PATIENCE, search) => {
            found.unwrap_or_else(|_| turn_away("no_publisher", "no client has taken it in 30 s"))
        }
    }
}

async fn wait_for_claim(
    channel: &mut Channel,
    place: &mut Place<'_>,
) -> Result<Claim, ChannelError> {
    channel.send_ok().await?;
    let mut claimed = place.announce();
    loop {
        tokio::select! {
            biased;
            error = poll_fn(|cx| channel.poll_failure(cx)) => return Err(error),
            claim = &mut claimed => return claim.or(Err(ChannelError::Internal)),
            () = sleep(KEEPALIVE_INTERVAL) => channel.send_keepalive().await?,
        }
    }
}

/// Tells the client of a visitor, and hands the channel over if he says OK.
async fn introduce(caller: Caller, mut channel: Channel, service: &Name, claim: Claim) {
    let request = Request {
        kind: "visitor",
        sparingly: true,
        service: Some(service),
        visitor: Some(&claim.address),
        ..Request::default()
    };
    let ask = async {
        let ask = async {
            channel
                .request(ControlBody::Visitor(Visitor { address: claim.address.clone() }))
                .await?;
            channel.answer().await
        };
        timeout(VISITOR_ANSWER, ask)
            .await
            .map_err(|_| Status::new(Code::Failed, "no answer to a visitor in 10 s"))
    };
    // This checks the list again before anything is sent.
    let error = match caller
        .unless_interrupted(&Purpose::Publish(service.clone()), Phase::Stopped, ask)
        .await
    {
        Ok(Ok(())) => {
            caller.log(request, Code::Ok, None);
            // If the visitor has just given up, the channel is dropped, which fails it.
            let _ = claim.answer.send(Some((caller, channel)));
            return;
        }
        Ok(Err(error)) => error,
        Err(status) => {
            drop(claim.answer);
            return caller.refuse(channel, request, status).await;
        }
    };
    if error.is_expired() || matches!(error, ChannelError::Cut | ChannelError::Transport(_)) {
        drop(claim.answer);
    } else {
        let code =
            if let ChannelError::Peer(status) = &error { status.code() } else { Code::Failed };
        caller.log(request, code, Some(&error));
        let _ = claim.answer.send(None);
    }
    channel.fail(error.status()).await;
}

fn desk(shared: &Shared, service: &Name) -> Arc<Desk> {
    let new = || {
        let share = shared.limits.waiting_visitors.div_ceil(shared.policy().published.len().max(1));
        Arc::new(Desk {
            waiting_room: Semaphore::new(share),
            parked: Mutex::default(),
            newly_parked: Notify::new(),
            front_of_queue: Default::default(),
        })
    };
    Arc::clone(lock(&shared.desks.by_service).entry(service.clone()).or_insert_with(new))
}

impl Desks {
    fn reserve(&self, desk: Arc<Desk>, client: &Name) -> Result<Place<'_>, Status> {
        let mut counts = lock(&self.parked_by_client);
        let count = counts.entry(client.clone()).or_default();
        if *count == MAX_PARKED_PER_CLIENT {
            return Err(Status::new(
                Code::Busy,
                format_args!("a client may park {MAX_PARKED_PER_CLIENT} channels"),
            ));
        }
        *count += 1;
        Ok(Place { desks: self, desk, client: client.clone(), number: None })
    }
}

impl Desk {
    async fn take_last_parked(&self) -> oneshot::Sender<Claim> {
        let _front = self.front_of_queue.lock().await;
        loop {
            if let Some((_, channel)) = lock(&self.parked).channels.pop_last() {
                return channel;
            }
            self.newly_parked.notified().await;
        }
    }
}

/// One of a client's parking places, given back on drop.
struct Place<'a> {
    desks: &'a Desks,
    desk: Arc<Desk>,
    client: Name,
    number: Option<u64>,
}

impl Place<'_> {
    /// Lets visitors find the channel.
    fn announce(&mut self) -> oneshot::Receiver<Claim> {
        let (claim, claimed) = oneshot::channel();
        let mut parked = lock(&self.desk.parked);
        let number = *self.number.insert(parked.next_place);
        parked.next_place += 1;
        parked.channels.insert(number, claim);
        self.desk.newly_parked.notify_one();
        claimed
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        if let Some(number) = self.number {
            lock(&self.desk.parked).channels.remove(&number);
        }
        if let Some(count) = lock(&self.desks.parked_by_client).get_mut(&self.client) {
            *count -= 1;
        }
    }
}
