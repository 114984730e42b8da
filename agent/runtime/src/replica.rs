//! A copy of the agent's graph on another thread, so that reading all of it never holds up the core.

use bifrost_bigraph::Graph;
use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::{RecvError, TryRecvError};

use crate::agent::Inbox;
use crate::report::{Happening, News};

pub struct Replica {
    inbox: Inbox,
    /// None until the first look, and whenever the news no longer tells how the graph changed.
    copy: Option<(Graph, Receiver<Happening>)>,
}

impl Replica {
    pub fn new(inbox: &Inbox) -> Self {
        Self { inbox: inbox.clone(), copy: None }
    }

    /// Waits for any news. It is safe to cancel.
    pub async fn stirred(&mut self) {
        let Some((_, news)) = &mut self.copy else { return };
        match news.recv().await {
            Ok(happening) => self.take(&happening.news),
            Err(RecvError::Lagged(_) | RecvError::Closed) => self.copy = None,
        }
    }

    /// The graph as it is now. None if the agent is stopping.
    pub async fn graph(&mut self) -> Option<&Graph> {
        while let Some((_, news)) = &mut self.copy {
            match news.try_recv() {
                Ok(happening) => self.take(&happening.news),
                Err(TryRecvError::Empty) => break,
                Err(_) => self.copy = None,
            }
        }
        if self.copy.is_none() {
            self.copy = self.inbox.ask(|agent| (agent.engine().graph().clone(), agent.watch())).await;
        }
        self.copy.as_ref().map(|(graph, _)| graph)
    }

    fn take(&mut self, news: &News) {
        self.copy.take_if(|(graph, _)| match news {
            News::Edit { edit } => graph.apply(edit).is_err(),
            other => matches!(other, News::Reloaded),
        });
    }
}
