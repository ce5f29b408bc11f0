//! `/metrics` and `/healthz` over HTTP.

pub mod handover;

use std::{collections::VecDeque, convert::Infallible, sync::Arc, time::Duration};

use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::header::{ACCEPT, ALLOW, CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::{Method, Request, Response, StatusCode, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::{sync::mpsc, time::timeout};
use tokio_util::task::AbortOnDropHandle;

use self::handover::{DRAINING, SUCCESSOR};
use crate::io::net::Listener;

const MAX_CONNECTIONS: usize = 16;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);

/// What the metrics port serves, for the daemon or the client.
pub trait Watched: Send + Sync + 'static {
    fn metrics(&self, as_openmetrics: bool) -> String;
    /// What `/healthz` says, or `None` during a drain.
    fn health(&self) -> Option<String>;
    fn note_accept_error(&self) {}
}

pub async fn serve(program: Arc<impl Watched>, mut listener: Listener) {
    let mut connections = VecDeque::<AbortOnDropHandle<_>>::new();
    let (hand_over, mut handovers) = mpsc::channel(1);
    loop {
        let stream = tokio::select! {
            stream = listener.accept(|| program.note_accept_error()) => stream,
            _ = handovers.recv() => break,
        };
        // The oldest connection is evicted, so that idle ones cannot shut out a health check.
        connections.retain(|connection| !connection.is_finished());
        if connections.len() == MAX_CONNECTIONS {
            connections.pop_front();
        }
        let (program, hand_over) = (program.clone(), hand_over.clone());
        let service = service_fn(move |request: Request<Incoming>| {
            if request.headers().contains_key(SUCCESSOR) && program.health().is_none() {
                let _ = hand_over.try_send(());
            }
            std::future::ready(Ok::<_, Infallible>(respond(&*program, &request)))
        });
        let mut http = http1::Builder::new();
        http.keep_alive(false).half_close(true).max_buf_size(16 << 10);
        let connection =
            timeout(REQUEST_TIMEOUT, http.serve_connection(TokioIo::new(stream), service));
        connections.push_back(AbortOnDropHandle::new(tokio::spawn(connection)));
    }
    drop(listener);
    for connection in connections {
        let _ = connection.await;
    }
}

fn respond(program: &impl Watched, request: &Request<Incoming>) -> Response<Full<Bytes>> {
    const TEXT: &str = "text/plain; charset=utf-8";
    const CLASSIC: &str = "text/plain; version=0.0.4; charset=utf-8";
    const OPENMETRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
    let (status, kind, body) = match request.uri().path() {
        _ if !matches!(*request.method(), Method::GET | Method::HEAD) => {
            (StatusCode::METHOD_NOT_ALLOWED, TEXT, "use GET\n".into())
        }
        "/metrics" if wants_openmetrics(request) => {
            (StatusCode::OK, OPENMETRICS, program.metrics(true))
        }
        "/metrics" => (StatusCode::OK, CLASSIC, program.metrics(false)),
        "/healthz" => match program.health() {
            Some(health) => (StatusCode::OK, TEXT, health),
            None => (StatusCode::SERVICE_UNAVAILABLE, TEXT, DRAINING.into()),
        },
        _ => (StatusCode::NOT_FOUND, TEXT, "try /metrics or /healthz\n".into()),
    };
    let mut response = Response::new(Full::from(body));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(kind));
    if status == StatusCode::METHOD_NOT_ALLOWED {
        response.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
    }
    response
}

fn wants_openmetrics(request: &Request<Incoming>) -> bool {
    let weight_of = |kind| {
        let lists = request.headers().get_all(ACCEPT).iter().filter_map(|list| list.to_str().ok());
        let weights = lists.flat_map(|list| list.split(',')).filter_map(|choice| {
            let mut parts = choice.split(';').map(str::trim);
            let is_kind = parts.next() == Some(kind);
            let weight = parts.find_map(|part| part.strip_prefix("q=")?.parse().ok());
            is_kind.then_some(weight.unwrap_or(1.0))
        });
        weights.fold(0.0, f32::max)
    };
    weight_of("application/openmetrics-text") > weight_of("text/plain")
}
