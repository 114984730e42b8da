//! Gives the system back the memory that loading a topology has used and freed.
//!
//! Loading takes several times what the agent then holds, and glibc keeps freed pages for later use.

use std::sync::{Arc, Weak};

use bifrost_topology::Slice;

/// Other threads may still be storing a new slice when the core has it, so once is not enough.
const TRIMS: u8 = 3;

#[derive(Default)]
pub struct Heap {
    slice: Weak<Slice>,
    trims_left: u8,
}

impl Heap {
    /// Call it every few seconds. It trims only after a new slice, since that holds every thread's heap for a moment.
    pub fn tidy(&mut self, slice: &Arc<Slice>) {
        if self.slice.as_ptr() != Arc::as_ptr(slice) {
            (self.slice, self.trims_left) = (Arc::downgrade(slice), TRIMS);
        }
        if let Some(left) = self.trims_left.checked_sub(1) {
            self.trims_left = left;
            #[cfg(target_env = "gnu")]
            #[expect(unsafe_code, reason = "Rust's allocator has no way to ask for this")]
            // SAFETY: it takes no pointer, and locks each arena as any allocation does.
            unsafe {
                nix::libc::malloc_trim(0);
            }
        }
    }
}
