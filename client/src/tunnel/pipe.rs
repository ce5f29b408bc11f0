//! `tercet pipe`: one channel, joined to standard input and output.

use tercet_proto::Name;
use tercet_proto::internal::{link::Farewell, relay::Relay, timers::LAST_WORDS};

use super::stdio::Stdio;
use crate::{client::Client, error::Asked};

pub async fn run(client: &Client, service: &Name, relay: Relay<'_>) -> anyhow::Result<()> {
    let mut stdio = Stdio::new()?;
    let mut channel = client.connect_eagerly(service).await?;
    let Err(error) = relay.run(&mut channel, &mut stdio).await else {
        channel.close(relay.half_close_timeout).await;
        return Ok(());
    };
    channel.leave(error.status(), Farewell::Within(LAST_WORDS)).await;
    Err(client.explain().relay(&error, Asked::Connect(service)).into())
}
