//! The topology file: reading and checking it, its address plan, and each agent's slice.

mod agent;
mod boundary;
mod check;
mod console;
pub mod effects;
mod engine;
mod format;
mod home_assistant;
mod include;
mod layouts;
mod load;
mod peerings;
mod people;
mod places;
mod reader;
pub mod services;
mod slice;
mod slicing;
mod slips;
pub mod sources;
mod spreadsheet;
mod template;
mod tree;
mod uplink;
pub mod view;
mod zone;

pub use boundary::{Allow, Ports, Protocol, Show};
pub use console::Console;
pub use home_assistant::HomeAssistant;
pub use load::Topology;
pub use slice::{Agent, Device, Member, Outer, OuterKind, Person, Props, Slice, Vocabulary};
pub use template::{Piece, Template};
pub use uplink::{Nat, Uplink};
pub use zone::Zone;
