//! Maps, scans and geofences as graph edits. It never touches the network.

mod fences;
mod geojson;
mod import;
mod osm;
mod roomplan;

pub use import::{Import, MAX_FILE_BYTES, Remark, Report};
pub use roomplan::Placement;
