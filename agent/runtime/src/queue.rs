//! The queue from the agent's threads to its core.

use std::collections::VecDeque;
use std::sync::Arc;
use std::thread::{self, ThreadId};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use tokio::sync::{Notify, oneshot};

/// Past this many waiting events, a sender is held up until the core has taken one.
const DEPTH: usize = 256;
/// A sender may hold a lock that the core is waiting for, so it cannot be held up for ever.
const LONGEST_WAIT: Duration = Duration::from_millis(100);

type Event<T> = Box<dyn FnOnce(&mut T) + Send>;

/// Work for the one thread that owns a `T`.
pub struct Queue<T>(Arc<Shared<T>>);

struct Shared<T> {
    events: Mutex<VecDeque<Event<T>>>,
    arrived: Notify,
    taken: Condvar,
    core: ThreadId,
}

impl<T> Clone for Queue<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T: 'static> Queue<T> {
    /// A queue that the calling thread reads.
    pub fn new() -> Self {
        let core = thread::current().id();
        Self(Arc::new(Shared {
            events: Mutex::default(),
            arrived: Notify::new(),
            taken: Condvar::new(),
            core,
        }))
    }

    fn send(&self, event: Event<T>) {
        let mut events = self.0.events.lock();
        if events.len() >= DEPTH && thread::current().id() != self.0.core {
            self.0.taken.wait_while_for(&mut events, |events| events.len() >= DEPTH, LONGEST_WAIT);
        }
        events.push_back(event);
        self.0.arrived.notify_one();
    }

    /// A callback for one of the agent's parts.
    pub fn sender<E: Send + 'static>(
        &self,
        take: fn(&mut T, E),
    ) -> impl Fn(E) + Clone + Send + Sync + use<T, E> {
        let queue = self.clone();
        move |event| queue.send(Box::new(move |owner| take(owner, event)))
    }

    /// Has the core run `question` between two events. None if the agent is stopping.
    pub async fn ask<A: Send + 'static>(
        &self,
        question: impl FnOnce(&mut T) -> A + Send + 'static,
    ) -> Option<A> {
        let (asker, answer) = oneshot::channel();
        self.send(Box::new(move |owner| drop(asker.send(question(owner)))));
        answer.await.ok()
    }

    pub async fn next(&self) -> Event<T> {
        loop {
            if let Some(event) = self.0.events.lock().pop_front() {
                self.0.taken.notify_one();
                return event;
            }
            self.0.arrived.notified().await;
        }
    }
}
