//! Loads a topology file, with the maps and rules that it names.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use bifrost_bigraph::{Controls, Graph, GraphFile, is_label, label};
use bifrost_source::{Diagnostic, Diagnostics, Source};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::check::Mentions;
use crate::effects::{self, DeviceEffect};
use crate::reader::{Item, Reader, Table};
use crate::services::{self, Service};
use crate::tree::Tree;
use crate::{Agent, Device, Member, Outer, Person, Ports, Show, Uplink};

const FORMAT: i64 = 1;
const MAX_BYTES: u64 = 8 << 20;
const KEYS: &[&str] = &[
    "certificates",
    "domain",
    "effects",
    "format",
    "hosts",
    "maps",
    "peerings",
    "people",
    "places",
    "rules",
    "services",
    "sites",
    "sources",
    "strict",
    "templates",
    "timezone",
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
        let (document, syntax_errors) = DeTable::parse_recoverable(&reader.source.text);
        let document = Spanned::new(0..0, DeValue::Table(document.into_inner()));
        let root = Item { reader: &reader, key: "the topology", key_at: 0..0, value: &document };
        refuse_later_format(&root)?;

        let mut broken_lines = BTreeSet::new();
        for error in syntax_errors.iter().take(100) {
            let fault = reader.error(&error.span().unwrap_or_default(), error.message());
            // What follows a slip on its line is mostly an echo of it.
            if broken_lines.insert(fault.line) {
                reader.report(
                    fault.help("this is TOML: text goes in double quotes, and each key appears once"),
                );
            }
        }
        let broken = reader.finish();

        let mut topology = Self { path: path.clone(), ..Self::default() };
        topology.read(&root.table(KEYS), &reader);
        for fault in reader.finish().0.into_iter().chain(broken.0.iter().cloned()) {
            let echo = fault.file == reader.source.name
                && broken_lines.contains(&fault.line)
                && !broken.0.contains(&fault);
            if !echo {
                reader.report(fault);
            }
        }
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

        let mut mentions = Mentions::default();
        root.list("maps").iter().for_each(|file| self.read_map(file));
        root.list("rules").iter().for_each(|file| self.attach_rules(None, file));
        self.read_places(&root.entries("places"), &mut mentions);
        self.read_people(&root.entries("people"), &mut mentions);
        self.read_sources(&root.entries("sources"), &root.entries("places"));
        self.read_peerings(&root.entries("peerings"), &root.entries("sites"), &mut mentions);
        self.read_home_assistants(&mut mentions);
        self.services = services::read(root, &mut mentions);
        self.effects = effects::read(root);

        let templates = root.list("templates");
        let templates: Vec<Source> =
            templates.iter().filter_map(|file| self.read_file(file, MAX_BYTES)).collect();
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
        let Some(source) = self.read_file(file, GraphFile::MAX_BYTES) else { return };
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
        let source = self.read_file(file, MAX_BYTES);
        self.rules.extend(source.map(|source| (place, source)));
    }

    fn read_file(&self, file: &Item, max_bytes: u64) -> Option<Source> {
        let name = file.text()?;
        let path = self.path.with_file_name("").join(name);
        if !path.is_file() {
            let folder = std::fs::read_dir(path.with_file_name(".")).into_iter().flatten().flatten();
            let beside: Vec<String> =
                folder.take(1000).filter_map(|entry| entry.file_name().into_string().ok()).collect();
            let wanted = name.rsplit('/').next().unwrap_or(name);
            let remedy = match bifrost_source::nearest(wanted, beside.iter().map(String::as_str)) {
                Some(near) if near != wanted => format!("did you mean `{near}`?"),
                _ => "a relative path starts at the topology's folder".to_owned(),
            };
            return file.refuse(format!("there is no file {}", path.display()), remedy);
        }
        Source::read(path, max_bytes).map_err(|fault| file.reader.report(fault)).ok()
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
