//! `tercet pipe`: one channel, joined to standard input and output.

use std::time::Duration;

use tercet_proto::Name;
use tercet_proto::internal::{relay::Relay, timers::LAST_WORDS};
use tokio::time::timeout;

use super::stdio::Stdio;
use crate::{client::Client, error::Asked};

pub async fn run(
    client: &Client,
    service: &Name,
    half_close_timeout: Duration,
) -> anyhow::Result<()> {
    let mut stdio = Stdio::new()?;
    let mut channel = client.connect_eagerly(service).await?;
    let Err(error) =
        Relay { half_close_timeout, counters: None }.run(&mut channel, &mut stdio).await
    else {
        return Ok(());
    };
    let _ = timeout(LAST_WORDS, channel.fail(error.status())).await;
    Err(client.explain().relay(&error, Asked::Connect(service)).into())
}
