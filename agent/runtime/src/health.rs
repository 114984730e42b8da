//! What `status` says is wrong, and what to do about it.

pub use bifrost_core::report::Warning;
