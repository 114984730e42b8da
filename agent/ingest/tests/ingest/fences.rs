//! Geofences from GeoJSON and WKT.

use bifrost_bigraph::GraphFile;
use bifrost_ingest::Import;
use serde_json::json;

use crate::samples::{Imported, Samples};

fn import(base: Option<&GraphFile>, name: &str, text: impl AsRef<[u8]>) -> Imported {
    Imported::by(base, |import| import.geojson(name, text.as_ref(), None).unwrap())
}

#[test]
fn fences_nest_in_each_other_and_a_circle_has_its_radius() {
    let fences = json!({"type": "FeatureCollection", "features": [
        {"type": "Feature", "properties": {"name": "Gate", "radius": 50}, "geometry": {"type": "Point", "coordinates": [0.09, 52.21]}},
        {"type": "Feature", "properties": {"name": "West Site", "secure": true}, "geometry":
            {"type": "Polygon", "coordinates": [[[0.08, 52.2], [0.1, 52.2], [0.1, 52.22], [0.08, 52.22], [0.08, 52.2]]]}},
        {"type": "Feature", "properties": {"name": "Flagpole"}, "geometry": {"type": "Point", "coordinates": [0.09, 52.21]}},
    ]});
    let site = import(None, "site.geojson", fences.to_string());
    assert_eq!(site.path("fence:site/gate"), "west-site/gate");
    assert_eq!(site.prop("fence:site/west-site", "secure"), true);
    let north = |metres: f64| site.locate(0.09, 52.21 + metres / 111_270.0, None).len();
    assert_eq!((north(49.0), north(51.0), site.remarked("not a polygon")), (2, 1, 1));
    assert!(import(Some(&site.file), "site.geojson", fences.to_string()).file == site.file);
}

#[test]
fn separate_fences_alone_are_a_map_with_one_agent_above_them() {
    let fences = "Home POLYGON((0 0,1 0,1 1,0 0))\nWork POLYGON((2 2,3 2,3 3,2 2))";
    let map = import(None, "places.wkt", fences);
    let again = import(Some(&map.file), "places.wkt", fences);
    assert!(again.file.nodes == map.file.nodes && again.report.notes.is_empty());
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("map.json"), serde_json::to_vec(&map.file).unwrap()).unwrap();
    let site =
        "format = 1\ndomain = 'a.internal'\nmaps = ['map.json']\npeople.ada = {}\nplaces.world.agent = {}
        [sources.phones]\nkind = 'owntracks'\nplaces = ['world/home', 'world/work']\npeople.ada = 'ada'
        mqtt.url = 'mqtt://localhost'";
    std::fs::write(folder.path().join("site.toml"), site).unwrap();
    bifrost_topology::Topology::load(folder.path().join("site.toml")).map_err(|it| it.to_string()).unwrap();
}

#[test]
fn a_fence_in_wkt_goes_inside_the_building_that_covers_it_and_leaves_with_its_line() {
    let Some(samples) = Samples::find() else { return };
    let map = Imported::osm(None, "map.pbf", samples.bytes("osm/dresden-apb.osm.pbf"));
    let inside = "Lobby (east); POLYGON ((13.72308 51.02511, 13.72309 51.02511,\n 13.72309 51.02512, 13.72308 51.02511))\n";
    let site =
        import(Some(&map.file), "yard.wkt", format!("{inside}SRID=4326;MULTIPOLYGON(((1 1,2 1,2 2,1 1)))\n"));
    assert!(site.path("fence:yard/lobby-east").ends_with("andreas-pfitzmann-bau/lobby-east"));
    assert_eq!(site.path("fence:yard/yard"), "world/yard");
    assert_eq!(import(Some(&site.file), "yard.wkt", inside).report.removed, 1);
}

#[test]
fn geojson_with_openstreetmaps_tags_is_a_map() {
    let Some(samples) = Samples::find() else { return };
    let bytes = samples.bytes("osm/paris-gare-de-l-est.geojson");
    assert!(
        import(None, "station.geojson", &bytes).file.nodes
            == Imported::osm(None, "station.geojson", &bytes).file.nodes
    );
}

#[test]
fn a_fence_that_cannot_be_meant_is_refused() {
    for (text, cause) in [
        ("POLYGON((0 0,1 1,1 0,0 1,0 0))", "not valid"),
        ("POLYGON((400000 5000000,400100 5000000,400100 5000100,400000 5000000))", "not longitude"),
        ("POLYGON((0 0,1 0,1", "truncated"),
        ("POINT(1 2)", "neither GeoJSON nor a polygon"),
        (&"POINT(1 2)\n".repeat(500_000), "neither GeoJSON nor a polygon"),
        ("SRID=27700;POLYGON((0 0,1 0,1 1,0 0))", "WGS84"),
        (r#"{"features": [], "crs": {"properties": {"name": "EPSG:3857"}}}"#, "ogr2ogr"),
        (r#"{"walls": []}"#, "import roomplan"),
    ] {
        let error = Import::default().geojson("fences", text.as_bytes(), None).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}
