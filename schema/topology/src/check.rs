//! Checks the topology against its rules, which declare controls and use its names.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use bifrost_bigraph::{ControlId, Controls, Error, Graph, NodeSpec};
use bifrost_rules::{Context, Program};
use bifrost_source::{Diagnostic, Diagnostics, Source};

use crate::engine::context;
use crate::load::Topology;
use crate::reader::{Item, Reader};
use crate::{Allow, Person, Show, Vocabulary, view};

/// Where the file uses names that only the rules can vouch for. Lists of numbers are agents' nodes.
#[derive(Default)]
pub(crate) struct Mentions<'a> {
    pub controls: Vec<(usize, &'a str, Item<'a>)>,
    pub shows: Vec<(Vec<usize>, Show, Item<'a>)>,
    pub allows: Vec<(Vec<usize>, Allow, Item<'a>)>,
    pub holds: Vec<(usize, Item<'a>)>,
    /// Tables that can be read only once every place and peering has been.
    pub home_assistants: Vec<(usize, Item<'a>)>,
    /// What each service `sees`.
    pub sees: Vec<(&'a str, Item<'a>)>,
    /// For a node's id, where its properties are set.
    pub nodes: HashMap<String, Item<'a>>,
    /// Where each place and device is declared, unless it is implied or from a map.
    pub declared: HashMap<usize, Item<'a>>,
}

impl Topology {
    pub(crate) fn check(&self, mentions: &Mentions, reader: &Reader) {
        // Most agents share their rules, which are then compiled once.
        let mut compiled: Vec<(Vec<Source>, Controls, Option<Program>)> = Vec::new();
        let mut chosen = BTreeMap::new();
        let people = self.people.iter().map(|(name, record)| NodeSpec {
            props: record.person.props.clone(),
            ..NodeSpec::new(Person::id(name), "Person", None).named(name)
        });
        let site: Arc<[NodeSpec]> =
            self.tree.nodes.iter().map(|node| node.spec.clone()).chain(people).collect();
        for post in [None].into_iter().chain(self.posts.keys().copied().map(Some)) {
            let files = self.rules_at(post);
            let at = compiled.iter().position(|(known, ..)| *known == files).unwrap_or_else(|| {
                let (controls, program) = self.check_rules(&files, &site, mentions, reader);
                compiled.push((files, controls, program));
                compiled.len() - 1
            });
            chosen.insert(post, at);
        }
        let controls_at = |post: Option<usize>| &compiled[chosen[&post]].1;

        let sources = self.all_sources();
        for post in self.posts.keys() {
            let (_, controls, program) = &compiled[chosen[&Some(*post)]];
            match (Graph::from_file(&self.subgraph(*post).0, controls.clone()), program) {
                (Ok(graph), Some(program)) => {
                    self.check_visitors_are_seen(program, &graph, &sources, mentions, reader)
                }
                (Ok(_), None) => {}
                (Err(errors), _) => errors.0.iter().for_each(|error| report(error, mentions, reader)),
            }
        }
        // With a fault in the rules, nobody can say what they read.
        if let Some(programs) = compiled.iter().map(|(.., it)| it.as_ref()).collect::<Option<Vec<_>>>() {
            self.check_records(&programs, mentions, reader);
        }
        for (node, name, item) in &mentions.controls {
            self.control(name, item, controls_at(self.owner(*node)));
        }
        for (posts, show, item) in &mentions.shows {
            posts.iter().for_each(|post| self.check_show(show, item, controls_at(Some(*post))));
        }
        for (name, item) in &mentions.sees {
            let Some(show) = Show::read(item) else { continue };
            let users =
                compiled.iter().filter(|(files, ..)| files.iter().any(|file| file.text.contains(name)));
            users.for_each(|(_, controls, _)| self.check_show(&show, item, controls));
        }
        for (posts, allow, item) in &mentions.allows {
            self.check_allow(allow, item, controls_at(posts.first().copied()));
        }
        for (post, item) in &mentions.holds {
            self.check_hold(*post, item);
        }
        if self.posts.is_empty() {
            let fault = Diagnostic::in_file(&reader.source.name, "no place has an agent");
            reader.report(fault.help("add `agent = {}` to a table like [places.home]").warning());
        }
    }

    /// Templates need the rules' controls, and rules may use the templates' properties. So for now
    /// any word of a template passes as a property.
    pub(crate) fn controls_for_templates(&self, templates: &[Source]) -> Controls {
        let (files, mut vocabulary) = (self.rules_at(None), self.vocabulary(|_| true));
        vocabulary.properties.extend(words(templates).map(str::to_owned));
        let program = self.compile(&files, &vocabulary, Context::default());
        program.map_or_else(|_| probable_controls(&files), |program| program.controls().clone())
    }

    fn compile(
        &self,
        files: &[Source],
        vocabulary: &Vocabulary,
        rest: Context,
    ) -> Result<Program, Diagnostics> {
        let context = context(vocabulary, &self.services, &self.effects, &self.timezone)?;
        Program::compile(files, &Context { shown: rest.shown, site: rest.site, ..context })
    }

    /// `site` has the tree's nodes, and then the people.
    fn check_rules(
        &self,
        files: &[Source],
        site: &Arc<[NodeSpec]>,
        mentions: &Mentions,
        reader: &Reader,
    ) -> (Controls, Option<Program>) {
        let across = self.peerings.iter().map(|peering| (peering.name.as_str(), &peering.shows));
        let shown = view::shown(across.chain(self.posts.values().map(|post| (view::CHILDREN, &post.shows))));
        let whole_site = Context { shown, site: Some(site.clone()), ..Context::default() };
        let program = self.compile(files, &self.vocabulary(|_| true), whole_site);
        reader.report_all(program.as_ref().map_or_else(|faults| faults, Program::warnings).clone());
        let controls = program.as_ref().map_or_else(|_| probable_controls(files), |it| it.controls().clone());
        let people = site[self.tree.nodes.len()..].iter().cloned();
        let mut graph = Graph::new(controls.clone());
        for spec in people.chain(self.peerings.iter().map(|peering| view::net(&peering.name, &peering.props)))
        {
            if let Err(error) = graph.add_spec(&spec) {
                report(&error, mentions, reader);
            }
        }
        (controls, program.ok())
    }

    fn control(&self, name: &str, item: &Item, controls: &Controls) -> Option<ControlId> {
        let control = controls.control(name).filter(|control| controls.is_declared(*control));
        if control.is_none() && !self.mapped_controls.contains(name) {
            item.unknown("control", name, controls.iter().map(|control| controls.name(control)));
        }
        control
    }

    fn check_hold(&self, post: usize, item: &Item) {
        let (files, vocabulary) = (self.rules_at(Some(post)), self.vocabulary(|_| true));
        let program = self.compile(&files, &vocabulary, Context::default());
        let (Ok(program), Some(name)) = (program, item.text()) else { return };
        let holds = program.rules().filter(|(_, kind)| *kind == bifrost_rules::RuleKind::Hold);
        let holds: Vec<&str> = holds.map(|(name, _)| name).collect();
        if !holds.contains(&name) {
            item.unknown("`hold` rule", name, holds);
        }
    }

    fn check_show(&self, show: &Show, item: &Item, controls: &Controls) {
        let (Some(control), Show::Nodes { props, .. }) = (self.control(show.control(), item, controls), show)
        else {
            return;
        };
        let related = controls.iter().filter(|other| controls.is_a(*other, control));
        let declared = related
            .flat_map(|other| controls.properties(other))
            .map(|property| controls.key_name(property.key));
        let known: Vec<&str> = declared.chain(self.properties.iter().map(String::as_str)).collect();
        for prop in props.iter().filter(|prop| !known.contains(&prop.as_str())) {
            item.unknown(&format!("{} property", show.control()), prop, known.iter().copied());
        }
    }

    fn check_allow(&self, allow: &Allow, item: &Item, controls: &Controls) {
        let Some(control) = self.control(&allow.control, item, controls) else { return };
        let is_such = |id: &str| {
            let own =
                self.tree.find(id).and_then(|node| controls.control(&self.tree.nodes[node].spec.control));
            own.is_none_or(|own| controls.is_a(own, control))
        };
        let devices = self.posts.values().flat_map(|post| &post.devices).filter(|device| is_such(&device.id));
        let offered: Vec<&str> =
            devices.flat_map(|device| device.services.keys()).map(String::as_str).collect();
        let mut started = self.services.values().flat_map(|service| &service.ports);
        if offered.contains(&allow.service.as_str()) || started.any(|port| port.name == allow.service) {
            return;
        }
        let cause = format!("no {} of this site has a service `{}`", allow.control, allow.service);
        let fault = item.reader.error(&item.at(), cause);
        // With none to compare, the device may be another site's, or yet to come.
        item.reader.report(match offered.is_empty() {
            true => fault
                .help(format!(r#"declare it like `services = {{ {} = "tcp/8009" }}`"#, allow.service))
                .warning(),
            false => fault.suggest(&allow.service, offered),
        });
    }
}

/// The controls of rule files that do not compile, so that their faults cause no others in the topology.
fn probable_controls(files: &[Source]) -> Controls {
    let mut controls = Controls::builtin();
    let words: Vec<&str> = words(files).collect();
    for pair in words.windows(2).filter(|pair| pair[0] == "control") {
        // A built-in one is refused, and stays as it is.
        let _ = controls
            .declare(&bifrost_bigraph::ControlSpec { name: pair[1].to_owned(), ..Default::default() });
    }
    controls
}

fn words(files: &[Source]) -> impl Iterator<Item = &str> {
    let words = files.iter().flat_map(|file| file.text.split(|c: char| !c.is_alphanumeric() && c != '_'));
    words.filter(|word| (1..=63).contains(&word.len()))
}

fn report(error: &Error, mentions: &Mentions, reader: &Reader) {
    let at = match error {
        Error::WrongType { owner, key, .. } | Error::BadValue { owner, key, .. } => {
            mentions.nodes.get(owner).map(|item| {
                let value = item.value.get_ref().as_table().and_then(|table| table.get(key.as_str()));
                (item.reader, value.map_or_else(|| item.key_at.clone(), |value| value.span()))
            })
        }
        _ => None,
    };
    let fault = match at {
        Some((reader, at)) => reader.error(&at, error.to_string()),
        None => Diagnostic::in_file(&reader.source.name, error.to_string()),
    };
    reader.report(fault.help("change the value, or the control's declaration"));
}
