//! Fetches a bounded area from Overpass, by its box or by a name that Nominatim knows.
//!
//! The public servers ask for a named client, one request at a time, cached results, and patience when busy.

use std::{thread, time::Duration};

use anyhow::{Context, anyhow, bail};
use bifrost_bigraph::geometry::{metres_per_degree, on_earth};
use bifrost_host::http::{self, Bytes, Client, Request, header};
use bifrost_ingest::Import;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value as Json;

use super::import::Progress;

const MAX_SQUARE_KM: f64 = 25.0;
const MAX_ANSWER_BYTES: usize = 256 << 20;
const ATTEMPTS: u32 = 3;
/// Seconds that Overpass may work on the query.
const TIMEOUT: u64 = 180;
/// Seconds to wait for a busy server that does not say how long, and the longest that it may ask for.
const PAUSE: u64 = 30;
const LONGEST_PAUSE: u64 = 120;

/// West, south, east and north.
type Bounds = [f64; 4];

#[derive(clap::Args)]
#[command(next_help_heading = "Fetching")]
pub struct Fetch {
    /// Fetch this box, of at most 25 km².
    #[arg(long, value_name = "WEST,SOUTH,EAST,NORTH", value_parser = bounds, allow_hyphen_values = true)]
    bbox: Option<Bounds>,
    /// Fetch the box around the place of this name.
    #[arg(long, value_name = "NAME", conflicts_with = "bbox")]
    place: Option<String>,
    /// The Overpass server.
    #[arg(
        long,
        value_name = "URL",
        env = "BIFROST_OVERPASS",
        default_value = "https://overpass-api.de/api/interpreter"
    )]
    overpass: String,
    /// The Nominatim server.
    #[arg(
        long,
        value_name = "URL",
        env = "BIFROST_NOMINATIM",
        default_value = "https://nominatim.openstreetmap.org"
    )]
    nominatim: String,
}

impl Fetch {
    /// Does nothing unless a box or a place was given.
    pub fn run(&self, import: &mut Import, progress: &Progress) -> anyhow::Result<()> {
        let bounds = match (&self.place, self.bbox) {
            (None, None) => return Ok(()),
            (None, Some(bounds)) => bounds,
            (Some(place), _) => {
                let known = import.searches().get(place).copied();
                let bounds = known.map_or_else(|| self.search(place, progress), Ok)?;
                import.searches().insert(place.clone(), bounds);
                check(bounds)
                    .map_err(|cause| anyhow!("{place:?}: {cause}; name a smaller place, or use --bbox"))?
            }
        };
        progress.step(format!("Fetching from {} (data © OpenStreetMap contributors, ODbL)", self.overpass));
        let request = Request::post(&self.overpass)
            .header(header::CONTENT_TYPE, "application/x-www-form-urlencoded")
            .body(format!("data={}", escape(&query(bounds))).into());
        let answer = ask(&self.overpass, progress, request.context("--overpass is no URL")?)?;
        let [west, south, east, north] = bounds;
        Ok(import.osm(&format!("Overpass's answer for {west},{south},{east},{north}"), &answer)?)
    }

    fn search(&self, place: &str, progress: &Progress) -> anyhow::Result<Bounds> {
        let url = format!("{}/search", self.nominatim.trim_end_matches('/').trim_end_matches("/search"));
        progress.step(format!("Looking up {place:?} at {url}"));
        let request =
            Request::get(format!("{url}?q={}&format=jsonv2&limit=1", escape(place))).body("".into());
        let answer = ask(&url, progress, request.context("--nominatim is no URL")?)?;
        let found: Vec<Json> = serde_json::from_slice(&answer)
            .with_context(|| format!("{url} did not answer as Nominatim does"))?;
        let found = found
            .first()
            .with_context(|| format!("{url} knows no {place:?}: add the town, or use --bbox"))?;
        progress.step(format!("Found {}", found["display_name"]));
        let edge = |at: usize| found["boundingbox"][at].as_str()?.parse::<f64>().ok();
        // A place that is a point has a box of a few metres, which may miss its building's walls.
        let margin = 0.0003;
        match [0, 1, 2, 3].map(edge) {
            [Some(south), Some(north), Some(west), Some(east)] => {
                Ok([west - margin, south - margin, east + margin, north + margin]
                    .map(|edge| (edge * 1e7).round() / 1e7))
            }
            _ => bail!("{url} gave no box for {place:?}: use --bbox"),
        }
    }
}

fn bounds(text: &str) -> Result<Bounds, String> {
    check(super::numbers(text).ok_or("give four numbers of degrees: WEST,SOUTH,EAST,NORTH")?)
}

fn check(bounds @ [west, south, east, north]: Bounds) -> Result<Bounds, String> {
    if !(on_earth((west, south).into()) && on_earth((east, north).into()) && west < east && south < north) {
        return Err("the box must run from west to east and from south to north, in degrees".into());
    }
    // The box is widest where it is nearest the equator.
    let scale = metres_per_degree(0.0_f64.clamp(south, north));
    let area = (east - west) * scale.x * (north - south) * scale.y / 1e6;
    if area > MAX_SQUARE_KM {
        return Err(format!("its box is {area:.0} km², and at most {MAX_SQUARE_KM} km² are fetched"));
    }
    Ok(bounds)
}

/// Asks only for what an import uses. The outlines of states and countries would dwarf the rest.
fn query([west, south, east, north]: Bounds) -> String {
    let inside = format!("({south},{west},{north},{east})");
    let (lat, lon) = (south.midpoint(north), west.midpoint(east));
    format!(
        "[out:json][timeout:{TIMEOUT}][maxsize:{MAX_ANSWER_BYTES}];is_in({lat},{lon})->.around;(\
         wr[building]{inside};nwr[indoor]{inside};nw[door]{inside};nw[entrance]{inside};\
         wr[amenity~\"^(university|college|school|hospital|research_institute)$\"]{inside};\
         wr[landuse=education]{inside};\
         rel(pivot.around)[boundary=administrative][admin_level~\"^([6-9]|1[01])$\"];\
         );out body;>;out skel qt;"
    )
}

fn escape(text: &str) -> String {
    const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_');
    utf8_percent_encode(text, RESERVED).to_string()
}

fn ask(url: &str, progress: &Progress, mut request: Request<Bytes>) -> anyhow::Result<Bytes> {
    let name = concat!("bifrost/", env!("CARGO_PKG_VERSION"), " (map import for spatial networking)");
    request.headers_mut().insert(header::USER_AGENT, name.parse()?);
    let (timeout, max_body) = (Duration::from_secs(TIMEOUT + 60), MAX_ANSWER_BYTES);
    let client = Client { timeout, max_body, public: true, redirects: 10, ..Client::default() };
    for attempt in 1.. {
        let response =
            client.send_blocking(request.clone()).with_context(|| format!("cannot reach {url}"))?;
        let pause = http::retry_after(&response).map_or(PAUSE, |asked| asked.as_secs()).max(1);
        match response.status().as_u16() {
            200 => return Ok(response.into_body()),
            429 | 503 | 504 if attempt < ATTEMPTS && pause <= LONGEST_PAUSE => {
                progress.step(format!("{url} is busy: waiting {pause} s"));
                thread::sleep(Duration::from_secs(pause));
            }
            429 | 503 | 504 => break,
            _ => bail!("{url} answered {}: check the address", response.status()),
        }
    }
    bail!("{url} is busy: try later, or name another server")
}
