//! Asks Nominatim about fixes that the map cannot place: slowly, one at a time, and never twice for one spot.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bifrost_bigraph::geometry::metres_per_degree;
use bifrost_core::{Lookup, Sensing};
use bifrost_host::http::{Client, Request, header};
use serde_json::Value as Json;
use tokio::sync::mpsc;

use super::intake::Intake;
use crate::health::Warning;

pub const MOST_WAITING: usize = 8;
const MAX_CACHED: usize = 4096;

/// The id of an element's node, and its south, north, west and east.
type Found = Option<(String, [f64; 4])>;

pub async fn answer(mut lookups: mpsc::Receiver<Box<Lookup>>, intake: Intake) {
    let mut cache: HashMap<String, Found> = HashMap::new();
    let mut earliest = tokio::time::Instant::now();
    while let Some(lookup) = lookups.recv().await {
        let (lon, lat) = lookup.at;
        let url = format!(
            "{}/reverse?format=jsonv2&zoom=18&lat={lat:.5}&lon={lon:.5}",
            lookup.server.trim_end_matches('/')
        );
        if !cache.contains_key(&url) {
            tokio::time::sleep_until(earliest).await;
            let answer = reverse(&url).await;
            // The public server allows programs that run all day four requests a minute.
            let seconds = if lookup.server.contains("openstreetmap.org") { 15 } else { 1 };
            earliest = tokio::time::Instant::now() + Duration::from_secs(seconds);
            let warn = |error| {
                Warning::new(format!("{} does not answer: {error:#}", lookup.server), "check `nominatim`")
            };
            intake.troubles.lock().geocoder = answer.as_ref().err().map(warn);
            if cache.len() >= MAX_CACHED {
                cache.clear();
            }
            cache.extend(answer.ok().map(|found| (url.clone(), found)));
        }
        // Nominatim names the nearest thing, however far away it is.
        let scale = metres_per_degree(lat);
        let (x, y) = (lookup.accuracy / scale.x, lookup.accuracy / scale.y);
        let found = cache.get(&url).cloned().flatten().filter(|(_, [south, north, west, east])| {
            *south <= lat - y && lat + y <= *north && *west <= lon - x && lon + x <= *east
        });
        intake.tell(Sensing::LookedUp { lookup, found: found.map(|(id, _)| id) });
    }
}

async fn reverse(url: &str) -> Result<Found> {
    let name = concat!("bifrost/", env!("CARGO_PKG_VERSION"), " (location for spatial networking)");
    let request = Request::get(url).header(header::USER_AGENT, name).body("".into())?;
    let response = Client { public: true, ..Client::default() }.send(request).await?;
    ensure!(response.status().is_success(), "it answers {}", response.status());
    let json: Json = serde_json::from_slice(response.body()).context("its answer is not JSON")?;
    let edge = |at: usize| json["boundingbox"][at].as_str()?.parse().ok();
    let found = || {
        let id = format!("osm:{}/{}", json["osm_type"].as_str()?, json["osm_id"].as_i64()?);
        Some((id, [edge(0)?, edge(1)?, edge(2)?, edge(3)?]))
    };
    Ok(found())
}
