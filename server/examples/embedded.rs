//! A server inside another program: it takes keys through a callback, and greets clients by name.
//!
//!     cargo run --example embedded -- 127.0.0.1:7433 alice authorized_keys

use tercet_server::{AuthorizedKeys, Identity, Server};
use tokio::{io::AsyncWriteExt, net::TcpListener};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, address, identity, clients] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: embedded ADDRESS IDENTITY AUTHORIZED_KEYS".into());
    };
    let server = Server::builder(Identity::load(identity)?, AuthorizedKeys::load(clients)?)
        .on_key(|client, key| async move {
            println!("{client} now holds key {}", key.id());
            Ok(())
        })
        .service("greeter".parse()?, |client, mut channel| async move {
            channel.write_all(format!("hello, {client}\n").as_bytes()).await?;
            channel.shutdown().await
        })
        .build();
    let listener = TcpListener::bind(address).await?;
    println!("listening on {}", listener.local_addr()?);
    server.serve(listener).await;
    Ok(())
}
