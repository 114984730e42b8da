//! The methods of a capability.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::rc::Rc;
use std::time::Duration;

use bifrost_bigraph::geometry;
use bifrost_core::{Core, Error, Holder, Scope};
use bifrost_rules::{Pattern, Submission};
use bifrost_source::Source;
use bifrost_wire::api_capnp::capability as rpc;
use capnp::Result;
use tokio::time::{Instant, sleep};

use super::codec::{self, read_text};
use super::host::{Host, failed};
use super::subscription;
use crate::agent::Agent;
use crate::identity;

const MOST_MATCHES: usize = 100_000;
const MAX_PATTERN_BYTES: usize = 64 << 10;
/// How long an edit waits for federation to store a shared property.
const SHARING: Duration = Duration::from_secs(10);

pub struct Capability {
    pub host: Rc<Host>,
    pub holder: Holder,
}

type Outcome<T> = std::result::Result<T, Error>;

impl Capability {
    /// Runs `call` on the core, if the capability is still good.
    async fn call<T: Send + 'static>(
        &self,
        call: impl FnOnce(&mut Agent, &Scope) -> Outcome<T> + Send + 'static,
    ) -> Result<T> {
        self.host.call(&self.holder, call).await
    }

    /// The same for a call that changes something, and waits until that is on disk.
    async fn stored<T: Send + 'static>(
        &self,
        call: impl FnOnce(&mut Core, &Scope) -> Outcome<T> + Send + 'static,
    ) -> Result<T> {
        let (answer, synced) =
            self.call(|agent, scope| Ok((agent.change(|core| call(core, scope))?, agent.synced()))).await?;
        synced.await.map(|()| answer).map_err(unstored)
    }
}

fn unstored(cause: anyhow::Error) -> capnp::Error {
    failed(Error::Failed(format!("it is in force, but a restart would lose it: {cause:#}")))
}

impl rpc::Server for Capability {
    async fn describe(
        self: Rc<Self>,
        _: rpc::DescribeParams,
        mut results: rpc::DescribeResults,
    ) -> Result<()> {
        let grants = self.call(|agent, scope| Ok(agent.capabilities(scope))).await?;
        let mut list = results.get().init_grants(grants.len() as u32);
        (0..).zip(&grants).for_each(|(at, grant)| codec::write_grant(list.reborrow().get(at), grant));
        Ok(())
    }

    async fn narrow(
        self: Rc<Self>,
        params: rpc::NarrowParams,
        mut results: rpc::NarrowResults,
    ) -> Result<()> {
        let (name, limits) =
            (read_text(params.get()?.get_name())?, codec::read_limits(params.get()?.get_limits()?)?);
        let secret = identity::secret().map_err(|cause| failed(Error::Failed(cause.to_string())))?;
        let granted = self.stored(move |agent, scope| agent.grant(scope, &name, limits, secret)).await?;
        results.get().set_token(granted.token);
        Ok(())
    }

    async fn revoke(self: Rc<Self>, params: rpc::RevokeParams, _: rpc::RevokeResults) -> Result<()> {
        let name = read_text(params.get()?.get_name())?;
        self.stored(move |agent, scope| agent.revoke(scope, &name).map(drop)).await
    }

    async fn read(self: Rc<Self>, params: rpc::ReadParams, mut results: rpc::ReadResults) -> Result<()> {
        let name = read_text(params.get()?.get_node())?;
        let nodes = if params.get()?.get_shallow() {
            vec![
                self.call(move |agent, scope| {
                    Ok(scope.show(agent.graph(), scope.locate(agent.graph(), &name)?))
                })
                .await?,
            ]
        } else {
            let (scope, snapshot) = self.call(|agent, scope| Ok((scope.clone(), agent.snapshot()))).await?;
            let graph = &snapshot.graph;
            let nodes = match name.as_str() {
                "" => scope.nodes(graph),
                name => graph.subtree(scope.locate(graph, name).map_err(failed)?).collect(),
            };
            nodes.into_iter().map(|node| scope.show(graph, node)).collect()
        };
        codec::write_nodes(results.get().init_nodes(nodes.len() as u32), &nodes);
        Ok(())
    }

    async fn find(self: Rc<Self>, params: rpc::FindParams, mut results: rpc::FindResults) -> Result<()> {
        let text = read_text(params.get()?.get_pattern())?;
        if text.len() > MAX_PATTERN_BYTES {
            return Err(failed(Error::Invalid(format!("a pattern has at most {MAX_PATTERN_BYTES} bytes"))));
        }
        let asked = self.call(|agent, scope| {
            Ok((scope.clone(), agent.snapshot(), agent.engine().program().clone(), agent.now()))
        });
        let (scope, snapshot, program, now) = asked.await?;
        let search = self.host.search(move || {
            let (graph, source) =
                (&snapshot.graph, Source::decode("pattern", text.as_bytes()).map_err(Error::invalid)?);
            let pattern =
                Pattern::within(&Submission { source, bounds: scope.bounds.clone() }, &program, graph)?;
            let (mut nodes, mut numbers, mut matches) = (Vec::new(), HashMap::new(), Vec::<Vec<u32>>::new());
            let mut number = |node: &_| {
                *numbers.entry(*node).or_insert_with(|| {
                    nodes.push(scope.show(graph, *node));
                    nodes.len() as u32 - 1
                })
            };
            let searched = pattern.search(graph, now, |found| {
                matches.push(found.iter().map(&mut number).collect());
                if matches.len() > MOST_MATCHES { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
            });
            searched.map_err(Error::invalid)?;
            match matches.len() > MOST_MATCHES {
                true => {
                    Err(Error::Invalid(format!("there are over {MOST_MATCHES} matches; narrow the pattern")))
                }
                false => Ok((nodes, matches)),
            }
        });
        let (nodes, matches) = search.await?;
        codec::write_nodes(results.get().init_nodes(nodes.len() as u32), &nodes);
        let mut list = results.get().init_matches(matches.len() as u32);
        for (at, found) in (0..).zip(&matches) {
            let mut numbers = list.reborrow().init(at, found.len() as u32);
            (0..).zip(found).for_each(|(at, number)| numbers.set(at, *number));
        }
        Ok(())
    }

    async fn query(self: Rc<Self>, params: rpc::QueryParams, mut results: rpc::QueryResults) -> Result<()> {
        let mut query = codec::read_query(params.get()?.get_query()?)?;
        let (scope, snapshot) = self.call(|agent, scope| Ok((scope.clone(), agent.snapshot()))).await?;
        let search = self.host.search(move || {
            let graph = &snapshot.graph;
            if let geometry::Position::Frame { frame, .. } = &mut query.at {
                scope.name_frame(graph, frame)?;
            }
            let hits = snapshot.shapes.get_or_init(|| geometry::Index::new(graph)).find(graph, &query);
            let hits =
                hits.map_err(Error::invalid)?.into_iter().filter(|(node, _)| scope.bounds.sees(graph, *node));
            Ok(hits.map(|(node, distance)| (scope.show(graph, node), distance)).collect::<Vec<_>>())
        });
        let hits = search.await?;
        let mut list = results.get().init_hits(hits.len() as u32);
        for (at, (node, distance)) in (0..).zip(&hits) {
            list.reborrow().get(at).set_distance(*distance);
            codec::write_node(list.reborrow().get(at).init_node(), node);
        }
        Ok(())
    }

    async fn edit(self: Rc<Self>, params: rpc::EditParams, _: rpc::EditResults) -> Result<()> {
        let edits = params.get()?.get_edits()?.iter().map(codec::read_edit).collect::<Result<_>>()?;
        let Some(shared) = self.stored(|agent, scope| agent.edit(scope, edits)).await? else { return Ok(()) };
        let (shared, deadline) = (std::sync::Arc::new(shared), Instant::now() + SHARING);
        while Instant::now() < deadline {
            let shared = shared.clone();
            if let Some(federation) =
                self.call(move |agent, _| Ok(agent.settled(&shared).map(|_| agent.federation()))).await?
            {
                return federation.stored().await.map_err(unstored);
            }
            sleep(Duration::from_millis(5)).await;
        }
        Err(failed(Error::Failed("the outer name did not take it, or another member set it at once".into())))
    }

    async fn sight(self: Rc<Self>, params: rpc::SightParams, mut results: rpc::SightResults) -> Result<()> {
        let params = params.get()?;
        let (person, place) = (read_text(params.get_person())?, read_text(params.get_place())?);
        let present = params.get_present();
        let sighting = self.stored(move |agent, scope| match (scope.is_operator(), present) {
            (false, _) => {
                Err(Error::denied("say where people are: only the operator and sources of location do"))
            }
            (true, true) => agent.enter(&person, &place).map_err(Error::invalid),
            (true, false) => Ok(agent.leave(&person)),
        });
        let (movement, mut results) = (sighting.await?, results.get());
        results.set_person(&movement.person);
        results.set_known(movement.known);
        results.set_authorized(movement.authorized);
        results.set_suggestion(movement.suggestion.unwrap_or_default());
        Ok(())
    }

    async fn subscribe(self: Rc<Self>, params: rpc::SubscribeParams, _: rpc::SubscribeResults) -> Result<()> {
        subscription::run(&self.host, &self.holder, params.get()?.get_subscriber()?).await
    }

    async fn add_rules(
        self: Rc<Self>,
        params: rpc::AddRulesParams,
        mut results: rpc::AddRulesResults,
    ) -> Result<()> {
        let (name, text) = (read_text(params.get()?.get_name())?, read_text(params.get()?.get_text())?);
        let rules = self.stored(move |agent, scope| agent.add_rules(scope, &name, &text)).await?;
        codec::write_texts(results.get().init_rules(rules.len() as u32), &rules);
        Ok(())
    }

    async fn remove_rules(
        self: Rc<Self>,
        params: rpc::RemoveRulesParams,
        _: rpc::RemoveRulesResults,
    ) -> Result<()> {
        let name = read_text(params.get()?.get_name())?;
        self.stored(move |agent, scope| agent.remove_rules(scope, &name)).await
    }

    async fn why(self: Rc<Self>, params: rpc::WhyParams, mut results: rpc::WhyResults) -> Result<()> {
        let rule = read_text(params.get()?.get_rule())?;
        let why = self.call(move |agent, scope| agent.change(|core| core.explain_to(scope, &rule))).await?;
        results.get().set_holds(why.holds);
        codec::write_texts(results.get().init_reasons(why.reasons.len() as u32), &why.reasons);
        Ok(())
    }

    async fn report(self: Rc<Self>, params: rpc::ReportParams, _: rpc::ReportResults) -> Result<()> {
        let params = params.get()?;
        let (effect, failure) = (read_text(params.get_effect())?, read_text(params.get_failure())?);
        self.call(move |agent, scope| agent.change(|core| core.report_call(scope, &effect, &failure))).await
    }
}
