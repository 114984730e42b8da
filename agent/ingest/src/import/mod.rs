//! Imports: files go in, and a graph file comes out with the operator's edits still in it.

pub(crate) mod draft;
pub(crate) mod input;
mod merge;
mod report;

use std::{collections::BTreeMap, panic, thread};

use bifrost_bigraph::{Controls, Graph, GraphFile, NodeId, label};
use bifrost_source::{Diagnostic, Source};
use serde::{Deserialize, Serialize};

use self::{draft::Draft, input::Input, merge::Written};
pub use report::{Remark, Report};

use crate::{Placement, fences, geojson, osm, roomplan};

/// The largest input file, in bytes.
pub const MAX_FILE_BYTES: u64 = 512 << 20;

const LEDGER_FORMAT: u64 = 1;

/// An import in progress. After an error, drop it: nothing has been written.
#[derive(Default)]
pub struct Import {
    file: GraphFile,
    /// The name of the graph file that is imported into.
    base: Option<String>,
    ledger: Ledger,
    report: Report,
    map_changed: bool,
    scans_changed: bool,
}

/// What a graph file remembers of its sources, under `imports`.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Ledger {
    format: u64,
    osm: osm::Pool,
    scans: roomplan::Scans,
    searches: BTreeMap<String, [f64; 4]>,
    written: BTreeMap<String, Written>,
}

impl Import {
    /// An import into the graph file in `source`.
    pub fn onto(source: &Source) -> Result<Self, bifrost_source::Diagnostics> {
        let mut file = GraphFile::parse(source)?;
        Graph::from_file(&file, Controls::builtin()).map_err(|errors| errors.locate(source))?;
        let ledger = match file.imports.take() {
            None => Ok(Ledger::default()),
            Some(json) if json["format"] == LEDGER_FORMAT => {
                serde_json::from_value(json).map_err(|error| format!("its `imports` are damaged: {error}"))
            }
            Some(json) => Err(format!("its `imports` have format {}, not {LEDGER_FORMAT}", json["format"])),
        };
        let ledger = ledger.map_err(|cause| {
            Diagnostic::in_file(&source.name, cause)
                .help("upgrade Bifröst, or remove that key and import again")
        })?;
        Ok(Self { file, base: Some(source.name.clone()), ledger, ..Self::default() })
    }

    /// Adds OpenStreetMap data: XML, PBF, Overpass JSON, GeoJSON or osmChange.
    pub fn osm(&mut self, name: &str, bytes: &[u8]) -> Result<(), Diagnostic> {
        let extract = osm::read(name, bytes, Input::of(name, bytes)?)?;
        self.map_changed = true;
        self.ledger.osm.add(name, extract, &mut self.report)
    }

    /// Adds a RoomPlan scan.
    pub fn roomplan(&mut self, name: &str, bytes: &[u8], placement: &Placement) -> Result<(), Diagnostic> {
        let scans = match Input::of(name, bytes)? {
            Input::Json(source) => roomplan::read(name, &input::document(&source)?, &mut self.report)?,
            other => return Err(other.refuse(name, "a RoomPlan scan")),
        };
        let graph = self.graph()?;
        self.scans_changed = true;
        let added = self.ledger.scans.add(scans, placement, &graph, &mut self.report);
        added.map_err(|cause| Diagnostic::in_file(name, cause))
    }

    /// Adds geofences in GeoJSON or WKT. Features with OpenStreetMap's tags are read as a map instead.
    pub fn geojson(&mut self, name: &str, bytes: &[u8], under: Option<&str>) -> Result<(), Diagnostic> {
        let faulty = |cause: String| Diagnostic::in_file(name, cause);
        let fences = match Input::of(name, bytes)? {
            Input::Other(source) => fences::from_wkt(&source)?,
            Input::Json(source) => {
                let json = input::document(&source)?;
                let features = geojson::features(name, &json)?
                    .ok_or_else(|| input::wrong_kind(name, &json, "GeoJSON"))?;
                let has_map = features.iter().any(osm::is_place);
                let is_mapped =
                    |(_, json): &(usize, &_)| has_map && (osm::is_place(json) || osm::is_element(json));
                let (mapped, drawn): (Vec<_>, Vec<_>) = (1..).zip(features).partition(is_mapped);
                if has_map {
                    self.map_changed = true;
                    self.ledger.osm.add(name, osm::read_features(name, mapped)?, &mut self.report)?;
                }
                let fences = drawn.into_iter().filter_map(|(number, json)| {
                    let fence = fences::from_feature(number, json, &mut self.report);
                    fence.map_err(|cause| faulty(format!("feature {number}: {cause}"))).transpose()
                });
                fences.collect::<Result<_, _>>()?
            }
            other => return Err(other.refuse(name, "GeoJSON or WKT")),
        };
        let graph = self.graph()?;
        let under = under.map(|place| find_place(&graph, place)).transpose().map_err(faulty)?;
        let stem = file_name(name).rsplit_once('.').map_or(file_name(name), |(stem, _)| stem);
        let draft = fences::draft(stem, &fences, &graph, under).map_err(faulty)?;
        self.merge(&format!("fence:{}", label(stem)), draft);
        Ok(())
    }

    /// The boxes of places that were looked up by name, which the graph file caches.
    pub fn searches(&mut self) -> &mut BTreeMap<String, [f64; 4]> {
        &mut self.ledger.searches
    }

    /// The graph file, and what happened.
    pub fn finish(mut self) -> Result<(GraphFile, Report), Diagnostic> {
        let unstorable = |error: serde_json::Error| Diagnostic::in_file("the graph", error.to_string());
        // The pool is final by now, so it is stored while the places are made from it.
        let pool = std::mem::take(&mut self.ledger.osm);
        let stored_pool = thread::scope(|scope| {
            let stored = scope.spawn(|| serde_json::to_value(&pool));
            self.merge_pool(&pool);
            stored.join().unwrap_or_else(|panic| panic::resume_unwind(panic))
        });
        if self.scans_changed {
            let graph = self.graph()?;
            let draft = self.ledger.scans.draft(&graph, &mut self.report);
            self.merge("roomplan", draft);
        }
        self.gather_fences();
        // A map alone is sound as it is made, and the largest are spared the check.
        if self.base.is_some() || self.ledger.written.keys().any(|source| source != "osm") {
            self.graph()?;
        }
        let Self { mut file, mut ledger, mut report, .. } = self;
        for node in &file.nodes {
            *report.controls.entry(node.control.clone()).or_default() += 1;
        }
        ledger.format = LEDGER_FORMAT;
        let mut imports = serde_json::to_value(ledger).map_err(unstorable)?;
        imports["osm"] = stored_pool.map_err(unstorable)?;
        file.imports = Some(imports);
        Ok((file, report))
    }

    /// Puts a new graph's separate fences in the world, since a source needs one agent above all its places.
    fn gather_fences(&mut self) {
        let roots: Vec<_> = self.file.nodes.iter_mut().filter(|node| node.parent.is_none()).collect();
        if self.base.is_none() && roots.len() > 1 && roots.iter().all(|root| root.id.starts_with("fence:")) {
            let world = osm::world();
            roots.into_iter().for_each(|root| root.parent = Some(world.id.clone()));
            self.file.nodes.insert(0, world);
            self.report.added += 1;
        }
    }

    /// The graph as it stands.
    fn graph(&mut self) -> Result<Graph, Diagnostic> {
        let pool = std::mem::take(&mut self.ledger.osm);
        self.merge_pool(&pool);
        self.ledger.osm = pool;
        Graph::from_file(&self.file, Controls::builtin()).map_err(|errors| {
            let name = self.base.as_deref().unwrap_or("the graph");
            Diagnostic::in_file(name, format!("the import conflicts with what is there: {errors}"))
                .help("undo your edits to those nodes, or import without --into")
        })
    }

    fn merge_pool(&mut self, pool: &osm::Pool) {
        if std::mem::take(&mut self.map_changed) {
            let draft = pool.draft(&mut self.report);
            self.merge("osm", draft);
        }
    }

    fn merge(&mut self, source: &str, draft: Draft) {
        self.ledger.written.entry(source.into()).or_default().merge(&mut self.file, draft, &mut self.report);
    }
}

/// The place with this id or path, or the only one with this label.
pub(crate) fn find_place(graph: &Graph, place: &str) -> Result<NodeId, String> {
    let only = || <[_; 1]>::try_from(graph.named(place)).ok().map(|[node]| node);
    let found = graph.find(place).or_else(|| graph.resolve(None, place)).or_else(only);
    found.ok_or_else(|| {
        format!("the graph has no one place {place:?}: give its id or path, and the graph with --into")
    })
}

/// FNV-1a: these hashes are stored, so they must never change with a library's version.
pub(crate) fn stable_hash(bytes: impl IntoIterator<Item = u8>) -> u64 {
    bytes
        .into_iter()
        .fold(0xcbf2_9ce4_8422_2325, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3))
}

/// The last part of a path, by which a source is known wherever it is read from.
pub(crate) fn file_name(name: &str) -> &str {
    name.rsplit(['/', '\\']).next().unwrap_or(name)
}
