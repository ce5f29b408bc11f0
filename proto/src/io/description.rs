//! The answer to `Join` and `Describe`, which is sent as data since it may not fit a control record.

use std::io;

use prost::Message;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use super::link::Link;
use crate::protocol::{timers::ANSWER, wire::Description, wire::Status};

const MAX_LEN: u64 = 1 << 20;

/// Says OK, and sends the description and its end. Gives the channel back unless that has failed.
pub async fn send(mut channel: Link, description: &Description) -> Option<Link> {
    let send = async {
        channel.grant(Status::ok()).await?;
        channel.write_all(&description.encode_to_vec()).await?;
        channel.shutdown().await
    };
    if let Ok(Ok(())) = timeout(ANSWER, send).await {
        return Some(channel);
    }
    channel.fail(None).await;
    None
}

/// Reads what follows the OK.
pub async fn receive(channel: &mut Link) -> io::Result<Description> {
    let mut bytes = Vec::new();
    timeout(ANSWER, AsyncReadExt::take(channel, MAX_LEN + 1).read_to_end(&mut bytes)).await??;
    if bytes.len() as u64 > MAX_LEN {
        return Err(io::Error::other("its description is too long"));
    }
    Ok(Description::decode(bytes.as_slice())?)
}
