use std::pin::Pin;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::timeout;

use crate::protocol::timers::LINGER;

pub trait Transport: AsyncRead + AsyncWrite + Send {}
impl<T: AsyncRead + AsyncWrite + Send> Transport for T {}

/// Sends the last bytes, shuts the write side, and discards input until the peer closes. Closing
/// with input unread would reset the connection, which can destroy those bytes.
pub async fn linger(transport: &mut Pin<Box<dyn Transport>>, last_bytes: &[u8]) {
    let (mut reader, mut writer) = tokio::io::split(transport);
    let send = async {
        writer.write_all(last_bytes).await?;
        writer.shutdown().await
    };
    // At the same time, or two ends that fail together could each wait for the other to read.
    let discard = async {
        let mut scratch = vec![0; 4096];
        while let Ok(1..) = reader.read(&mut scratch).await {}
    };
    let _ = timeout(LINGER, async { tokio::join!(send, discard) }).await;
}
