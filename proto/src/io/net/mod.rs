//! TCP, UDP and unix sockets, behind one address type.

mod dial;
mod endpoint;
mod listener;
mod liveness;
mod lookup;
mod plan;
pub mod proxy;
mod proxy_answer;
pub mod proxy_header;
mod socket;
pub mod udp;

pub use crate::os::socket_file::Detached;
#[cfg(test)]
pub(crate) use dial::dial_any;
pub use dial::{Route, dial};
pub use endpoint::{Endpoint, InvalidEndpoint};
pub use listener::Listener;
pub use plan::Plan;
pub use socket::{Health, POLL_INTERVAL, Socket, until_delivered};
