//! A connection to an MQTT 3.1.1 broker.
//!
//! The packets are rumqttc's, but not the client. That one hangs up on a packet over its limit, which the broker
//! then sends again at each connection, so one large photograph would stop a source for good.

use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use bifrost_host::{Backoff, digest, net, tls};
use bifrost_topology::sources::Mqtt;
use bytes::{Buf, BytesMut};
use rumqttc::{
    Connect, ConnectReturnCode, FixedHeader, LastWill, Packet, PacketType, PubAck, Publish, QoS, Subscribe,
    SubscribeFilter, SubscribeReasonCode,
};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep_until, timeout};
use tokio_rustls::TlsConnector;

use crate::secrets;

/// The pauses between tries to reach a broker.
pub const RETRIES: Backoff = Backoff::new(Duration::from_millis(250), Duration::from_secs(10));
const PING: Duration = Duration::from_secs(4);
/// How long either end may say nothing before the other gives it up.
const PATIENCE: Duration = Duration::from_secs(10);
/// The rest of a longer publication is skipped. Beside the longest topic, this leaves a payload that is
/// longer than any reader takes, so a message that was cut is never mistaken for a whole one.
const MOST_BYTES: usize = 384 << 10;

/// How to log in.
#[derive(Default)]
pub struct Login<'a> {
    /// The broker takes all connections with one identity for the same client.
    pub identity: &'a str,
    /// Whether the broker keeps messages for that client while it is away.
    pub persistent: bool,
    pub will: Option<LastWill>,
    /// Where the broker is. With none, its name is looked up.
    pub addresses: &'a [IpAddr],
}

/// Every method can be cancelled without harm. [`Connection::next`] must be polled, since it sends the pings.
pub struct Connection {
    reader: Mutex<Reader>,
    writer: Mutex<Writer>,
}

struct Reader {
    stream: Box<dyn AsyncRead + Send + Unpin>,
    buffer: BytesMut,
    /// What has yet to come of a publication that was cut.
    skipping: usize,
    heard_at: Instant,
    ping_at: Instant,
}

struct Writer {
    stream: Box<dyn AsyncWrite + Send + Unpin>,
    buffer: BytesMut,
    last_id: u16,
}

impl Connection {
    /// Connects and logs in. The paths in `broker` must be complete.
    pub async fn open(broker: &Mqtt, login: Login<'_>) -> Result<Self> {
        let opened = timeout(PATIENCE, Self::log_in(broker, login)).await;
        opened.ok().context("it does not answer")?.map_err(tls::explain)
    }

    async fn log_in(broker: &Mqtt, login: Login<'_>) -> Result<Self> {
        // Every broker takes an id of 23 characters.
        let mut connect = Connect::new(format!("bifrost{}", digest(login.identity)));
        connect.keep_alive = PATIENCE.as_secs() as u16;
        (connect.clean_session, connect.last_will) = (!login.persistent, login.will);
        if let Some(username) = &broker.username {
            let password = broker.password_file.as_deref().map(secrets::line).transpose()?;
            connect.set_login(username, password.unwrap_or_default());
        }
        let stream = match login.addresses {
            [] => net::connect(&broker.host, broker.port).await?,
            addresses => net::connect_any(addresses, broker.port).await?,
        };
        stream.set_nodelay(true)?;
        let connection = if broker.tls {
            let identity = broker.cert_file.as_deref().zip(broker.key_file.as_deref());
            let config = tls::client(&broker.host, broker.ca_file.as_deref(), identity)?;
            Self::over(TlsConnector::from(config).connect(broker.host.clone().try_into()?, stream).await?)
        } else {
            Self::over(stream)
        };
        // A broker that refuses the client's certificate hangs up, and only reading shows why.
        let sent = connection.send(|_| Packet::Connect(connect)).await;
        match connection.next().await? {
            Packet::ConnAck(ack) if ack.code == ConnectReturnCode::Success => sent.map(|()| connection),
            Packet::ConnAck(ack) => bail!("it refuses the login: {:?}", ack.code),
            _ => bail!("it does not speak MQTT 3.1.1"),
        }
    }

    fn over(stream: impl AsyncRead + AsyncWrite + Send + 'static) -> Self {
        let ((reader, writer), now) = (tokio::io::split(stream), Instant::now());
        let (stream, buffer) = (Box::new(reader), BytesMut::new());
        Self {
            reader: Mutex::new(Reader { stream, buffer, skipping: 0, heard_at: now, ping_at: now + PING }),
            writer: Mutex::new(Writer { stream: Box::new(writer), buffer: BytesMut::new(), last_id: 0 }),
        }
    }

    /// The next publication or acknowledgement. A subscription that is refused is an error.
    pub async fn next(&self) -> Result<Packet> {
        let reader = &mut *self.reader.lock().await;
        loop {
            if reader.ping_at <= Instant::now() {
                reader.ping_at = Instant::now() + PING;
                self.send(|_| Packet::PingReq).await?;
            }
            match reader.take_packet()? {
                Some(Packet::PingResp) => continue,
                Some(Packet::SubAck(ack)) if ack.return_codes.contains(&SubscribeReasonCode::Failure) => {
                    bail!("it refuses a subscription")
                }
                Some(packet) => return Ok(packet),
                None => reader.buffer.reserve(16 << 10),
            }
            tokio::select! {
                biased;
                read = reader.stream.read_buf(&mut reader.buffer) => {
                    ensure!(read? > 0, "it has closed the connection");
                    reader.heard_at = Instant::now();
                }
                () = sleep_until(reader.heard_at + PATIENCE) => bail!("it has stopped answering"),
                () = sleep_until(reader.ping_at) => {}
            }
        }
    }

    /// One `SubAck` answers for all of `topics`.
    pub async fn subscribe(&self, topics: impl IntoIterator<Item = String>, qos: QoS) -> Result<()> {
        let filters = topics.into_iter().map(|topic| SubscribeFilter::new(topic, qos)).collect();
        self.send(|pkid| Packet::Subscribe(Subscribe { pkid, filters })).await
    }

    /// Publishes at least once: a `PubAck` follows.
    pub async fn publish(&self, topic: &str, payload: &str, retain: bool) -> Result<()> {
        ensure!(topic.len() <= u16::MAX.into() && rumqttc::valid_topic(topic), "{topic:?} is not a topic");
        let message = Publish::new(topic, QoS::AtLeastOnce, payload);
        self.send(|pkid| Packet::Publish(Publish { pkid, retain, ..message })).await
    }

    /// Tells the broker that it need not send the publication with this `pkid` again.
    pub async fn acknowledge(&self, pkid: u16) -> Result<()> {
        self.send(|_| Packet::PubAck(PubAck::new(pkid))).await
    }

    /// Asks the broker to hang up and to drop the will. Read until it has, or it may lose what it has yet to read.
    pub async fn disconnect(&self) -> Result<()> {
        self.send(|_| Packet::Disconnect).await
    }

    /// `packet` is given an id that is not in use.
    async fn send(&self, packet: impl FnOnce(u16) -> Packet) -> Result<()> {
        let Writer { stream, buffer, last_id } = &mut *self.writer.lock().await;
        *last_id = last_id.checked_add(1).unwrap_or(1);
        packet(*last_id).write(buffer, usize::MAX)?;
        let write = async {
            stream.write_all_buf(buffer).await?;
            stream.flush().await
        };
        Ok(timeout(PATIENCE, write).await.ok().context("it has stopped reading")??)
    }
}

impl Reader {
    /// The next packet, if enough of it is in the buffer.
    fn take_packet(&mut self) -> Result<Option<Packet>> {
        let skipped = self.skipping.min(self.buffer.len());
        self.buffer.advance(skipped);
        self.skipping -= skipped;
        // After the type, the length takes up to four bytes of seven bits, lowest first (section 2.2.3).
        let Some(last) = self.buffer.iter().skip(1).take(4).position(|byte| *byte < 0x80) else {
            ensure!(self.buffer.len() < 5, "it does not speak MQTT 3.1.1");
            return Ok(None);
        };
        let digits = self.buffer[1..=last + 1].iter().rev();
        let length = digits.fold(0, |length, byte| length << 7 | usize::from(byte & 0x7f));
        let header = FixedHeader::new(self.buffer[0], last + 1, length.min(MOST_BYTES));
        if self.buffer.len() < header.frame_length() {
            return Ok(None);
        }
        if header.packet_type()? != PacketType::Publish {
            return Ok(Some(Packet::read(&mut self.buffer, MOST_BYTES)?));
        }
        self.skipping = length.saturating_sub(MOST_BYTES);
        let bytes = self.buffer.split_to(header.frame_length()).freeze();
        Ok(Some(Packet::Publish(Publish::read(header, bytes)?)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_publication_over_the_limit_is_cut_and_the_next_arrives_whole() {
        let (ours, theirs) = tokio::io::duplex(1000);
        let (client, broker) = (Connection::over(ours), Connection::over(theirs));
        // The topic and the id take five bytes.
        let most = MOST_BYTES - 5;
        for (sent, taken) in [(0, 0), (most, most), (most + 1, most), (1, 1), (9 << 20, most), (200, 200)] {
            let payload = "x".repeat(sent);
            let publish = async {
                broker.publish("t", &payload, false).await?;
                broker.publish("after", "all", true).await
            };
            let read = async { Ok((client.next().await?, client.next().await?)) };
            let ((), (Packet::Publish(first), Packet::Publish(second))) =
                tokio::try_join!(publish, read).unwrap()
            else {
                panic!("they are publications");
            };
            assert_eq!((first.payload.len(), first.pkid + 1), (taken, second.pkid));
            assert_eq!((&*second.topic, &*second.payload, second.retain), ("after", &b"all"[..], true));
        }
    }
}
