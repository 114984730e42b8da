//! The names that rules expose, on a floor where every room has a `display`.

use bifrost_core::{Output, Resource};

use crate::agent::Agent;

const OCCUPIED: &str = "hold own = Room.( any Person | ... ) effect expose_dns(name = `display`);";

fn floor(rules: &str) -> Agent {
    let room = |n| format!("places.\"hq/r{n}\" = {{ control = \"Room\", devices.display = {{}} }}\n");
    let top = "format = 1\ndomain = \"t.internal\"\nrules = [\"site.rules\"]\nplaces.hq.agent = {}\n";
    Agent::new(&format!("{top}{}", (0..20).map(room).collect::<String>()), rules, "hq")
}

fn enter(floor: &mut Agent, person: &str, room: &str) {
    floor.ask(|core| core.enter(person, room)).unwrap();
}

fn exposed(floor: &Agent) -> Vec<&str> {
    let names = floor.resources.values().filter_map(|resource| match resource {
        Resource::Name(name) if name.exposed => name.name.strip_suffix(".hq.t.internal"),
        _ => None,
    });
    names.collect()
}

#[test]
fn a_move_gives_out_only_the_names_of_its_two_rooms() {
    let mut floor = floor(OCCUPIED);
    [("ada", "r1"), ("bob", "r2")].into_iter().for_each(|(person, room)| enter(&mut floor, person, room));
    floor.log.clear();
    enter(&mut floor, "ada", "r3");
    assert_eq!(exposed(&floor), ["display.r2", "display.r3"]);
    assert_eq!(floor.log.iter().filter(|output| matches!(output, Output::Want(_))).count(), 2);
    let audited = |kind: &str| {
        floor.log.iter().filter(|it| matches!(it, Output::Audit(line) if line.contains(kind))).count()
    };
    assert_eq!([audited("name_withdrawn"), audited("name_exposed")], [1, 1]);
}

#[test]
fn a_name_stays_exposed_until_the_last_effect_that_wants_it_ends() {
    let mut floor = floor("hold far = Room.( any Person | ... ) effect expose_dns(name = `display.r7`);");
    [("ada", "r1"), ("bob", "r2")].into_iter().for_each(|(person, room)| enter(&mut floor, person, room));
    enter(&mut floor, "ada", "");
    assert_eq!(exposed(&floor), ["display.r7"]);
    enter(&mut floor, "bob", "");
    assert!(exposed(&floor).is_empty());
}

#[test]
fn an_exposure_follows_a_change_of_the_graph_under_an_effect_that_stands() {
    let own = "hold own = Room.( any Person | ... ) effect expose_dns(name = `lamp`);";
    let lamp = "hold lamp = Room.( Persons{n >= 2} | ... ) --> Room.( Light{name = \"lamp\"} | ... );";
    let mut floor = floor(&format!("{own}{lamp}"));
    enter(&mut floor, "ada", "r1");
    assert_eq!((exposed(&floor).len(), floor.core.engine().alarms().len()), (0, 1));
    enter(&mut floor, "bob", "r1");
    assert_eq!((exposed(&floor), floor.core.engine().alarms()), (vec!["lamp.r1"], vec![]));
    enter(&mut floor, "bob", "");
    assert!(exposed(&floor).is_empty());
}
