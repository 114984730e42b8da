use bifrost_bigraph::Value;
use bifrost_topology::Slice;

use crate::{LONDON, MEETING, PARIS, good, load};

fn ids(slice: &Slice) -> Vec<&str> {
    slice.graph.nodes.iter().map(|node| node.id.as_str()).collect()
}

fn outers(slice: &Slice) -> Vec<&str> {
    slice.outers.iter().map(|outer| outer.name.as_str()).collect()
}

#[test]
fn an_agent_owns_its_place_down_to_the_next_agent() {
    let topology = good(MEETING, &[]);
    let (building, room) = (topology.slice("london").unwrap(), topology.slice(LONDON).unwrap());
    assert_eq!(ids(&building), ["london", "london/floor-1"]);
    assert_eq!(ids(&room), [LONDON, &format!("{LONDON}/display"), &format!("{LONDON}/laptop")]);
    assert_eq!(outers(&building), ["tie:london/floor-1/room-101", "site:"]);
    assert_eq!(outers(&room), ["av", "tie:london/floor-1/room-101"]);
    assert_eq!(room.parent().unwrap().place, "london");
    assert_eq!(room.name, "room-101.floor-1.london.acme.internal");
    assert_eq!(serde_json::from_str::<Slice>(&serde_json::to_string(&room).unwrap()).unwrap(), room);
}

#[test]
fn a_room_is_told_nothing_more_when_the_site_grows() {
    let more: String = (0..50)
        .map(|n| format!("[places.\"london/floor-3/r{n}\"]\nagent = {{}}\nprops = {{ secret{n} = 1 }}\n"))
        .collect();
    let peering = "[peerings.board]\nmembers = [\"london/floor-3/r1\", \"london/floor-3/r2\"]";
    let larger = good(&format!("{MEETING}\n{more}{peering}"), &[]);
    assert_eq!(larger.slice(LONDON).unwrap(), good(MEETING, &[]).slice(LONDON).unwrap());
}

#[test]
fn addresses_stay_what_they_were_released_as() {
    let room = good(MEETING, &[]).slice(LONDON).unwrap();
    assert_eq!(room.zone.prefix.to_string(), "fdcd:3e7b:6a3e:5f92::/64");
    assert_eq!(room.zone.v4.to_string(), "10.146.1.0/24");
    assert_eq!(room.devices[0].v6.to_string(), "fdcd:3e7b:6a3e:5f92:f6fa:1004:fcf5:dd94");
}

#[test]
fn a_full_range_gives_each_device_its_own_address_and_then_says_so() {
    let room = |devices: usize| {
        let devices: String = (0..devices).map(|n| format!("devices.d{n} = {{}}\n")).collect();
        let head = "format = 1\ndomain = \"a.internal\"\n[places.room]\nagent = { lan = \"eth1\", ipv4 = \"192.168.1.8/29\" }";
        format!("{head}\ndevices.z = {{ address = \"192.168.1.12\" }}\n{devices}")
    };
    let devices = good(&room(4), &[]).slice("room").unwrap().devices;
    assert_eq!(devices[0].v4.octets()[3], 12);
    let mut last: Vec<u8> = devices.iter().map(|device| device.v4.octets()[3]).collect();
    last.sort_unstable();
    assert_eq!(last, [10, 11, 12, 13, 14]);
    assert!(load(room(5), &[]).err().unwrap().to_string().contains("no address left"));
}

#[test]
fn an_agent_with_no_lan_holds_a_campus_and_plans_no_address_that_was_not_asked_for() {
    let mut text =
        "format = 1\ndomain = \"a.internal\"\n[places.campus]\nagent = { ipv4 = \"192.168.1.0/24\" }\n\
                    devices.gate = { address = \"192.168.1.9\" }\n"
            .to_owned();
    for room in 0..1000 {
        text += &format!("[places.\"campus/room-{room}\"]\n");
        for n in 0..10 {
            text += &format!(
                "devices.d{n} = {{ mac = \"02:00:00:{:02}:{:02}:{n:02}\" }}\n",
                room / 100,
                room % 100
            );
        }
    }
    let campus = good(&text, &[]).slice("campus").unwrap();
    assert_eq!(campus.graph.nodes.len(), 11_002);
    assert_eq!(Vec::from_iter(campus.devices.iter().map(|device| device.v4.octets())), [[192, 168, 1, 9]]);
    let twins = text.replace("02:00:00:09:99:09", "02:00:00:00:00:00");
    assert!(load(twins, &[]).err().unwrap().to_string().contains("has the same `mac`"));
}

#[test]
fn a_record_reaches_only_the_places_that_it_is_meant_for() {
    let guest = "[people]\nguest = { authorized = true, places = [\"paris\"], until = 2027-03-01T17:00:00+01:00, profile = { light = 40 } }";
    let topology = good(&MEETING.replace("[people]", guest), &[]);
    let (there, here) =
        (topology.slice(PARIS).unwrap().person("Guest", PARIS), topology.slice(LONDON).unwrap());
    assert_eq!(there.props["profile_light"], Value::Int(40));
    assert_eq!(there.props["until"], Value::Time("2027-03-01T16:00:00Z".parse().unwrap()));
    assert_eq!(here.person("guest", LONDON).props["authorized"], Value::Bool(false));
    assert_eq!(here.person("ada!", LONDON).props["authorized"], Value::Bool(false));
}

#[test]
fn rules_attached_to_a_place_run_only_at_and_below_it() {
    let topology = MEETING.replace("[places.paris]", "[places.paris]\nrules = \"paris.rules\"");
    let topology = good(
        &topology,
        &[("paris.rules", "hold lit = Room.(Person | ...) --> Room{label = \"busy\"}.(Person | ...);")],
    );
    let count = |place| topology.slice(place).unwrap().program().unwrap().rules().count();
    assert_eq!([count(LONDON), count("paris"), count(PARIS)], [4, 5, 5]);
}

#[test]
fn places_come_from_a_map_and_a_slip_in_a_path_is_caught() {
    let map = r#"{"format": 1, "nodes": [
        {"id": "osm:way/1", "control": "Building", "parent": null, "name": "apb"},
        {"id": "osm:way/2", "control": "Room", "parent": "osm:way/1", "name": "e017", "props": {"ref": "E017"}}]}"#;
    let site = |path: &str| {
        format!(
            "format = 1\ndomain = \"a.internal\"\nmaps = [\"map.json\"]\n[places.\"{path}\"]\nagent = {{}}"
        )
    };
    let room = good(&site("apb/E017"), &[("map.json", map)]).slice("apb/e017").unwrap();
    assert_eq!((room.node.as_str(), room.name.as_str()), ("osm:way/2", "e017.apb.a.internal"));
    assert_eq!(room.graph.nodes[0].props["ref"], "E017".into());
    let faults = load(site("apb/e071"), &[("map.json", map)]).err().unwrap();
    assert!(faults.to_string().contains("did you mean `e017`?"), "{faults}");
}

#[test]
fn templates_give_properties_that_rules_can_use() {
    let topology = MEETING.replace(
        "rules  = [\"meeting.rules\"]",
        "rules = [\"meeting.rules\", \"wide.rules\"]\ntemplates = \"t.yaml\"",
    );
    let files = [
        ("t.yaml", "format: 1\ntemplates:\n  - control: Display\n    props: {inches: 65}\n"),
        ("wide.rules", "hold wide = Display{inches > 60} --> Display{label = \"wide\"};"),
    ];
    let engine = good(&topology, &files).slice(PARIS).unwrap().engine(jiff::Timestamp::UNIX_EPOCH).unwrap();
    assert!(engine.holds("wide"));
}
