//! How the agent logs in to an MQTT broker, and how long it waits before it tries again.

use std::time::Duration;

use anyhow::Result;
use bifrost_host::{Backoff, digest, net, tls};
use bifrost_topology::sources::Mqtt;
use rumqttc::{MqttOptions, TlsConfiguration, Transport};

use crate::secrets;

/// A broker that dies without a word is noticed within twice this.
const KEEP_ALIVE: Duration = Duration::from_secs(5);
/// The pauses between tries to reach a broker.
pub const RETRIES: Backoff = Backoff::new(Duration::from_millis(250), Duration::from_secs(10));

/// A larger packet ends the connection, so this leaves room for what is merely ignored, such as a card's photograph.
const MAX_PACKET: usize = 4 << 20;

/// The broker takes all connections with one `identity` for the same client.
pub async fn options(broker: &Mqtt, identity: &str) -> Result<MqttOptions> {
    let Mqtt { host, port, tls, username, password_file, ca_file, .. } = broker;
    // The library would look a `.local` name up as the C library does, which may know no mDNS.
    let found = if net::is_mdns_name(host) { net::resolve(host).await?.into_iter().min() } else { None };
    let address = found.map_or_else(|| host.clone(), |address| address.to_string());
    // Every broker takes an id of 23 characters.
    let mut options = MqttOptions::new(format!("bifrost{}", digest(identity)), address, *port);
    options.set_keep_alive(KEEP_ALIVE).set_max_packet_size(MAX_PACKET, MAX_PACKET);
    if let Some(username) = username {
        let password = password_file.as_deref().map(secrets::line).transpose()?;
        options.set_credentials(username, password.unwrap_or_default());
    }
    if *tls {
        let trust = tls::client(host, ca_file.as_deref(), None)?;
        options.set_transport(Transport::Tls(TlsConfiguration::Rustls(trust)));
    }
    Ok(options)
}
