//! `bifrost import`: reads the files, shows progress, and replaces the graph file in one step.

use std::{
    fs::{self, File},
    io::{self, BufWriter, Read, Write},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::Context;
use bifrost_bigraph::{
    GraphFile,
    geometry::{Anchor, Levels, on_earth},
};
use bifrost_ingest::{Import, MAX_FILE_BYTES, Placement, Report};
use bifrost_source::{Diagnostic, Source};
use indicatif::ProgressBar;
use nix::sys::stat::{Mode, umask};
use serde::Serialize;

use super::fetch::Fetch;

#[derive(clap::Subcommand)]
pub enum Kind {
    /// OpenStreetMap: XML, PBF, Overpass JSON, GeoJSON and osmChange, or a fetch.
    Osm {
        /// Maps and changes, which are applied in this order.
        #[arg(value_name = "FILE", required_unless_present_any = ["bbox", "place"])]
        files: Vec<PathBuf>,
        #[command(flatten)]
        graphs: Graphs,
        #[command(flatten)]
        fetch: Fetch,
    },
    /// RoomPlan scans: Apple's CapturedRoom and CapturedStructure, and the dialect with `iot_devices`.
    Roomplan {
        /// Scans, as JSON.
        #[arg(value_name = "FILE", required = true)]
        files: Vec<PathBuf>,
        #[command(flatten)]
        graphs: Graphs,
        /// The id or path of the place that the rooms are in.
        #[arg(long, value_name = "PLACE")]
        under: Option<String>,
        /// Where the scan's origin is, and the bearing of its y axis. This finds its building too.
        #[arg(long, value_name = "LON,LAT[,HEADING]", value_parser = anchor, allow_hyphen_values = true)]
        at: Option<Anchor>,
        /// The level that the scan began on.
        #[arg(long, value_parser = level, allow_negative_numbers = true)]
        level: Option<f64>,
        /// Name the frame. Scans of one session share a frame.
        #[arg(long, value_name = "NAME")]
        frame: Option<String>,
    },
    /// Geofences in GeoJSON or WKT, and maps in GeoJSON.
    Geojson {
        /// Polygons, and points with a radius.
        #[arg(value_name = "FILE", required = true)]
        files: Vec<PathBuf>,
        #[command(flatten)]
        graphs: Graphs,
        /// The id or path of the place to put the fences in, whatever they lie in.
        #[arg(long, value_name = "PLACE")]
        under: Option<String>,
    },
}

#[derive(clap::Args)]
pub struct Graphs {
    /// Update this graph file's content, keeping its labels and your edits.
    #[arg(long, value_name = "GRAPH")]
    into: Option<PathBuf>,
    /// The graph file to write. It may be the same as --into.
    #[arg(short, long, value_name = "GRAPH")]
    output: PathBuf,
}

pub fn run(kind: Kind, json: bool) -> anyhow::Result<()> {
    let progress = Progress::new(json);
    let (Kind::Osm { graphs, files, .. }
    | Kind::Roomplan { graphs, files, .. }
    | Kind::Geojson { graphs, files, .. }) = &kind;
    if let Ok(output) = graphs.output.canonicalize()
        && files.iter().any(|file| file.canonicalize().is_ok_and(|file| file == output))
    {
        let overlap =
            Diagnostic::in_file(graphs.output.display().to_string(), "it is both an input and the output");
        return Err(overlap.help("name another file with -o").into());
    }
    let mut import = match &graphs.into {
        Some(path) => Import::onto(&Source::read(path, GraphFile::MAX_BYTES)?)?,
        None => Import::default(),
    };
    if let Kind::Osm { fetch, .. } = &kind {
        fetch.run(&mut import, &progress)?;
    }
    for (number, path) in (1..).zip(files) {
        let name = path.display().to_string();
        progress.step(format!("Reading {name} ({number} of {})", files.len()));
        let bytes = read(path).map_err(|error| {
            Diagnostic::in_file(&name, format!("cannot read it: {error}"))
                .help("check the path, or cut out a smaller area")
        })?;
        match &kind {
            Kind::Osm { .. } => import.osm(&name, &bytes)?,
            Kind::Roomplan { under, at, level, frame, .. } => {
                let placement =
                    Placement { under: under.clone(), at: *at, level: *level, frame: frame.clone() };
                import.roomplan(&name, &bytes, &placement)?;
            }
            Kind::Geojson { under, .. } => import.geojson(&name, &bytes, under.as_deref())?,
        }
    }
    progress.step("Nesting and linking the places".into());
    let (graph, report) = import.finish()?;
    replace(&graphs.output, &graph).with_context(|| format!("cannot write {}", graphs.output.display()))?;
    drop(progress);
    // The process is about to end, and freeing a city piece by piece takes a twentieth of its import.
    std::mem::forget(graph);
    let mut out = io::stdout().lock();
    if json {
        writeln!(out, "{}", serde_json::to_string(&report)?)?;
    } else {
        summarise(&mut out, &graphs.output, &report)?;
    }
    Ok(())
}

fn anchor(text: &str) -> Result<Anchor, &'static str> {
    let numbers = super::numbers(text).or_else(|| super::numbers(text).map(|[lon, lat]| [lon, lat, 0.0]));
    let anchor = numbers.map(|[lon, lat, heading]| Anchor { origin: (lon, lat).into(), heading });
    let sound = anchor.filter(|anchor| on_earth(anchor.origin) && anchor.heading.is_finite());
    sound.ok_or("give the longitude, the latitude and perhaps a heading, in degrees")
}

fn level(text: &str) -> Result<f64, &'static str> {
    Levels::parse(text).and_then(|levels| levels.single()).ok_or("give one level, as a number")
}

/// A spinner on a terminal, and a line for each step in a log.
pub struct Progress(Option<ProgressBar>);

impl Progress {
    fn new(quiet: bool) -> Self {
        Self((!quiet).then(ProgressBar::new_spinner))
    }

    pub fn step(&self, message: String) {
        match &self.0 {
            Some(spinner) if spinner.is_hidden() => eprintln!("{message}"),
            Some(spinner) => {
                spinner.set_message(message);
                spinner.enable_steady_tick(Duration::from_millis(100));
            }
            None => {}
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.0.iter().for_each(ProgressBar::finish_and_clear);
    }
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    let file = File::open(path)?;
    let too_large =
        || io::Error::other(format!("it is larger than the limit of {} MiB", MAX_FILE_BYTES >> 20));
    let size = file.metadata()?.len();
    if size > MAX_FILE_BYTES {
        return Err(too_large());
    }
    let mut bytes = Vec::with_capacity(size as usize);
    file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_BYTES { Err(too_large()) } else { Ok(bytes) }
}

/// Whatever happens, `path` holds either all of the old graph or all of the new.
fn replace(path: &Path, graph: &GraphFile) -> io::Result<()> {
    let old = fs::metadata(path).ok();
    if old.as_ref().is_some_and(|old| !old.is_file()) {
        return write(&File::create(path)?, graph);
    }
    let path = path.canonicalize().unwrap_or_else(|_| path.into());
    bifrost_host::files::replace_with(&path, |file, _| {
        // A map is no secret, so a new one has the mode of any new file. The mask is read by setting it.
        let mask = umask(Mode::from_bits_truncate(0o077));
        umask(mask);
        let usual = fs::Permissions::from_mode(0o666 & !mask.bits());
        file.set_permissions(old.map_or(usual, |old| old.permissions()))?;
        write(file, graph)?;
        if file.metadata()?.len() > GraphFile::MAX_BYTES {
            let limit = GraphFile::MAX_BYTES >> 20;
            return Err(io::Error::other(format!(
                "a graph file may be at most {limit} MiB; import a smaller area"
            )));
        }
        Ok(())
    })
}

/// One node or link to a line, so that the file can be edited, and its changes reviewed.
fn write(file: &File, graph: &GraphFile) -> io::Result<()> {
    fn lines(out: &mut impl Write, items: &[impl Serialize]) -> io::Result<()> {
        for (position, item) in items.iter().enumerate() {
            out.write_all(if position == 0 { b"\n" } else { b",\n" })?;
            serde_json::to_writer(&mut *out, item)?;
        }
        Ok(())
    }
    let mut out = BufWriter::with_capacity(1 << 16, file);
    write!(out, "{{\"format\":{},\n\"nodes\":[", graph.format)?;
    lines(&mut out, &graph.nodes)?;
    write!(out, "\n],\n\"links\":[")?;
    lines(&mut out, &graph.links)?;
    write!(out, "\n],\n\"imports\":")?;
    serde_json::to_writer(&mut out, &graph.imports)?;
    writeln!(out, "}}")?;
    out.flush()
}

fn summarise(out: &mut impl Write, path: &Path, report: &Report) -> io::Result<()> {
    let Report { added, updated, removed, .. } = report;
    writeln!(out, "Wrote {}: {added} nodes added, {updated} updated, {removed} removed", path.display())?;
    let controls: Vec<_> =
        report.controls.iter().map(|(control, count)| format!("{count} {control}")).collect();
    writeln!(out, "It holds {}", controls.join(", "))?;
    for (heading, remarks) in [("Skipped", &report.skipped), ("Notes", &report.notes)] {
        if !remarks.is_empty() {
            writeln!(out, "{heading}:")?;
        }
        for remark in remarks {
            let more = if remark.count > remark.examples.len() { ", …" } else { "" };
            let examples = format!(" ({}{more})", remark.examples.join(", ").replace(char::is_control, " "));
            let examples = if remark.examples.is_empty() { "" } else { &examples };
            writeln!(out, "{:>7}  {}{examples}", remark.count, remark.reason)?;
        }
    }
    Ok(())
}
