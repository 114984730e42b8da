//! Follows the agent's changes for one subscriber, on a copy of the graph.
//!
//! The core writes each change once, to a ring that it never waits on. A subscriber that the ring has passed
//! starts again from a snapshot.

use std::collections::BTreeMap;

use bifrost_bigraph::{Edit, Graph};
use bifrost_core::{Error, Holder, Scope, Seen};
use bifrost_rules::{Alarm, Effect};
use bifrost_wire::api_capnp::{event, subscriber};
use jiff::Timestamp;
use tokio::sync::broadcast::error::{RecvError, TryRecvError};

use super::codec::{write_effect, write_node, write_nodes};
use super::host::{Host, MOST_SUBSCRIPTIONS, failed};
use crate::report::{Happening, News};

/// A delivery takes what is waiting, until it has this many events.
const BATCH: usize = 256;

enum Event {
    Snapshot { nodes: Vec<Seen>, effects: Vec<Effect>, missed: bool },
    Added(Seen),
    Removed(Seen),
    Changed(Seen, Seen),
    Started(Effect),
    Ended(Effect),
    Alarm(Alarm),
    Aperture { outer: String, member: String, open: bool },
}

struct Follower {
    scope: Scope,
    graph: Graph,
    /// The effects that the subscriber has been told are wanted.
    effects: Vec<Effect>,
    events: Vec<(Timestamp, Event)>,
}

/// Returns only with the reason that it ended.
pub async fn run(host: &Host, holder: &Holder, subscriber: subscriber::Client) -> capnp::Result<()> {
    let full = |_| Error::Failed(format!("there are {MOST_SUBSCRIPTIONS} subscriptions, which is the limit"));
    let _seat = host.subscriptions.try_acquire().map_err(full).map_err(failed)?;
    let mut missed = false;
    loop {
        let start = host.call(holder, |agent, scope| {
            let ended = agent.ending(&scope.name);
            Ok((
                scope.clone(),
                agent.snapshot(),
                agent.effects().cloned().collect::<Vec<_>>(),
                agent.now(),
                agent.watch(),
                ended,
            ))
        });
        let (scope, snapshot, mut effects, time, mut news, mut ended) = start.await?;
        let graph = snapshot.graph.clone();
        drop(snapshot);
        let nodes = scope.nodes(&graph).into_iter().map(|node| scope.show(&graph, node)).collect();
        effects.retain(|effect| scope.sees_effect(&graph, effect));
        let events = vec![(time, Event::Snapshot { nodes, effects: effects.clone(), missed })];
        let mut follower = Follower { scope, graph, effects, events };
        let follow = async {
            loop {
                follower.deliver(&subscriber).await?;
                let mut next = news.recv().await;
                loop {
                    match next {
                        Ok(happening) if follower.take(&happening) => {}
                        Ok(_) => return capnp::Result::Ok(false),
                        Err(RecvError::Lagged(_)) => return Ok(true),
                        Err(RecvError::Closed) => {
                            return Err(failed(Error::Failed("the agent is stopping".into())));
                        }
                    }
                    if follower.events.len() >= BATCH {
                        break;
                    }
                    next = match news.try_recv() {
                        Err(TryRecvError::Lagged(lines)) => Err(RecvError::Lagged(lines)),
                        Err(_) => break,
                        Ok(happening) => Ok(happening),
                    };
                }
            }
        };
        // Once the capability has ended, the next turn of the loop says why.
        missed = tokio::select! {
            biased;
            _ = ended.changed() => true,
            missed = follow => missed?,
        };
    }
}

impl Follower {
    /// False if the copy can no longer follow.
    fn take(&mut self, Happening { time, news }: &Happening) -> bool {
        let event = match news.clone() {
            News::Edit { edit } => return self.edit(*time, &edit),
            News::Reloaded => return false,
            News::Started { effect } if self.scope.sees_effect(&self.graph, &effect) => {
                self.effects.push(effect.clone());
                Event::Started(effect)
            }
            // Its place may be gone by now.
            News::Ended { effect } if self.effects.contains(&effect) => {
                self.effects.retain(|known| *known != effect);
                Event::Ended(effect)
            }
            News::Alarm { alarm } if self.scope.owns(&alarm.rule) => Event::Alarm(alarm),
            News::Aperture { outer, member, open } if self.scope.bounds.has_outer(&outer) => {
                Event::Aperture { outer, member, open }
            }
            _ => return true,
        };
        self.events.push((*time, event));
        true
    }

    /// A node that moves into sight is added, and one that moves out of it is removed.
    fn edit(&mut self, time: Timestamp, edit: &Edit) -> bool {
        let before = self.affected(edit);
        if self.graph.apply(edit).is_err() {
            return false;
        }
        let mut before: BTreeMap<String, (usize, Seen)> =
            before.into_iter().enumerate().map(|(at, seen)| (seen.spec.id.clone(), (at, seen))).collect();
        for after in self.affected(edit) {
            match before.remove(&after.spec.id) {
                None => self.events.push((time, Event::Added(after))),
                Some((_, before)) if before != after => {
                    self.events.push((time, Event::Changed(before, after)))
                }
                Some(_) => {}
            }
        }
        let mut gone: Vec<_> = before.into_values().collect();
        gone.sort_by_key(|(at, _)| std::cmp::Reverse(*at));
        self.events.extend(gone.into_iter().map(|(_, seen)| (time, Event::Removed(seen))));
        true
    }

    fn affected(&self, edit: &Edit) -> Vec<Seen> {
        let Self { scope, graph, .. } = self;
        let reach = if matches!(edit, Edit::Move { .. } | Edit::Remove { .. }) { usize::MAX } else { 1 };
        let nodes = graph.find(edit.id()).into_iter().flat_map(|top| graph.subtree(top)).take(reach);
        nodes.filter(|node| scope.bounds.sees(graph, *node)).map(|node| scope.show(graph, node)).collect()
    }

    async fn deliver(&mut self, subscriber: &subscriber::Client) -> capnp::Result<()> {
        if self.events.is_empty() {
            return Ok(());
        }
        let mut request = subscriber.deliver_request();
        let mut list = request.get().init_events(self.events.len() as u32);
        for (at, (time, event)) in (0..).zip(std::mem::take(&mut self.events)) {
            list.reborrow().get(at).set_time(time.as_microsecond());
            write_event(list.reborrow().get(at), &event);
        }
        request.send().promise.await.map(drop)
    }
}

fn write_event(out: event::Builder<'_>, event: &Event) {
    match event {
        Event::Snapshot { nodes, effects, missed } => {
            let mut out = out.init_snapshot();
            out.set_missed(*missed);
            write_nodes(out.reborrow().init_nodes(nodes.len() as u32), nodes);
            let mut list = out.init_effects(effects.len() as u32);
            (0..).zip(effects).for_each(|(at, effect)| write_effect(list.reborrow().get(at), effect));
        }
        Event::Added(node) => write_node(out.init_added(), node),
        Event::Removed(node) => write_node(out.init_removed(), node),
        Event::Changed(before, after) => {
            let mut out = out.init_changed();
            write_node(out.reborrow().init_before(), before);
            write_node(out.init_after(), after);
        }
        Event::Started(effect) => write_effect(out.init_started(), effect),
        Event::Ended(effect) => write_effect(out.init_ended(), effect),
        Event::Alarm(alarm) => {
            let mut out = out.init_alarm();
            out.set_rule(&alarm.rule);
            out.set_message(&alarm.message);
        }
        Event::Aperture { outer, member, open } => {
            let mut out = out.init_aperture();
            out.set_outer(outer);
            out.set_member(member);
            out.set_open(*open);
        }
    }
}
