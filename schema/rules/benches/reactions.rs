//! Times the engine from an edit to the settled outcome. Name `paper` or `campus` to run only that.

use std::error::Error;
use std::time::{Duration, Instant};

use bifrost_bigraph::{Edit, Graph, NodeSpec};
use bifrost_rules::{Context, Engine, Lifetime, Outcome, Program};
use bifrost_source::Source;
use jiff::{Timestamp, tz::TimeZone};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

type Fallible<T = ()> = Result<T, Box<dyn Error>>;

/// A Monday at ten.
const NOW: Timestamp = Timestamp::constant(1_767_607_200, 0);

fn main() -> Fallible {
    let only = std::env::args().skip(1).find(|argument| !argument.starts_with('-'));
    if only.as_deref() != Some("campus") {
        paper(10_000, 5.0)?;
        paper(1_000_000, 15.0)?;
    }
    if only.as_deref() != Some("paper") {
        campus()?;
    }
    Ok(())
}

fn empty(rules: &str) -> Fallible<(Program, Graph)> {
    let context = Context {
        outers: vec!["av".into()],
        time_zone: Some(TimeZone::get("Europe/London")?),
        ..Context::default()
    };
    let program = Program::compile(&[Source::new("bench", rules)], &context)?;
    let graph = Graph::new(program.controls().clone());
    Ok((program, graph))
}

fn timed(
    engine: &mut Engine,
    edit: Edit,
    lifetime: Lifetime,
    times: &mut Vec<Duration>,
) -> Fallible<Outcome> {
    let edits = [edit];
    let start = Instant::now();
    let outcome = engine.submit(&edits, lifetime, NOW);
    times.push(start.elapsed());
    Ok(outcome?)
}

fn report(what: &str, mut times: Vec<Duration>, target: f64) {
    times.sort_unstable();
    let [median, p99] = [50, 99].map(|percent| times[times.len() * percent / 100].as_secs_f64() * 1e6);
    let verdict = if median <= target { "met" } else { "MISSED" };
    println!("{what}: median {median:.2} µs, p99 {p99:.2} µs (target {target} µs: {verdict})");
}

const PAPER: &str = r#"
    control Gadget: Device { power: bool = false; order: text = ""; }
    react toggle = Zone{name = "outer"}.(Zone{name = "inner"}.(g:Gadget{name = "lamp", order = "toggle"} | ...) | ...)
      --> Zone.(Zone.(g{power = not g.power, order = ""} | ...) | ...);
    react remove = Zone{name = "outer"}.(Zone{name = "inner"}.(Gadget{name = "lamp", order = "remove"} | ...) | ...)
      --> Zone.(Zone.(...) | ...);
    react move = Zone{name = "outer"}.(Zone{name = "inner"}.(g:Gadget{name = "lamp", order = "move"} | ...) | ...)
        || Zone{name = "store"}
      --> Zone.(Zone.(...) | ...) || Zone.(g{order = ""} | ...);
"#;

/// A root, two regions, then random containers and devices. One lamp in every hundred nodes is planted at random,
/// and each trial takes the next, so that a large graph is not measured in the cache.
fn paper(size: usize, target: f64) -> Fallible {
    let (program, mut graph) = empty(PAPER)?;
    let mut random = ChaCha8Rng::seed_from_u64(1);
    let mut containers = vec!["east".to_owned(), "west".to_owned()];
    graph.add_spec(&NodeSpec::new("root", "Campus", None))?;
    for (id, parent) in [("east", "root"), ("west", "root"), ("store", "west")] {
        graph.add_spec(&NodeSpec::new(id, "Zone", Some(parent)))?;
    }
    let gadget = |id: &str, parent: &str| {
        NodeSpec::new(id, "Gadget", Some(parent)).with("power", false).with("order", "")
    };
    let mut lamps = Vec::new();
    while graph.len() < size {
        let (id, parent) =
            (format!("n{}", graph.len()), &containers[random.random_range(0..containers.len())]);
        if lamps.len() < graph.len() / 100 {
            let (inner, lamp) = (format!("{id}-inner"), format!("{id}-lamp"));
            graph.add_spec(&NodeSpec::new(&id, "Zone", Some(parent)).named("outer"))?;
            graph.add_spec(&NodeSpec::new(&inner, "Zone", Some(&id)).named("inner"))?;
            lamps.push(gadget(&lamp, &inner).named("lamp"));
            lamps.last().map(|lamp| graph.add_spec(lamp)).transpose()?;
        } else if random.random_bool(0.35) {
            graph.add_spec(&NodeSpec::new(&id, "Zone", Some(parent)))?;
            containers.push(id);
        } else {
            graph.add_spec(&gadget(&id, parent))?;
        }
    }
    let (mut engine, _) = Engine::new(program, graph, NOW);
    for order in ["toggle", "remove", "move"] {
        let mut times = Vec::new();
        while times.len() < 9000 {
            for lamp in &lamps {
                let outcome =
                    timed(&mut engine, Edit::set(&lamp.id, "order", order), Lifetime::Declared, &mut times)?;
                let rewrote = |change: &Edit| match change {
                    Edit::Set { key, .. } => order == "toggle" && key == "power",
                    Edit::Remove { .. } => order == "remove",
                    _ => order == "move",
                };
                assert!(outcome.changes.iter().any(rewrote), "`{order}` did not fire");
            }
            for lamp in &lamps {
                let gone = engine.graph().find(&lamp.id).map(|_| Edit::Remove { id: lamp.id.clone() });
                let edits: Vec<_> = gone.into_iter().chain([Edit::Add(lamp.clone())]).collect();
                drop(engine.submit(&edits, Lifetime::Declared, NOW)?);
            }
        }
        report(&format!("paper, {order}, {size} nodes"), times, target);
    }
    Ok(())
}

/// Ten rules for each of ten teams and kinds of room. `K` is the number of the team or kind.
const CAMPUS: &str = "
    hold share_K = Room.(Persons{n >= 2, authorized = true, team = K} | !Person{authorized = false} | ...)
      effect open_aperture(outer = `av`);
    hold cast_K = Room.(any Person{team = K} | Display[net = x] | Mic[net = x] | !Person{authorized = false} | ...)
      effect expose_dns(name = `cast-K`);
    hold desk_K = Desk.(p:Person{team = K} | ...) if p.clearance >= 1 --> Desk{profile = p.name};
    hold blank_K = Room{kind = K}.(any Person{authorized = false} | any Display | ...)
      --> Room.(any Person | any Display{blank = true} | ...);
    hold mute_K = Room{kind = K}.(any Person{authorized = false} | any Mic | ...)
      --> Room.(any Person | any Mic{live = false} | ...);
    hold light_K = Room{kind = K}.(Persons{n >= 1} | Light | ...) --> Room.(Light{on = true} | ...);
    hold crowd_K = r:Room{kind = K}.(c:Persons | ...) if c.n * 2 > r.capacity --> r{crowded = true};
    hold unlock_K = r:Room{kind = K}.(any p:Person{authorized = true} | Lock | ...)
      if p.clearance >= r.secrecy and time >= 07:00 and time < 19:00 --> r.(any p | Lock{locked = false} | ...);
    react log_K = r:Room{kind = K}.(any p:Person{authorized = false} | ...) --> r{last_visitor = p.name};
    invariant deaf_K = never Room{kind = K}.(any Person{authorized = false} | any Mic{live = true} | ...);
";

/// A thousand rooms in ten buildings, and two thousand people who each time move to any room or desk at all.
fn campus() -> Fallible {
    let controls = "control Person { team: int; clearance: int = 0; } control Desk { profile: text; }
        control Room { kind: int; capacity: int = 6; secrecy: int = 1; crowded: bool = false; last_visitor: text; }";
    let rules: String = (0..10).map(|number| CAMPUS.replace('K', &number.to_string())).collect();
    let (program, mut graph) = empty(&format!("{controls}{rules}"))?;
    let mut random = ChaCha8Rng::seed_from_u64(2);
    let mut places = Vec::new();
    graph.add_spec(&NodeSpec::new("campus", "Campus", None))?;
    for number in 0..1000 {
        let [building, level, room] = [("building", 100), ("level", 20), ("room", 1)]
            .map(|(what, rooms)| format!("{what}-{}", number / rooms));
        for (id, control, parent) in [(&building, "Building", "campus"), (&level, "Level", &building)] {
            if graph.find(id).is_none() {
                graph.add_spec(&NodeSpec::new(id, control, Some(parent)))?;
            }
        }
        graph.add_spec(&NodeSpec::new(&room, "Room", Some(&level)).with("kind", number % 10))?;
        for (index, control) in
            ["Display", "Mic", "Light", "Lock", "Sensor", "Desk", "Desk"].into_iter().enumerate()
        {
            let id = format!("{room}/{index}");
            graph.add_spec(&NodeSpec::new(&id, control, Some(&room)))?;
            match control {
                "Desk" => places.push(id),
                "Display" | "Mic" => drop(graph.apply(&Edit::Link {
                    id,
                    port: "net".into(),
                    link: room.clone(),
                    outer: None,
                })?),
                _ => {}
            }
        }
        places.push(room);
    }
    let (mut engine, _) = Engine::new(program, graph, NOW);
    for number in 0..2000 {
        let person = NodeSpec::new(
            format!("person-{number}"),
            "Person",
            Some(&places[random.random_range(0..places.len())]),
        );
        let person = person
            .with("authorized", number % 21 != 0)
            .with("team", number % 10)
            .with("clearance", number % 3);
        drop(engine.submit(&[Edit::Add(person)], Lifetime::Observed, NOW)?);
    }
    let (mut times, mut changes, mut effects) = (Vec::new(), 0, 0);
    for _ in 0..50_000 {
        let id = format!("person-{}", random.random_range(0..2000));
        let parent = Some(places[random.random_range(0..places.len())].clone());
        let outcome = timed(&mut engine, Edit::Move { id, parent }, Lifetime::Observed, &mut times)?;
        changes += outcome.changes.len().saturating_sub(1);
        effects += outcome.started.len() + outcome.ended.len();
    }
    assert_eq!(engine.alarms(), []);
    let (nodes, rules, moves) = (engine.graph().len(), engine.program().rules().count(), times.len() as f64);
    report(&format!("campus, a person moves, {nodes} nodes, {rules} rules"), times, 20.0);
    println!(
        "  a move makes {:.1} changes and starts or ends {:.1} effects",
        changes as f64 / moves,
        effects as f64 / moves
    );
    Ok(())
}
