//! What a core asks for. Each output is a difference from all that came before.

use std::collections::BTreeMap;
use std::sync::Arc;

use bifrost_topology::Slice;

use crate::location::Lookup;
use crate::records::Batch;
use crate::report::Happening;
use crate::resource::{Key, Resource};

/// One thing to do. Outputs come in the order in which they should be carried out: apertures, then services
/// and calls to devices, each with those that are dropped ahead, then names, then peers, and the disk last.
#[derive(Clone, Debug)]
#[expect(missing_docs, reason = "each variant's text covers its fields")]
pub enum Output {
    /// This slice is the one in force. It is the first output of all, and comes again with each new topology.
    Configure(Arc<Slice>),
    /// Withdraw a resource.
    Drop(Key),
    /// Make a resource, or change it to this.
    Want(Resource),
    /// Once, after the first complete set of resources: whatever else an earlier run left can go.
    Settled,
    /// These entries of the view across an outer name have changed. A None is gone.
    Show { outer: String, changed: BTreeMap<String, Option<Vec<u8>>> },
    /// Set or remove a property that an outer name's members share. It comes back as an input.
    Share { outer: String, key: String, value: Option<Vec<u8>> },
    /// Send sightings, or a request for them, to the parent or a child. It is noticed if one is lost.
    Signal { outer: String, to: String, topic: u8, bytes: Vec<u8> },
    /// Ask a geocoder about a fix, and give the answer back, whatever it is.
    Lookup(Box<Lookup>),
    /// End the connections and subscriptions of the capability with this name.
    Disconnect(String),
    /// A line for the audit log.
    Audit(String),
    /// A line for `bifrost watch`.
    News(Happening),
    /// Write these records, all or none. An input is acknowledged only once they are durable.
    Store(Batch),
}
