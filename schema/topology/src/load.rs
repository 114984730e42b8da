//! Loads a topology file, with the maps and rules that it names.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use bifrost_bigraph::{Controls, Graph, GraphFile, is_label, label};
use bifrost_source::{Diagnostic, Diagnostics, Source};

use crate::check::Mentions;
use crate::effects::{self, DeviceEffect};
use crate::include::{self, MAX_BYTES};
use crate::reader::{Item, Reader, Table};
use crate::services::{self, Service};
use crate::tree::Tree;
use crate::{Agent, Device, Member, Outer, Person, Ports, Show, Uplink, layouts, spreadsheet};

const FORMAT: i64 = 1;
/// What only the topology itself may say.
const SITE_KEYS: &[&str] = &["certificates", "domain", "format", "include", "strict", "timezone"];
/// What the files that it includes may say too.
const KEYS: &[&str] = &[
    "effects",
    "hosts",
    "layouts",
    "maps",
    "peerings",
    "people",
    "people_from",
    "places",
    "rules",
    "services",
    "sites",
    "sources",
    "templates",
];

/// A site, read and checked.
#[derive(Default)]
pub struct Topology {
    pub(crate) path: PathBuf,
    pub(crate) domain: String,
    pub(crate) timezone: String,
    pub(crate) tree: Tree,
    /// The agents, by their places' nodes, which puts parents first.
    pub(crate) posts: BTreeMap<usize, Post>,
    pub(crate) people: BTreeMap<String, Record>,
    pub(crate) peerings: Vec<Outer>,
    /// Each rule file, with the place that it is attached to unless that is the whole site.
    pub(crate) rules: Vec<(Option<usize>, Source)>,
    pub(crate) services: BTreeMap<String, Service>,
    pub(crate) effects: BTreeMap<String, DeviceEffect>,
    pub(crate) sources: BTreeMap<String, crate::sources::Declared>,
    pub(crate) testnet: BTreeMap<String, Uplink>,
    /// Every property that the topology or a map sets, and every port that a map links.
    pub(crate) properties: BTreeSet<String>,
    /// Every control that a map uses.
    pub(crate) mapped_controls: BTreeSet<String>,
    /// True if warnings are errors.
    strict: bool,
    warnings: Diagnostics,
}

/// An agent at its place.
pub(crate) struct Post {
    pub member: Member,
    pub agent: Agent,
    /// What it shows to its parent.
    pub shows: Vec<Show>,
    pub devices: Vec<Declared>,
    /// Those of them that have addresses.
    pub addressed: Vec<Device>,
}

/// A device of the topology, with or without addresses.
pub(crate) struct Declared {
    pub id: String,
    pub mac: Option<String>,
    pub services: BTreeMap<String, Vec<Ports>>,
}

/// A person, with the places that may know them. None means all.
pub(crate) struct Record {
    pub person: Person,
    pub places: Option<Vec<usize>>,
}

impl Topology {
    /// Reads and checks a topology and its rules. A failure lists every fault.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, Diagnostics> {
        let path = path.as_ref();
        let path = &if path.is_dir() { path.join("topology.toml") } else { path.to_owned() };
        let missing = |fault: Diagnostic| match path.exists() {
            true => fault,
            false => fault.help("name a topology, or start a site with `bifrost init`"),
        };
        let reader = Reader::new(Source::read(path, MAX_BYTES).map_err(missing)?);
        let (document, mut slips) = include::parse(&reader);
        let root = Item::root(&reader, "the topology", &document);
        refuse_later_format(&root)?;
        let mut root = root.table(&[SITE_KEYS, KEYS].concat());
        let included = include::readers(&root.list("include"));
        let documents: Vec<_> = included.iter().map(include::parse).collect();
        for (reader, (document, more)) in included.iter().zip(&documents) {
            let table = Item::root(reader, "an included file", document).table(&[SITE_KEYS, KEYS].concat());
            for item in SITE_KEYS.iter().filter(|key| **key != "format").filter_map(|key| table.get(key)) {
                item.refuse_key(
                    format!("`{}` cannot be in an included file", item.key),
                    "move it to the topology",
                );
            }
            refuse_later_format(&Item::root(reader, "an included file", document))?;
            root.extend(table);
            slips.extend(more.iter().cloned());
        }

        let mut topology = Self { path: path.clone(), ..Self::default() };
        topology.read(&root, &reader);
        // What else is found on a line with a slip is mostly an echo of it.
        let mut found = reader.finish();
        found.0.retain(|fault| slips.iter().all(|slip| (&slip.file, slip.line) != (&fault.file, fault.line)));
        slips.into_iter().chain(found.0).for_each(|fault| reader.report(fault));
        let found = reader.finish();
        let found = if topology.strict { found.strict() } else { found };
        if found.has_errors() { Err(found) } else { Ok(Self { warnings: found, ..topology }) }
    }

    /// Fails if there is any warning, as `strict = true` in the file does.
    pub fn strictly(self) -> Result<Self, Diagnostics> {
        if self.warnings.0.is_empty() { Ok(self) } else { Err(self.warnings.strict()) }
    }

    /// What works, but probably not as meant.
    pub fn warnings(&self) -> &Diagnostics {
        &self.warnings
    }

    /// The topology's file.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The same, with one more warning.
    pub fn with_warning(mut self, fault: Diagnostic) -> Self {
        self.warnings.push(fault.warning());
        self
    }

    /// The folder that the topology's relative paths start from.
    pub fn folder(&self) -> &Path {
        self.path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
    }

    /// The site's DNS domain.
    pub fn domain(&self) -> &str {
        &self.domain
    }

    /// The paths of the places that have agents, parents first.
    pub fn agents(&self) -> Vec<&str> {
        self.posts.values().map(|post| post.member.place.as_str()).collect()
    }

    /// The id and hardware address of each device that the agent of `place` has, with or without planned addresses.
    pub fn devices(&self, place: &str) -> impl Iterator<Item = (&str, Option<&str>)> {
        let post = self.tree.resolve(place).and_then(|node| self.posts.get(&node));
        post.into_iter()
            .flat_map(|post| &post.devices)
            .map(|device| (device.id.as_str(), device.mac.as_deref()))
    }

    /// The simulated uplinks, by place.
    pub fn testnet(&self) -> &BTreeMap<String, Uplink> {
        &self.testnet
    }

    fn read<'a>(&mut self, root: &Table<'a>, reader: &'a Reader) {
        if let Some(format) =
            root.require("format", "1").filter(|format| format.integer().is_some_and(|n| n != FORMAT))
        {
            format.refuse::<()>("there is no such format", "write `format = 1`");
        }
        self.domain = read_domain(root);
        self.strict = root.get("strict").and_then(Item::flag).unwrap_or_default();
        let zone = |name: &str| jiff::tz::TimeZone::get(name).is_ok().then(|| name.to_owned());
        let timezone =
            root.get("timezone").and_then(|item| item.read("a time zone", r#""Europe/London""#, zone));
        self.timezone = timezone.unwrap_or_else(|| "UTC".to_owned());

        let sheets = include::readers(&root.list("people_from"));
        let rows: Vec<_> = sheets.iter().map(|sheet| spreadsheet::people(sheet, &self.timezone)).collect();
        let mut people = root.entries("people");
        for (sheet, rows) in sheets.iter().zip(&rows) {
            people.extend(rows.iter().flat_map(|row| Item::root(sheet, "a row", row).entries()));
        }
        let places = layouts::places(root);

        let mut mentions = Mentions::default();
        root.list("maps").iter().for_each(|file| self.read_map(file));
        root.list("rules").iter().for_each(|file| self.attach_rules(None, file));
        self.read_places(&places, &mut mentions);
        self.read_people(&people, &mut mentions);
        self.read_sources(&root.entries("sources"), &places);
        self.read_peerings(&root.entries("peerings"), &root.entries("sites"), &mut mentions);
        self.read_home_assistants(&mut mentions);
        self.services = services::read(root, &mut mentions);
        self.effects = effects::read(root);

        let templates = root.list("templates");
        let templates: Vec<Source> =
            templates.iter().filter_map(|file| include::read(file, MAX_BYTES)).collect();
        self.note_properties();
        if !templates.is_empty() {
            reader.report_all(self.apply_templates(&templates));
            self.note_properties();
        }
        self.check(&mentions, reader);
    }

    fn note_properties(&mut self) {
        let nodes = self.tree.nodes.iter().map(|node| &node.spec.props);
        let people = self.people.values().map(|record| &record.person.props);
        let all = nodes.chain(people).chain(self.peerings.iter().map(|peering| &peering.props));
        let ports = self.tree.links.iter().flat_map(|link| &link.ports).map(|(_, port)| port);
        let names: BTreeSet<&String> =
            all.flat_map(|props| props.keys()).chain(ports).chain(self.entity_properties()).collect();
        self.properties = names.into_iter().cloned().collect();
    }

    fn apply_templates(&mut self, templates: &[Source]) -> Diagnostics {
        let nodes = self.tree.nodes.iter().map(|node| node.spec.clone()).collect();
        let mut file = GraphFile { nodes, ..GraphFile::default() };
        let found = file.apply_templates(templates, &self.controls_for_templates(templates));
        self.tree.nodes.iter_mut().zip(file.nodes).for_each(|(node, spec)| node.spec = spec);
        found
    }

    fn read_map(&mut self, file: &Item) {
        let Some(source) = include::read(file, GraphFile::MAX_BYTES) else { return };
        if !source.text.trim_start().starts_with('{') {
            let remedy = "make one from a map with `bifrost import osm FILE -o GRAPH.json`";
            file.refuse::<()>(format!("{} is not a graph file", source.name), remedy);
            return;
        }
        match Graph::read(&source, Controls::builtin()) {
            Ok(map) => {
                self.mapped_controls.extend(map.nodes().map(|node| map.control_name(node).to_owned()));
                self.tree.add_map(&map);
            }
            Err(faults) => file.reader.report_all(faults),
        }
    }

    pub(crate) fn attach_rules(&mut self, place: Option<usize>, file: &Item) {
        let source = include::read(file, MAX_BYTES);
        self.rules.extend(source.map(|source| (place, source)));
    }
}

/// A later format is the one cause, however little of the rest makes sense.
fn refuse_later_format(root: &Item) -> Result<(), Diagnostic> {
    let format =
        root.entries().into_iter().find(|item| item.key == "format" && item.value.get_ref().is_integer());
    match format.and_then(|item| Some((item.integer()?, item))) {
        Some((later, item)) if later > FORMAT => {
            let cause = format!("this is format {later}, and this release reads format {FORMAT}");
            Err(root.reader.error(&item.at(), cause).help("upgrade Bifröst, or write `format = 1`"))
        }
        _ => Ok(()),
    }
}

pub(crate) fn read_domain(table: &Table) -> String {
    let ascii = |text: &str| {
        let part = |part: &str| {
            let plain = is_label(&part.to_ascii_lowercase());
            (plain || !part.is_ascii() && !part.contains(char::is_whitespace)).then(|| label(part))
        };
        Some(text.trim_end_matches('.').split('.').map(part).collect::<Option<Vec<_>>>()?.join("."))
    };
    let example = r#""acme.internal""#;
    let domain = table.require("domain", example).and_then(|item| item.read("a DNS domain", example, ascii));
    domain.unwrap_or_else(|| "invalid".to_owned())
}
