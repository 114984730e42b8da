use bifrost_bigraph::{Edit, Graph, NodeSpec, Value};
use bifrost_topology::Slice;
use bifrost_topology::view::{self, View};

use crate::{LONDON, MEETING, PARIS, good};

fn agent(topology: &str, place: &str, people: &[&str]) -> (Slice, Graph) {
    let slice = good(topology, &[]).slice(place).unwrap();
    let mut graph = slice.declared_graph(&slice.program().unwrap()).unwrap();
    graph
        .apply_all(&people.iter().map(|name| Edit::Add(slice.person(name, &slice.node))).collect::<Vec<_>>())
        .unwrap();
    (slice, graph)
}

fn mount(graph: &mut Graph, slice: &Slice, outer: &str, member: &str, view: Option<&View>) -> Vec<NodeSpec> {
    graph.apply_all(&view::mount(graph, slice, slice.outer(outer).unwrap(), member, view)).unwrap();
    graph
        .to_file()
        .nodes
        .into_iter()
        .filter(|node| node.id.starts_with("net:") && node.control != "Net")
        .collect()
}

#[test]
fn a_view_holds_what_shows_allows_and_nothing_else() {
    let (slice, graph) = agent(MEETING, PARIS, &["alan", "visitor"]);
    let across = view::project(&graph, &slice, slice.outer("av").unwrap());
    let display =
        NodeSpec::new(format!("{PARIS}/display"), "Display", None).named("display").with("blank", false);
    assert_eq!(across.nodes.into_values().collect::<Vec<_>>(), [display]);
    assert_eq!(across.counts, [("Person".to_owned(), 2)].into());
    let upward = view::project(&graph, &slice, slice.outer(&format!("tie:{PARIS}")).unwrap());
    assert_eq!(upward, View { control: "MeetingRoom".into(), ..View::default() });
}

#[test]
fn what_a_member_may_not_show_never_enters_the_graph() {
    let (slice, mut graph) = agent(MEETING, LONDON, &[]);
    let nodes = [
        NodeSpec::new("tv", "Display", Some(LONDON)).with("blank", "yes").with("label", "extra"),
        NodeSpec::new("person:ada", "Person", Some(LONDON)).with("authorized", true),
    ];
    let view = View {
        in_doubt: false,
        control: "Person".into(),
        healthy: Some(true),
        nodes: nodes.map(|node| (node.id.clone(), node)).into(),
        counts: [("Person".to_owned(), u32::MAX), ("Mic".to_owned(), 3)].into(),
    };
    let mounted = mount(&mut graph, &slice, "av", PARIS, Some(&view));
    assert_eq!(mounted.len(), view::MAX_NODES);
    assert_eq!(mounted[0].control, "Place");
    assert!(mounted.iter().all(|node| node.props.is_empty() && node.control != "Mic"));
    assert_eq!(graph.subtree(graph.find(LONDON).unwrap()).count(), 3);
    assert_eq!(mount(&mut graph, &slice, "av", PARIS, None), []);
    assert_eq!(mount(&mut graph, &slice, "av", "paris", Some(&view)), []);
}

#[test]
fn a_changed_view_changes_only_what_differs() {
    let ((far, mut far_graph), (slice, mut graph)) =
        (agent(MEETING, PARIS, &["alan"]), agent(MEETING, LONDON, &[]));
    let project = |graph: &Graph| view::project(graph, &far, far.outer("av").unwrap());
    mount(&mut graph, &slice, "av", PARIS, Some(&project(&far_graph)));
    far_graph.apply(&Edit::set(format!("{PARIS}/display"), "blank", true)).unwrap();
    let edits = view::mount(&graph, &slice, slice.outer("av").unwrap(), PARIS, Some(&project(&far_graph)));
    assert!(matches!(&edits[..], [Edit::Set { value: Some(Value::Bool(true)), .. }]), "{edits:?}");
}

#[test]
fn a_floor_passes_up_its_rooms_head_counts_with_its_own() {
    let counting = MEETING.replace("lan = \"eth1\"", "shows = \"count(Person)\"")
        + "[places.\"london/floor-1\"]\nagent = { shows = \"count(Person)\" }";
    let ((room, room_graph), (floor, mut graph)) =
        (agent(&counting, LONDON, &["a", "b"]), agent(&counting, "london/floor-1", &["c"]));
    let tie = format!("tie:{LONDON}");
    mount(
        &mut graph,
        &floor,
        &tie,
        LONDON,
        Some(&view::project(&room_graph, &room, room.outer(&tie).unwrap())),
    );
    assert_eq!(view::project(&graph, &floor, floor.outer("tie:london/floor-1").unwrap()).counts["Person"], 3);
    assert!(view::project(&graph, &floor, floor.outer(&tie).unwrap()).counts.is_empty());
}
