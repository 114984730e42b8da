//! One connection, and the limits on what its far end can make the agent hold.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bifrost_console::admission::Standing;
use bifrost_core::Error;
use bifrost_wire::api_capnp::{self, entrance};
use capnp::any_pointer;
use capnp::capability::Promise;
use capnp::message::{Builder, HeapAllocator, ReaderOptions};
use capnp_rpc::rpc_capnp::message;
use capnp_rpc::rpc_twoparty_capnp::Side;
use capnp_rpc::{IncomingMessage, OutgoingMessage, RpcSystem, VatNetwork, twoparty};
use tokio::io::{AsyncRead, AsyncWrite, BufReader, BufWriter, ReadBuf};
use tokio::sync::{OwnedSemaphorePermit, SetOnce, watch};
use tokio::time::{sleep, timeout};
use tokio_util::compat::{TokioAsyncReadCompatExt, TokioAsyncWriteCompatExt};

use super::capability::Capability;
use super::host::{Host, MOST_CONNECTIONS, failed};

/// How long a connection has to show its token, and how long it outlasts its capability.
const GRACE: Duration = Duration::from_secs(10);
/// What it may send until then.
const STRANGER_BYTES: usize = 8 << 10;
/// The largest message, in words of 8 bytes: 4 MiB.
const MAX_WORDS: usize = 512 << 10;
const MOST_QUESTIONS: usize = 256;

pub struct Connection {
    /// Its standing at the TCP port. With None it is on the socket, and so from the agent's own user or root.
    standing: Option<Standing>,
    /// Once it has shown its token: what closes when its capability ends.
    opened: SetOnce<watch::Receiver<()>>,
    seat: Cell<Option<OwnedSemaphorePermit>>,
    /// The calls that it has not finished with, whose answers must be kept.
    questions: RefCell<BTreeSet<u32>>,
    received: Cell<usize>,
}

impl Connection {
    pub fn new(standing: Option<Standing>) -> Self {
        Self {
            standing,
            opened: SetOnce::new(),
            seat: Cell::new(None),
            questions: RefCell::default(),
            received: Cell::new(0),
        }
    }

    pub fn is_open(&self) -> bool {
        self.opened.initialized()
    }

    pub async fn serve<S: AsyncRead + AsyncWrite + Unpin + 'static>(
        self: Rc<Self>,
        host: Rc<Host>,
        connect: impl Future<Output = io::Result<S>>,
    ) {
        let talk = async {
            let Ok(stream) = connect.await else { return };
            let stream = Metered { stream, connection: self.clone(), blocked: false, reader: None };
            let (reader, writer) = tokio::io::split(stream);
            let (reader, writer) = (BufReader::new(reader).compat(), BufWriter::new(writer).compat_write());
            let options = *ReaderOptions::new().traversal_limit_in_words(Some(MAX_WORDS));
            let network = twoparty::VatNetwork::new(reader, writer, Side::Server, options);
            let entrance: entrance::Client =
                capnp_rpc::new_client(Entrance { host, connection: self.clone() });
            drop(RpcSystem::new(Box::new(Counted(network, self.clone())), Some(entrance.client)).await);
        };
        let welcome = async {
            if let Ok(ended) = timeout(GRACE, self.opened.wait()).await {
                drop(ended.clone().changed().await);
                sleep(GRACE).await;
            }
        };
        tokio::select! {
            () = talk => {}
            () = welcome => {}
        }
        self.seat.take();
    }

    fn count(&self, incoming: &dyn IncomingMessage) -> capnp::Result<()> {
        let mut questions = self.questions.borrow_mut();
        match incoming.get_body()?.get_as::<message::Reader<'_>>()?.which() {
            Ok(message::Call(call)) => questions.insert(call?.get_question_id()),
            Ok(message::Bootstrap(bootstrap)) => questions.insert(bootstrap?.get_question_id()),
            Ok(message::Finish(finish)) => questions.remove(&finish?.get_question_id()),
            _ => false,
        };
        match questions.len() > MOST_QUESTIONS {
            true => Err(failed(Error::Failed(format!("over {MOST_QUESTIONS} calls are open at once")))),
            false => Ok(()),
        }
    }
}

struct Entrance {
    host: Rc<Host>,
    connection: Rc<Connection>,
}

impl entrance::Server for Entrance {
    async fn open(
        self: Rc<Self>,
        params: entrance::OpenParams,
        mut results: entrance::OpenResults,
    ) -> capnp::Result<()> {
        let (version, token) = (params.get()?.get_version(), params.get()?.get_token()?.to_string()?);
        if version != api_capnp::VERSION {
            let ours = api_capnp::VERSION;
            return Err(failed(Error::Invalid(format!(
                "this agent speaks version {ours} of the API, not {version}"
            ))));
        }
        let local = self.connection.standing.is_none();
        let (holder, ended) = (self.host.core(move |agent| {
            let holder = agent.change(|core| core.authenticate(&token, local))?;
            let name = agent.authorize(&holder)?.name;
            Ok((holder, agent.ending(&name)))
        }))
        .await?;
        self.connection.standing.iter().for_each(Standing::authenticate);
        let full =
            |_| Error::Failed(format!("{MOST_CONNECTIONS} programs are connected, which is the limit"));
        let seat = self.host.connections.clone().try_acquire_owned().map_err(full).map_err(failed)?;
        self.connection
            .opened
            .set(ended)
            .map_err(|_| failed(Error::invalid("a connection opens one capability")))?;
        self.connection.seat.set(Some(seat));
        results.get().set_capability(capnp_rpc::new_client(Capability { host: self.host.clone(), holder }));
        Ok(())
    }
}

/// A network, a connection or a message, whose open calls are counted.
struct Counted<T>(T, Rc<Connection>);

impl<T: VatNetwork<Side>> VatNetwork<Side> for Counted<T> {
    fn connect(&mut self, _: Side) -> Option<Box<dyn capnp_rpc::Connection<Side>>> {
        None
    }

    fn accept(&mut self) -> Promise<Box<dyn capnp_rpc::Connection<Side>>, capnp::Error> {
        let (accepted, connection) = (self.0.accept(), self.1.clone());
        Promise::from_future(async {
            Ok(Box::new(Counted(accepted.await?, connection)) as Box<dyn capnp_rpc::Connection<Side>>)
        })
    }

    fn drive_until_shutdown(&mut self) -> Promise<(), capnp::Error> {
        self.0.drive_until_shutdown()
    }
}

impl capnp_rpc::Connection<Side> for Counted<Box<dyn capnp_rpc::Connection<Side>>> {
    fn get_peer_vat_id(&self) -> Side {
        self.0.get_peer_vat_id()
    }

    fn new_outgoing_message(&mut self, words: u32) -> Box<dyn OutgoingMessage> {
        Box::new(Counted(self.0.new_outgoing_message(words), self.1.clone()))
    }

    fn receive_incoming_message(&mut self) -> Promise<Option<Box<dyn IncomingMessage>>, capnp::Error> {
        let (incoming, connection) = (self.0.receive_incoming_message(), self.1.clone());
        Promise::from_future(async move {
            let incoming = incoming.await?;
            incoming.as_deref().map(|incoming| connection.count(incoming)).transpose()?;
            Ok(incoming)
        })
    }

    fn shutdown(&mut self, result: capnp::Result<()>) -> Promise<(), capnp::Error> {
        self.0.shutdown(result)
    }
}

impl OutgoingMessage for Counted<Box<dyn OutgoingMessage>> {
    fn get_body(&mut self) -> capnp::Result<any_pointer::Builder<'_>> {
        self.0.get_body()
    }

    fn get_body_as_reader(&self) -> capnp::Result<any_pointer::Reader<'_>> {
        self.0.get_body_as_reader()
    }

    fn send(self: Box<Self>) -> (Promise<(), capnp::Error>, Rc<Builder<HeapAllocator>>) {
        let body = self.0.get_body_as_reader().and_then(|body| body.get_as::<message::Reader<'_>>());
        if let Ok(Ok(message::Return(Ok(answer)))) = body.map(|body| body.which())
            && answer.get_no_finish_needed()
        {
            self.1.questions.borrow_mut().remove(&answer.get_answer_id());
        }
        self.0.send()
    }

    fn take(self: Box<Self>) -> Builder<HeapAllocator> {
        self.0.take()
    }

    fn size_in_words(&self) -> usize {
        self.0.size_in_words()
    }
}

/// A stream that takes little from a stranger, and nothing from a peer that is not reading its answers.
struct Metered<S> {
    stream: S,
    connection: Rc<Connection>,
    blocked: bool,
    reader: Option<Waker>,
}

impl<S> Metered<S> {
    fn wrote<T>(&mut self, poll: Poll<T>) -> Poll<T> {
        self.blocked = poll.is_pending();
        self.reader.take_if(|_| poll.is_ready()).into_iter().for_each(Waker::wake);
        poll
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Metered<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.blocked {
            self.reader = Some(cx.waker().clone());
            return Poll::Pending;
        }
        if !self.connection.is_open() && self.connection.received.get() > STRANGER_BYTES {
            return Poll::Ready(Err(io::Error::other("too much came before a token")));
        }
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(cx, buffer))?;
        self.connection.received.update(|bytes| bytes.saturating_add(buffer.filled().len() - before));
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Metered<S> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let poll = Pin::new(&mut self.stream).poll_write(cx, bytes);
        self.wrote(poll)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let poll = Pin::new(&mut self.stream).poll_flush(cx);
        self.wrote(poll)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
