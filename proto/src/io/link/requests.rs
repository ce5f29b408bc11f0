//! A link's control messages: requests, and their answers.

use std::future::poll_fn;
use std::task::{Context, Poll, ready};

use super::Link;
use crate::protocol::record::{self, ChannelError, Record};
use crate::protocol::wire::{ControlBody, Status};

impl Link {
    pub async fn send(&mut self, body: ControlBody) -> Result<(), ChannelError> {
        self.send_record(record::CONTROL, &record::encode_control(body)).await
    }

    pub async fn send_ok(&mut self) -> Result<(), ChannelError> {
        self.send(ControlBody::Status(Status::ok())).await
    }

    pub async fn send_keepalive(&mut self) -> Result<(), ChannelError> {
        if let Some((every, timer)) = &mut self.parts()?.keepalive {
            timer.as_mut().reset(tokio::time::Instant::now() + *every);
        }
        self.send_record(record::KEEPALIVE, &[]).await
    }

    /// Sends a message that the peer must answer. Data may follow at once.
    pub async fn request(&mut self, body: ControlBody) -> Result<(), ChannelError> {
        match self.send(body).await {
            // The peer may have said why before it closed, and the next read will tell.
            Err(ChannelError::Transport(_)) => Ok(()),
            outcome => outcome,
        }
    }

    /// Queues a request on an idle channel, with some data and perhaps the end. The next read sends them.
    pub fn send_with(
        &mut self,
        request: ControlBody,
        data: &[u8],
        ends: bool,
    ) -> Result<(), ChannelError> {
        let outbox = &mut self.parts()?.outbox;
        outbox.push(record::CONTROL, &record::encode_control(request))?;
        outbox.push_data(data)?;
        if ends { outbox.push(record::END, &[]) } else { Ok(()) }
    }

    /// Sends an OK. If the peer's data has come already he is not waiting for it, so it may go with the reply.
    pub async fn accept(&mut self, ok: Status) -> Result<(), ChannelError> {
        let parts = self.parts()?;
        if parts.streams.is_some() && !parts.inbox.buffer.is_empty() {
            return parts
                .outbox
                .push_unhurried(record::CONTROL, &record::encode_control(ControlBody::Status(ok)));
        }
        self.send(ControlBody::Status(ok)).await
    }

    /// Waits for the peer's OK.
    pub async fn answer(&mut self) -> Result<Status, ChannelError> {
        let ControlBody::Status(ok) = self.receive().await? else {
            return Err(self.out_of_place());
        };
        Ok(ok)
    }

    /// Waits for a control message, where data and an end are out of place.
    pub async fn receive(&mut self) -> Result<ControlBody, ChannelError> {
        loop {
            if let Some(body) = poll_fn(|cx| self.poll_control(cx)).await? {
                return Ok(body);
            }
        }
    }

    /// Like `receive`, but gives `None` for a record that only shows the peer to be alive.
    pub fn poll_control(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<ControlBody>, ChannelError>> {
        Poll::Ready(match ready!(self.poll_record(cx))? {
            Record::Control(body) => Ok(Some(body)),
            Record::Keepalive | Record::Done => Ok(None),
            _ => Err(self.out_of_place()),
        })
    }

    /// Watches a channel on which nothing but a failure may arrive.
    pub fn poll_failure(&mut self, cx: &mut Context<'_>) -> Poll<ChannelError> {
        loop {
            match ready!(self.poll_control(cx)) {
                Ok(None) => {}
                Ok(Some(_)) => return Poll::Ready(self.out_of_place()),
                Err(error) => return Poll::Ready(error),
            }
        }
    }

    /// Resolves if the peer leaves while we work on his request. Behind his data, that cannot be seen.
    pub async fn departure(&mut self) -> ChannelError {
        poll_fn(|cx| match ready!(self.poll_data(cx)) {
            Ok([]) => self.poll_failure(cx),
            Ok(_) => Poll::Pending,
            Err(error) => Poll::Ready(error),
        })
        .await
    }

    async fn send_record(&mut self, kind: u8, payload: &[u8]) -> Result<(), ChannelError> {
        poll_fn(|cx| self.poll_send(cx)).await?;
        self.parts()?.outbox.push(kind, payload)?;
        poll_fn(|cx| self.poll_send(cx)).await
    }
}
