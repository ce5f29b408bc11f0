//! TCP and unix sockets, behind one address type.

mod dial;
mod endpoint;
mod listener;
mod stream;

pub use dial::dial;
#[cfg(test)]
pub(crate) use dial::dial_any;
pub use endpoint::{Endpoint, InvalidEndpoint};
pub use listener::Listener;
pub use stream::Stream;
