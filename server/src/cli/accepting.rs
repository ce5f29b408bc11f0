//! The ports that the network process accepts from. The monitor binds them.

use tercet_proto::Name;
use tercet_proto::internal::io::net::Listener;
use tercet_proto::internal::program::process::announce;
use tokio::task::JoinSet;
use tracing::info;

use crate::server::Server;

#[derive(Clone)]
pub struct Port {
    /// The name that the port publishes, or `None` if it is for clients.
    pub service: Option<Name>,
    /// Whether the system chose the port's number.
    pub is_chosen: bool,
    pub listener: Listener,
}

#[derive(Default)]
pub struct Accepting {
    pub open: Vec<Port>,
    tasks: JoinSet<()>,
}

impl Accepting {
    /// Stops accepting. New connections wait in the kernel until the next `serve`.
    pub async fn pause(&mut self) {
        self.tasks.shutdown().await;
    }

    /// Accepts from `ports`, and closes all others.
    pub fn serve(&mut self, mut ports: Vec<Port>, server: &Server) {
        for port in self.open.iter().filter(|port| !port.is_among(&ports)) {
            for at in port.listener.endpoints() {
                info!("stopped {} on {at}", port.role());
            }
        }
        for port in &mut ports {
            if !port.is_among(&self.open) {
                announce(&port.role(), &port.listener, port.is_chosen);
            }
            // A port keeps its old descriptor, since its UDP flows know it by that.
            if let Some(old) = self.open.iter().find(|old| old.listener.is_same(&port.listener)) {
                port.listener = old.listener.clone();
            }
            let (server, Port { service, listener, .. }) = (server.clone(), port.clone());
            listener.reset_on_drop(service.is_some());
            self.tasks.spawn(async move {
                match service {
                    None => server.serve_clients(listener).await,
                    Some(service) => server.serve_visitors(service, listener).await,
                }
            });
        }
        self.open = ports;
    }

    /// Leaves the ports to a successor.
    pub async fn close(&mut self) {
        self.open.clear();
        self.pause().await;
    }
}

impl Port {
    fn role(&self) -> String {
        self.service.as_ref().map_or("listening".into(), |service| format!("publishing {service}"))
    }

    fn is_among(&self, ports: &[Self]) -> bool {
        let own = self.listener.endpoints();
        ports.iter().any(|port| port.service == self.service && port.listener.endpoints() == own)
    }
}
