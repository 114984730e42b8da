//! Prometheus metrics, served at `/metrics` where the topology's `agent.metrics` says.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use bifrost_console::http;
use bifrost_topology::Slice;
use parking_lot::Mutex;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;
use tokio::sync::Mutex as AsyncMutex;
use tokio::task::JoinHandle;

use crate::agent::{Frontend, Inbox};
use crate::apertures::State as Aperture;
use crate::health::Warning;
use crate::report::Status;

const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
const RETRY: Duration = Duration::from_secs(30);

pub struct Metrics {
    inbox: Inbox,
    serving: Option<(SocketAddr, JoinHandle<()>)>,
    trouble: Arc<Mutex<Option<Warning>>>,
}

impl Metrics {
    /// Serves on the calling runtime.
    pub fn start(slice: &Slice, inbox: &Inbox) -> Self {
        let mut metrics = Self { inbox: inbox.clone(), serving: None, trouble: Arc::default() };
        metrics.configure(slice);
        metrics
    }
}

impl Frontend for Metrics {
    fn warning(&self) -> Option<Warning> {
        self.trouble.lock().clone()
    }

    fn configure(&mut self, slice: &Slice) {
        let address = slice.agent.metrics;
        if self.serving.as_ref().map(|(at, _)| *at) != address {
            self.serving.take().inspect(|(_, task)| task.abort());
            self.trouble = Arc::default();
            let serve = |address| tokio::spawn(serve(address, self.inbox.clone(), self.trouble.clone()));
            self.serving = address.map(|address| (address, serve(address)));
        }
    }
}

async fn serve(address: SocketAddr, inbox: Inbox, trouble: Arc<Mutex<Option<Warning>>>) {
    let routes = axum::Router::new()
        .route("/metrics", axum::routing::get(scrape))
        .with_state(Arc::new(AsyncMutex::new(inbox)));
    loop {
        *trouble.lock() = None;
        match tokio::net::TcpListener::bind(address).await {
            Ok(listener) => http::serve(listener, routes.clone(), http::PATIENCE, || None).await,
            Err(cause) => {
                let problem = format!("metrics are not served at {address}: {cause}");
                *trouble.lock() = Some(Warning::new(problem, "free the port, or change `agent.metrics`"));
            }
        }
        tokio::time::sleep(RETRY).await;
    }
}

async fn scrape(State(inbox): State<Arc<AsyncMutex<Inbox>>>) -> Result<impl IntoResponse, StatusCode> {
    // Scrapes need no token, so they take turns: a sighting never queues behind many of them.
    let status =
        inbox.lock().await.ask(|agent| agent.status()).await.ok_or(StatusCode::SERVICE_UNAVAILABLE)?;
    let mut registry = Registry::with_prefix("bifrost");
    registry.register_collector(Box::new(status));
    let mut body = String::new();
    text::encode(&mut body, &registry).map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?;
    Ok(([(header::CONTENT_TYPE, CONTENT_TYPE)], body))
}

type Sample = (Vec<(&'static str, String)>, f64);

impl Collector for Status {
    fn encode(&self, mut encoder: DescriptorEncoder) -> std::fmt::Result {
        use MetricType::{Counter, Gauge};
        let mesh = &self.federation;
        let one = |value: f64| vec![(Vec::new(), value)];
        let flag = |on: bool| f64::from(u8::from(on));
        let peers = |value: &dyn Fn(&crate::federation::PeerStatus) -> Option<f64>| -> Vec<Sample> {
            mesh.peers
                .iter()
                .filter_map(|peer| Some((vec![label("place", &peer.place)], value(peer)?)))
                .collect()
        };
        let apertures = |value: &dyn Fn(&crate::apertures::ApertureStatus) -> f64| -> Vec<Sample> {
            self.apertures
                .iter()
                .map(|it| (vec![label("outer", &it.outer), label("member", &it.member)], value(it)))
                .collect()
        };
        let dropped =
            mesh.dropped.iter().map(|(cause, count)| (vec![label("cause", cause)], *count as f64)).collect();
        let holds = self.holds.iter().map(|rule| (vec![label("rule", rule)], 1.0)).collect();
        let families: [(&str, MetricType, &str, Vec<Sample>); 15] = [
            ("in_sync", Gauge, "Whether every peer is live and level", one(flag(mesh.in_sync))),
            ("topology_version", Gauge, "The signed version that is running", one(mesh.version as f64)),
            ("clock_trusted", Gauge, "Whether timed grants can open", one(flag(mesh.clock_trusted))),
            ("warnings", Gauge, "Warnings in `bifrost status`", one(mesh.warnings.len() as f64)),
            ("alarms", Gauge, "Alarms that stand", one(self.alarms.len() as f64)),
            ("rule_holds", Gauge, "A rule that holds", holds),
            ("peer_live", Gauge, "Whether a peer is live", peers(&|peer| Some(flag(peer.live)))),
            ("peer_lag_seconds", Gauge, "A peer's lag", peers(&|peer| Some(peer.lag_ms? / 1000.0))),
            ("mesh_sent_bytes", Counter, "Bytes sent to peers", one(mesh.bytes_sent as f64)),
            ("mesh_received_bytes", Counter, "Bytes from peers", one(mesh.bytes_received as f64)),
            ("dropped_messages", Counter, "Messages from peers that were refused", dropped),
            (
                "aperture_open",
                Gauge,
                "Whether a wanted aperture is open",
                apertures(&|it| flag(it.state == Aperture::Open)),
            ),
            (
                "aperture_sent_bytes",
                Counter,
                "Bytes sent in this opening",
                apertures(&|it| it.traffic.sent_bytes as f64),
            ),
            (
                "aperture_received_bytes",
                Counter,
                "Bytes received in this opening",
                apertures(&|it| it.traffic.received_bytes as f64),
            ),
            (
                "aperture_refused_packets",
                Counter,
                "Packets that the filter stopped",
                apertures(&|it| it.traffic.refused_packets as f64),
            ),
        ];
        for (name, kind, help, samples) in families {
            let mut family = encoder.encode_descriptor(name, help, None, kind)?;
            for (labels, value) in &samples {
                let mut sample = family.encode_family(labels)?;
                match kind {
                    Counter => sample.encode_counter::<Vec<(&str, &str)>, _, f64>(value, None)?,
                    _ => sample.encode_gauge(value)?,
                }
            }
        }
        Ok(())
    }
}

/// The library writes a label's value as it is given.
fn label(name: &'static str, value: &str) -> (&'static str, String) {
    (name, value.replace('\\', r"\\").replace('"', r#"\""#).replace('\n', r"\n"))
}
