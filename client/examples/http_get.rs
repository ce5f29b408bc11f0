//! Makes an HTTP request with hyper, over a channel to one of a daemon's services.
//!
//!     cargo run --example http_get -- alice.example bob alice.pub web /index.html

use http_body_util::{BodyExt, Empty};
use hyper::{Request, body::Bytes, client::conn::http1, header::HOST};
use hyper_util::rt::TokioIo;
use tercet_client::{Client, Identity, PublicIdentity};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, server, identity, server_key, service, path] =
        &std::env::args().collect::<Vec<_>>()[..]
    else {
        return Err("usage: http_get SERVER IDENTITY SERVER_KEY SERVICE PATH".into());
    };
    let client = Client::new(server, Identity::load(identity)?, PublicIdentity::load(server_key)?)?;
    let (mut sender, connection) =
        http1::handshake(TokioIo::new(client.connect(service).await?)).await?;
    let connection = tokio::spawn(connection);

    let response = sender
        .send_request(Request::get(path).header(HOST, service).body(Empty::<Bytes>::new())?)
        .await?;
    println!("{}", response.status());
    print!("{}", String::from_utf8_lossy(&response.collect().await?.to_bytes()));
    // With no more requests to come, hyper ends the channel cleanly.
    drop(sender);
    Ok(connection.await??)
}
