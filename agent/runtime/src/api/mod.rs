//! What programs connect to: Cap'n Proto RPC on `api.sock` and over TLS, on a thread of its own.
//!
//! The thread parses, searches and serialises. Whatever needs authority is decided on the core, at each call.

mod capability;
mod codec;
mod connection;
mod host;
mod subscription;

use std::net::SocketAddr;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::Result;
use bifrost_console::admission;
use bifrost_topology::Slice;
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::{self, LocalSet};
use tokio::time::sleep;
use tokio_rustls::TlsAcceptor;

use self::connection::Connection;
use self::host::Host;
use crate::agent::{Frontend, Inbox};
use crate::health::Warning;
use crate::identity::Identity;
use crate::socket::Listener;

/// A panic on this thread ends one connection, and not the agent: the RPC library trusts its peer too far.
pub const THREAD: &str = "api";
const RETRY: Duration = Duration::from_secs(2);

pub struct Api {
    address: Option<watch::Sender<Option<SocketAddr>>>,
    trouble: Arc<Mutex<Option<Warning>>>,
    thread: Option<JoinHandle<()>>,
}

impl Api {
    pub fn start(
        address: Option<SocketAddr>,
        state: &Path,
        identity: &Identity,
        inbox: &Inbox,
    ) -> Result<Self> {
        let runtime =
            tokio::runtime::Builder::new_current_thread().thread_name(THREAD).enable_all().build()?;
        let socket = {
            let _entered = runtime.enter();
            Listener::bind(&state.join("api.sock"))?
        };
        let (sender, addresses) = watch::channel(address);
        let (acceptor, inbox, trouble) = (identity.acceptor()?, inbox.clone(), Arc::<Mutex<_>>::default());
        let theirs = Arc::clone(&trouble);
        let thread = std::thread::Builder::new().name(THREAD.into()).spawn(move || {
            let host = Rc::new(Host::new(inbox));
            LocalSet::new().block_on(&runtime, async {
                tokio::select! {
                    () = serve_socket(&host, socket.as_ref()) => {}
                    () = follow_address(&host, addresses, &acceptor, &theirs) => {}
                }
            });
            runtime.shutdown_background();
        })?;
        Ok(Self { address: Some(sender), trouble, thread: Some(thread) })
    }
}

impl Frontend for Api {
    fn configure(&mut self, slice: &Slice) {
        let address = slice.agent.api;
        if let Some(sender) = &self.address {
            sender.send_if_modified(|before| std::mem::replace(before, address) != address);
        }
    }

    fn warning(&self) -> Option<Warning> {
        self.trouble.lock().clone()
    }
}

impl Drop for Api {
    fn drop(&mut self) {
        self.address = None;
        drop(self.thread.take().map(JoinHandle::join));
    }
}

async fn serve_socket(host: &Rc<Host>, socket: Option<&Listener>) {
    let Some(socket) = socket else { return std::future::pending().await };
    loop {
        let stream = socket.accept().await;
        task::spawn_local(Rc::new(Connection::new(None)).serve(host.clone(), async { Ok(stream) }));
    }
}

/// Returns when the agent stops.
async fn follow_address(
    host: &Rc<Host>,
    mut addresses: watch::Receiver<Option<SocketAddr>>,
    acceptor: &TlsAcceptor,
    trouble: &Mutex<Option<Warning>>,
) {
    loop {
        let address = *addresses.borrow_and_update();
        *trouble.lock() = None;
        let serving = async {
            let Some(address) = address else { return std::future::pending().await };
            loop {
                match TcpListener::bind(address).await {
                    Ok(listener) => {
                        *trouble.lock() = None;
                        return serve_network(host, &listener, acceptor).await;
                    }
                    Err(cause) => {
                        let problem = format!("programs cannot connect at {address}: {cause}");
                        *trouble.lock() = Some(Warning::new(problem, "free the port, or change `agent.api`"));
                    }
                }
                sleep(RETRY).await;
            }
        };
        tokio::select! {
            () = serving => {}
            changed = addresses.changed() => if changed.is_err() { return },
        }
    }
}

async fn serve_network(host: &Rc<Host>, listener: &TcpListener, acceptor: &TlsAcceptor) {
    // A subscriber that has vanished must not keep its seat.
    let keepalive = socket2::TcpKeepalive::new().with_time(Duration::from_secs(30));
    let keepalive = keepalive.with_interval(Duration::from_secs(10));
    admission::accept(listener, |stream, standing| {
        drop(stream.set_nodelay(true));
        drop(socket2::SockRef::from(&stream).set_tcp_keepalive(&keepalive));
        let connection = Rc::new(Connection::new(Some(standing)));
        task::spawn_local(connection.serve(host.clone(), acceptor.accept(stream))).abort_handle()
    })
    .await;
}
