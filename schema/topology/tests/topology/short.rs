//! What keeps a topology short: `include`, `layouts` and `people_from`.

use bifrost_bigraph::Value;
use bifrost_topology::{Slice, Topology};

use crate::{MEETING, PARIS, good, load};

const HEAD: &str = "format = 1\ndomain = \"a.internal\"\ntimezone = \"Europe/Paris\"\n";
const HUDDLE: &str = r#"[layouts.huddle]
control = "MeetingRoom"
agent = { lan = "eth1", internet = true }
props = { seats = 4 }
devices.display = { control = "Display", services = { cast = "tcp/8009" } }
"#;

fn slices(topology: &Topology) -> Vec<Slice> {
    topology.agents().iter().map(|place| topology.slice(place).unwrap()).collect()
}

#[track_caller]
fn refused(topology: &str, files: &[(&str, &str)], at: &str, cause: &str) {
    let faults = load(topology, files).err().unwrap_or_else(|| panic!("{files:?} passed"));
    let is_it = |fault: &bifrost_source::Diagnostic| {
        format!("{}:{}", fault.file, fault.line.unwrap_or(0)).ends_with(at)
            && fault.to_string().contains(cause)
    };
    assert!(faults.0.iter().any(is_it), "{faults}");
}

fn with_staff() -> String {
    format!("{HEAD}people_from = \"staff.csv\"\n[places.hq]\nagent = {{}}\n[places.depot]\nagent = {{}}\n")
}

#[test]
fn a_topology_gives_the_same_slices_however_it_is_split_into_files() {
    let (head, rest) = MEETING.split_at(MEETING.find("[people]").unwrap());
    let (london, paris) = rest.split_at(rest.find("[places.paris]").unwrap());
    let files =
        [("parts/z.toml", london), ("parts/a.toml", paris), ("parts/.#a.toml", "!"), ("parts/a.toml~", "!")];
    let split = good(&format!("include = [\"parts/*.toml\", \"parts/a.toml\", \"*.toml\"]\n{head}"), &files);
    assert_eq!(slices(&split), slices(&good(MEETING, &[])));
}

#[test]
fn an_included_file_names_files_beside_itself_and_its_faults_keep_their_file_and_line() {
    let topology = format!("include = \"parts/*.toml\"\n{MEETING}");
    let files = [("parts/a.toml", "rules = \"a.rules\""), ("parts/a.rules", "const more = 1;")];
    assert_eq!(good(&topology, &files).slice(PARIS).unwrap().rules.len(), 2);
    for (text, cause) in [
        ("\n[places.paris]", "topology.toml:"),
        ("\n[places.Paris]", "same spatial name"),
        ("[places.rome]\ncontrl = 1", "`control`?"),
        ("[places.rome]\ncontrol = Room", "quotes"),
        ("[people]\nkay = { authorized = 1 }", "bool"),
        ("\ndomain = \"b.internal\"", "move it to the topology"),
        ("\ninclude = \"b.toml\"", "move it to the topology"),
        ("\nformat = 2", "upgrade"),
    ] {
        let at = if cause == "same spatial name" { "" } else { "parts/a.toml:2" };
        refused(&topology, &[("parts/a.toml", text)], at, cause);
    }
    refused(&topology, &[], "topology.toml:1", "no file matches");
}

#[test]
fn a_place_is_like_its_layout_except_where_it_says_otherwise() {
    let short = r#"[places]
a = { like = "huddle" }
b = { like = "huddle", agent.lan = "eth2", devices.display.mac = "02:00:00:00:00:01", devices.mic.control = "Mic" }
"#;
    let long = HUDDLE.replace("layouts.huddle", "places.a")
        + &HUDDLE
            .replace("layouts.huddle", "places.b")
            .replace("eth1", "eth2")
            .replace("services", "mac = \"02:00:00:00:00:01\", services")
        + "devices.mic.control = \"Mic\"";
    assert_eq!(
        slices(&good(&format!("{HEAD}{HUDDLE}{short}"), &[])),
        slices(&good(&format!("{HEAD}{long}"), &[]))
    );

    let topology = format!("include = \"layouts.toml\"\n{HEAD}{short}");
    refused(
        &topology,
        &[("layouts.toml", &HUDDLE.replace("internet", "internt"))],
        "layouts.toml:3",
        "`internet`?",
    );
    refused(
        &topology,
        &[("layouts.toml", &HUDDLE.replace("huddle", "hudle"))],
        "topology.toml:6",
        "`hudle`?",
    );
    refused(
        &topology,
        &[("layouts.toml", &format!("{HUDDLE}like = \"huddle\""))],
        "layouts.toml:6",
        "another",
    );
}

#[test]
fn people_read_alike_from_toml_and_from_each_way_of_saving_a_spreadsheet() {
    let people = r#"[people]
"Zoë, Jr" = { authorized = true, badge = "007", desk_floor = 2, until = 2027-03-01T00:00:00+01:00, places = ["hq", "depot"] }
kay = { authorized = false, badge = "12", until = 2027-07-13T17:30:00+02:00, devices = ["f2:18:98:0a:0b:0c"] }
"#;
    let expected = slices(&good(&(with_staff().replace("people_from", "#") + people), &[]));
    for csv in [
        "name,authorized,badge,desk_floor,until,places,devices\n\"Zoë, Jr\",true,007,2,2027-03-01,hq;depot,\nkay,false,12,,2027-07-13T15:30:00Z,,F2-18-98-0A-0B-0C",
        "\u{feff}sep=;\r\nStaff, March;;\r\n;;\r\nName;AUTHORIZED;Badge;Desk Floor;Until;Places;Devices;\r\nZoë, Jr;WAHR;007;2;01.03.2027;hq, depot;;\r\n;;;;\r\n\r\nkay ;FALSCH;12;;13.07.2027 17:30;;f2:18:98:0a:0b:0c;\r\n",
        "until\tname\tauthorized\tbadge\tdesk_floor\tplaces\tdevices\n3/1/2027\tZoë, Jr\tYes\t007\t2\thq|depot\n7/13/2027 5:30 PM\tkay\t0\t12\t\t\tf2:18:98:0a:0b:0c",
        "name;authorized;badge;desk_floor;until;places;devices\nZoë, Jr;1;007;2,0;1 March 2027;hq,depot\nkay;no;12;;13/07/2027 17:30:00;;f2:18:98:0a:0b:0c",
    ] {
        assert_eq!(slices(&good(&with_staff(), &[("staff.csv", csv)])), expected, "{csv}");
    }
}

#[test]
fn a_cell_that_could_be_misread_is_refused_on_its_line() {
    for (csv, cause) in [
        ("name,until\nada,2027-01-01\nkay,03/04/2027", "its day or its month first"),
        ("name,until\nada,13/04/2027\nkay,04/13/2027", "no day of the calendar"),
        ("name,until\nada,2027-01-01\nkay,1/3/27", "four digits"),
        ("name,until\n\nkay,46447", "not a date"),
        ("name,review\nada,2027-01-01\nkay,soon", "not a date"),
        ("name,authorized\nada,true\nkay,maybe", "neither true nor false"),
        ("name,badge\nada,12\nkay,1.23457E+11", "replaced a value"),
        ("name,badge\nada,12\nkay,#REF!", "replaced a value"),
        ("name,authorized\nada,true\n,true", "no name"),
        ("name,role\nada,a\nkay,b,c", "a column with no name"),
        ("name,role\nada,a\nkay,\"b\neve,c\n", "never closed"),
        ("name,role\nada,a\nAda,b", "cannot be told from"),
        ("name,places\nada,hq\nkay,dpot", "`depot`?"),
        ("Staff\n\nname,Role,role", "two columns"),
    ] {
        refused(&with_staff(), &[("staff.csv", csv)], "staff.csv:3", cause);
    }
    refused(&with_staff(), &[("staff.csv", "who,role\nada,a")], "staff.csv:1", "no row names");
    refused(
        &(with_staff() + "[people.ada]"),
        &[("staff.csv", "name\nada")],
        "staff.csv:2",
        "cannot be told from",
    );
}

#[test]
fn a_companys_staff_loads() {
    let rows = (0..20_000).map(|n| format!("person-{n},true,{n},{}\n", ["hq", "depot"][n % 2]));
    let csv = String::from_iter(["name,authorized,number,places\n".to_owned()].into_iter().chain(rows));
    let people = good(&with_staff(), &[("staff.csv", &csv)]).slice("hq").unwrap().people;
    assert_eq!((people.len(), &people["person-19998"].props["number"]), (10_000, &Value::Int(19_998)));
}
