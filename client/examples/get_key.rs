//! Agrees on a key with a daemon.
//!
//!     cargo run --example get_key -- alice.example bob alice.pub

use tercet_client::{Client, Identity, PublicIdentity};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, server, identity, server_key] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: get_key SERVER IDENTITY SERVER_KEY".into());
    };
    let client = Client::new(server, Identity::load(identity)?, PublicIdentity::load(server_key)?)?;
    let key = client.key(None, 32).await?;
    println!("both ends hold {} bytes with the id {}", key.as_bytes().len(), key.id());
    Ok(())
}
