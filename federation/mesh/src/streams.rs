//! Our libp2p protocol: on every connection a control stream and a datagram stream, each of frames.

use std::{
    collections::{HashMap, VecDeque},
    convert::Infallible,
    io,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    task::{Context, Poll},
};

use bytes::Bytes;
use futures::{FutureExt, SinkExt, StreamExt, future::BoxFuture, future::Either, stream::FuturesUnordered};
use libp2p::{
    Multiaddr, PeerId, Stream, StreamProtocol,
    core::{
        Endpoint,
        transport::PortUse,
        upgrade::{ReadyUpgrade, SelectUpgrade},
    },
    swarm::{
        ConnectionDenied, ConnectionHandler, ConnectionHandlerEvent, ConnectionId, FromSwarm,
        NetworkBehaviour, SubstreamProtocol, ToSwarm, handler::ConnectionEvent,
    },
};
use tokio::sync::{mpsc, oneshot};
use tokio_util::{
    codec::{FramedRead, FramedWrite, LengthDelimitedCodec},
    compat::{Compat, FuturesAsyncReadCompatExt},
};

use crate::{
    MAX_MESSAGE,
    session::{FRAME_COST, MAX_BACKLOG},
};

const CONTROL: StreamProtocol = StreamProtocol::new("/bifrost/control/1");
const DATAGRAMS: StreamProtocol = StreamProtocol::new("/bifrost/datagrams/1");
const MAX_HELLO: usize = 16 << 10;
const MAX_FRAME: usize = MAX_MESSAGE + 16;
const MAX_DATAGRAM: usize = 64 << 10;
const MAX_DATAGRAM_BACKLOG: usize = 512 << 10;

/// What a connection yields.
#[derive(Debug)]
pub(crate) enum Arrival {
    Control(Bytes),
    Datagram(Bytes),
    Broken(String),
}

/// The sending end of one stream, bounded in bytes.
pub(crate) struct Sender {
    frames: mpsc::UnboundedSender<Bytes>,
    queued: Arc<AtomicUsize>,
    limit: usize,
    max_frame: usize,
}

impl Sender {
    fn new(limit: usize, max_frame: usize) -> (Self, Queue) {
        let (frames, receiver) = mpsc::unbounded_channel();
        let queued = Arc::new(AtomicUsize::new(0));
        (Self { frames, queued: queued.clone(), limit, max_frame }, Queue { frames: receiver, queued })
    }

    /// Queues a frame, unless it is too large or the stream is full.
    pub(crate) fn push(&self, frame: Bytes) -> bool {
        let cost = frame.len() + FRAME_COST;
        if frame.len() > self.max_frame || self.queued.load(Ordering::Relaxed) + cost > self.limit {
            return false;
        }
        self.queued.fetch_add(cost, Ordering::Relaxed);
        self.frames.send(frame).is_ok()
    }
}

/// The mesh's end of a connection.
pub(crate) struct Streams {
    pub(crate) control: Sender,
    pub(crate) datagrams: Sender,
    gate: Option<oneshot::Sender<()>>,
}

impl Streams {
    /// Lets the connection read past the hello.
    pub(crate) fn open(&mut self) {
        if let Some(gate) = self.gate.take() {
            let _ = gate.send(());
        }
    }

    pub(crate) fn is_open(&self) -> bool {
        self.gate.is_none()
    }
}

#[derive(Default)]
pub(crate) struct Behaviour {
    unclaimed: HashMap<ConnectionId, Streams>,
    events: VecDeque<ToSwarm<(ConnectionId, Arrival), Infallible>>,
}

impl Behaviour {
    pub(crate) fn claim(&mut self, connection: ConnectionId) -> Option<Streams> {
        self.unclaimed.remove(&connection)
    }

    /// Offers an address of ours to hole punching.
    pub(crate) fn offer(&mut self, address: Multiaddr) {
        self.events.push_back(ToSwarm::NewExternalAddrCandidate(address));
    }

    fn handler(&mut self, connection: ConnectionId) -> Handler {
        let (control, control_queue) = Sender::new(2 * MAX_BACKLOG, MAX_FRAME);
        let (datagrams, datagram_queue) = Sender::new(MAX_DATAGRAM_BACKLOG, MAX_DATAGRAM);
        let (opener, gate) = oneshot::channel();
        self.unclaimed.insert(connection, Streams { control, datagrams, gate: Some(opener) });
        Handler {
            unopened: vec![(DATAGRAMS, datagram_queue), (CONTROL, control_queue)],
            writers: FuturesUnordered::new(),
            control: None,
            datagrams: None,
            stage: Stage::Hello,
            gate,
            failure: None,
        }
    }
}

impl NetworkBehaviour for Behaviour {
    type ConnectionHandler = Handler;
    type ToSwarm = (ConnectionId, Arrival);

    fn handle_established_inbound_connection(
        &mut self,
        connection: ConnectionId,
        _: PeerId,
        _: &Multiaddr,
        _: &Multiaddr,
    ) -> Result<Handler, ConnectionDenied> {
        Ok(self.handler(connection))
    }

    fn handle_established_outbound_connection(
        &mut self,
        connection: ConnectionId,
        _: PeerId,
        _: &Multiaddr,
        _: Endpoint,
        _: PortUse,
    ) -> Result<Handler, ConnectionDenied> {
        Ok(self.handler(connection))
    }

    fn on_swarm_event(&mut self, _: FromSwarm) {}

    fn on_connection_handler_event(&mut self, _: PeerId, connection: ConnectionId, arrival: Arrival) {
        self.events.push_back(ToSwarm::GenerateEvent((connection, arrival)));
    }

    fn poll(&mut self, _: &mut Context<'_>) -> Poll<ToSwarm<Self::ToSwarm, Infallible>> {
        self.events.pop_front().map_or(Poll::Pending, Poll::Ready)
    }
}

pub(crate) struct Queue {
    frames: mpsc::UnboundedReceiver<Bytes>,
    queued: Arc<AtomicUsize>,
}

impl Queue {
    async fn write_to(mut self, stream: Stream) -> io::Result<()> {
        let mut sink = FramedWrite::new(stream.compat(), codec(MAX_FRAME));
        while let Some(frame) = self.frames.recv().await {
            let cost = frame.len() + FRAME_COST;
            sink.feed(frame).await?;
            self.queued.fetch_sub(cost, Ordering::Relaxed);
            if self.frames.is_empty() {
                SinkExt::<Bytes>::flush(&mut sink).await?;
            }
        }
        Ok(())
    }
}

fn codec(max_frame: usize) -> LengthDelimitedCodec {
    LengthDelimitedCodec::builder().max_frame_length(max_frame).new_codec()
}

type Reader = FramedRead<Compat<Stream>, LengthDelimitedCodec>;

#[derive(PartialEq)]
enum Stage {
    Hello,
    AtTheGate,
    Open,
    Ended,
}

pub(crate) struct Handler {
    unopened: Vec<(StreamProtocol, Queue)>,
    writers: FuturesUnordered<BoxFuture<'static, io::Result<()>>>,
    control: Option<Reader>,
    datagrams: Option<Reader>,
    stage: Stage,
    gate: oneshot::Receiver<()>,
    failure: Option<String>,
}

impl Handler {
    fn poll_streams(&mut self, cx: &mut Context<'_>) -> Poll<Result<Arrival, String>> {
        if let Some(failure) = self.failure.take() {
            return Poll::Ready(Err(failure));
        }
        if let Poll::Ready(Some(written)) = self.writers.poll_next_unpin(cx) {
            return Poll::Ready(Err(written.err().map_or("closed".into(), |error| error.to_string())));
        }
        if self.stage == Stage::AtTheGate {
            std::task::ready!(self.gate.poll_unpin(cx)).map_err(|_| "refused")?;
            self.stage = Stage::Open;
            if let Some(control) = &mut self.control {
                control.decoder_mut().set_max_frame_length(MAX_FRAME);
            }
        }
        if let Poll::Ready(frame) = poll_frame(&mut self.control, cx) {
            if self.stage == Stage::Hello {
                self.stage = Stage::AtTheGate;
            }
            return Poll::Ready(frame.map(Arrival::Control));
        }
        if self.stage == Stage::Open {
            return poll_frame(&mut self.datagrams, cx).map_ok(Arrival::Datagram);
        }
        Poll::Pending
    }
}

fn poll_frame(reader: &mut Option<Reader>, cx: &mut Context<'_>) -> Poll<Result<Bytes, String>> {
    let Some(reader) = reader else { return Poll::Pending };
    reader.poll_next_unpin(cx).map(|frame| match frame {
        Some(frame) => frame.map(Bytes::from).map_err(|error| error.to_string()),
        None => Err("closed by the far end".into()),
    })
}

impl ConnectionHandler for Handler {
    type FromBehaviour = Infallible;
    type ToBehaviour = Arrival;
    type InboundProtocol = SelectUpgrade<ReadyUpgrade<StreamProtocol>, ReadyUpgrade<StreamProtocol>>;
    type OutboundProtocol = ReadyUpgrade<StreamProtocol>;
    type InboundOpenInfo = ();
    type OutboundOpenInfo = Queue;

    fn listen_protocol(&self) -> SubstreamProtocol<Self::InboundProtocol> {
        SubstreamProtocol::new(
            SelectUpgrade::new(ReadyUpgrade::new(CONTROL), ReadyUpgrade::new(DATAGRAMS)),
            (),
        )
    }

    fn connection_keep_alive(&self) -> bool {
        self.stage != Stage::Ended
    }

    fn poll(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<ConnectionHandlerEvent<Self::OutboundProtocol, Queue, Arrival>> {
        if self.stage == Stage::Ended {
            return Poll::Pending;
        }
        if let Some((protocol, queue)) = self.unopened.pop() {
            let protocol = SubstreamProtocol::new(ReadyUpgrade::new(protocol), queue);
            return Poll::Ready(ConnectionHandlerEvent::OutboundSubstreamRequest { protocol });
        }
        self.poll_streams(cx).map(|arrival| {
            ConnectionHandlerEvent::NotifyBehaviour(arrival.unwrap_or_else(|cause| {
                self.stage = Stage::Ended;
                Arrival::Broken(cause)
            }))
        })
    }

    fn on_behaviour_event(&mut self, event: Infallible) {
        match event {}
    }

    fn on_connection_event(
        &mut self,
        event: ConnectionEvent<Self::InboundProtocol, Self::OutboundProtocol, (), Queue>,
    ) {
        match event {
            ConnectionEvent::FullyNegotiatedOutbound(opened) => {
                self.writers.push(opened.info.write_to(opened.protocol).boxed());
            }
            ConnectionEvent::FullyNegotiatedInbound(opened) => {
                let (slot, stream, limit) = match opened.protocol {
                    Either::Left(stream) => (&mut self.control, stream, MAX_HELLO),
                    Either::Right(stream) => (&mut self.datagrams, stream, MAX_DATAGRAM),
                };
                slot.get_or_insert_with(|| FramedRead::new(stream.compat(), codec(limit)));
            }
            ConnectionEvent::DialUpgradeError(failed) => {
                self.failure =
                    Some(format!("it does not speak this version of the protocol: {}", failed.error));
            }
            _ => {}
        }
    }
}
