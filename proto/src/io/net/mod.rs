//! TCP, UDP and unix sockets, behind one address type.

mod dial;
mod endpoint;
mod kernel;
mod listener;
mod liveness;
mod lookup;
mod plan;
pub mod proxy;
pub mod proxy_header;
mod socket_file;
mod stream;
pub mod udp;

#[cfg(test)]
pub(crate) use dial::dial_any;
pub use dial::{Route, dial};
pub use endpoint::{Endpoint, InvalidEndpoint};
pub use listener::{Detached, Listener};
pub use plan::Plan;
pub use stream::{GLANCE, Health, Stream, until_delivered};
