//! What an agent may be wrong about.

use smol_str::SmolStr;

/// Something that the graph records, but that may not be so. It lasts until the caller ends it, even
/// while its node is out of the graph.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Doubt {
    /// The place with this id: authorised people may have left it, and strangers may have come.
    Place(SmolStr),
    /// The person with this node id may have gone.
    Presence(SmolStr),
    /// This property of the node with this id is unknown or stale.
    Reading(SmolStr, SmolStr),
}
