//! What both ends of the socket agree on.

use capnp::message::ReaderOptions;
use capnp_rpc::rpc_twoparty_capnp::Side;
use capnp_rpc::{RpcSystem, twoparty};
use tokio::io::{BufReader, BufWriter};
use tokio::net::UnixStream;
use tokio_util::compat::{TokioAsyncReadCompatExt, TokioAsyncWriteCompatExt};

pub const VERSION: u16 = 1;
/// The largest message, in words of 8 bytes: 64 MiB.
const MAX_WORDS: usize = 8 << 20;

pub fn system(stream: UnixStream, side: Side, served: Option<capnp::capability::Client>) -> RpcSystem<Side> {
    let (reader, writer) = stream.into_split();
    let (reader, writer) = (BufReader::new(reader).compat(), BufWriter::new(writer).compat_write());
    let options = *ReaderOptions::new().traversal_limit_in_words(Some(MAX_WORDS));
    RpcSystem::new(Box::new(twoparty::VatNetwork::new(reader, writer, side, options)), served)
}
