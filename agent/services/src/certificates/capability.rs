//! The Cap'n Proto capability through which a service obtains certificates for its own name.

use std::cell::Cell;
use std::future::poll_fn;
use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::rc::Rc;

use bifrost_wire::certificate_capnp::{certificates, renewal};
use capnp::message::ReaderOptions;
use capnp_rpc::rpc_twoparty_capnp::Side;
use capnp_rpc::{RpcSystem, twoparty};
use futures::FutureExt;
use tokio::io::AsyncReadExt;
use tokio::net::UnixStream;
use tokio::sync::watch;
use tokio_util::compat::{TokioAsyncReadCompatExt, TokioAsyncWriteCompatExt};

use super::Holder;
use crate::instance::Instance;

const FORMAT: u32 = 1;
const MAX_WORDS: usize = 8 << 10;
/// All that one connection may ever send, which bounds what the RPC system can be made to remember.
const MAX_BYTES: u64 = 1 << 20;

struct Capability {
    instance: Rc<Instance>,
    holder: Rc<Holder>,
    callback: watch::Sender<Option<renewal::Client>>,
}

/// Serves one connection. The name comes from whose link it arrived on, never from the caller.
pub async fn grant(stream: UnixStream, instance: Rc<Instance>, holder: Rc<Holder>) {
    let (callback, callbacks) = watch::channel(None);
    let client: certificates::Client =
        capnp_rpc::new_client(Capability { instance, holder: holder.clone(), callback });
    let (reader, writer) = stream.into_split();
    let options = *ReaderOptions::new().traversal_limit_in_words(Some(MAX_WORDS));
    let network = twoparty::VatNetwork::new(
        reader.take(MAX_BYTES).compat(),
        writer.compat_write(),
        Side::Server,
        options,
    );
    tokio::select! {
        _ = contained(RpcSystem::new(Box::new(network), Some(client.client))) => {}
        _ = remind(&holder, callbacks) => {}
    }
}

thread_local!(static CONTAINED: Cell<bool> = const { Cell::new(false) });

/// Whether a panic on this thread, now, would end only a service's connection.
pub fn is_contained() -> bool {
    CONTAINED.get()
}

/// The RPC library trusts its peer too far, and a service must not be able to end the agent.
async fn contained(work: impl Future) {
    let mut work = pin!(AssertUnwindSafe(work).catch_unwind());
    poll_fn(|context| {
        CONTAINED.set(true);
        let polled = work.as_mut().poll(context);
        CONTAINED.set(false);
        polled.map(drop)
    })
    .await;
}

async fn remind(
    holder: &Holder,
    mut callbacks: watch::Receiver<Option<renewal::Client>>,
) -> anyhow::Result<()> {
    let mut newest = holder.newest.subscribe();
    loop {
        let both = newest.borrow_and_update().clone().zip(callbacks.borrow_and_update().clone());
        let due = async {
            let (issued, callback) = both?;
            issued.due().await;
            let mut request = callback.due_request();
            request.get().set_expires(issued.expires);
            Some(request)
        };
        tokio::select! {
            // The service may ask for its next certificate from within the call, which must not cancel it.
            Some(request) = due => drop(request.send().promise.await),
            changed = newest.changed() => changed.map(|()| newest.mark_changed())?,
            changed = callbacks.changed() => changed.map(|()| newest.mark_changed())?,
        }
        tokio::select! {
            changed = newest.changed() => changed?,
            changed = callbacks.changed() => changed?,
        }
    }
}

fn failed(cause: anyhow::Error) -> capnp::Error {
    capnp::Error::failed(format!("{cause:#}"))
}

impl certificates::Server for Capability {
    async fn hello(
        self: Rc<Self>,
        _: certificates::HelloParams,
        mut results: certificates::HelloResults,
    ) -> capnp::Result<()> {
        results.get().set_format(FORMAT);
        results.get().set_name(&self.instance.name);
        Ok(())
    }

    async fn issue(
        self: Rc<Self>,
        params: certificates::IssueParams,
        mut results: certificates::IssueResults,
    ) -> capnp::Result<()> {
        let request = params.get()?.get_request()?.to_vec();
        let issued = self.holder.issue(&request, true).await.map_err(failed)?;
        results.get().set_chain(&issued.chain);
        results.get().set_expires(issued.expires);
        self.holder.newest.send_replace(Some(issued));
        Ok(())
    }

    async fn watch(
        self: Rc<Self>,
        params: certificates::WatchParams,
        _: certificates::WatchResults,
    ) -> capnp::Result<()> {
        self.callback.send_replace(Some(params.get()?.get_renewal()?));
        Ok(())
    }

    async fn teardown(
        self: Rc<Self>,
        _: certificates::TeardownParams,
        _: certificates::TeardownResults,
    ) -> capnp::Result<()> {
        self.instance.advance(|readiness| (readiness.withdrawn, readiness.tls) = (true, None));
        self.holder.give_up().await.map_err(failed)
    }
}
