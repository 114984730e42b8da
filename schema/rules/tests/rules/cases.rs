//! One-off searches, against cases that BigraphER agrees with.

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use bifrost_bigraph::{Controls, Edit, Graph, GraphFile};
use bifrost_rules::{Engine, Lifetime, Pattern};
use bifrost_source::Source;
use jiff::Timestamp;

use crate::site::{breaches, compile, linking, node, shared};

#[derive(serde::Deserialize)]
struct Case {
    pattern: String,
    graph: GraphFile,
    node_sets: BTreeSet<BTreeSet<String>>,
}

fn cases() -> Vec<Case> {
    shared("data/matching/cases.jsonl")
        .iter()
        .flat_map(|text| text.lines())
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

fn pattern(text: &str, graph: &Graph) -> Pattern {
    Pattern::compile(&Source::new("pattern", text), graph).unwrap()
}

fn node_sets(text: &str, graph: &Graph) -> BTreeSet<BTreeSet<String>> {
    let mut sets = BTreeSet::new();
    let search = pattern(text, graph).search(graph, Timestamp::UNIX_EPOCH, |nodes| {
        sets.insert(nodes.iter().map(|node| graph.id(*node).to_owned()).collect());
        ControlFlow::Continue(())
    });
    search.map(|()| sets).unwrap()
}

fn crowd(people: usize) -> Graph {
    let mut graph = Graph::new(Controls::builtin());
    for number in 0..people {
        graph.add_spec(&node(&format!("p{number}"), "Person", "")).unwrap();
    }
    graph
}

#[test]
fn every_shared_case_gives_its_node_sets() {
    for case in cases() {
        let graph = Graph::from_file(&case.graph, Controls::builtin()).unwrap();
        assert_eq!(node_sets(&case.pattern, &graph), case.node_sets, "{}", case.pattern);
    }
}

#[test]
fn every_shared_case_matches_when_its_graph_is_built_one_edit_at_a_time() {
    for case in cases() {
        let program = compile(&format!("invariant case = never {};", case.pattern));
        let graph = Graph::new(program.controls().clone());
        let (mut engine, _) = Engine::new(program, graph, Timestamp::UNIX_EPOCH);
        let ports =
            case.graph.links.iter().flat_map(|link| link.ports.iter().map(|(id, _)| linking(id, &link.id)));
        for edit in case.graph.nodes.iter().cloned().map(Edit::Add).chain(ports) {
            drop(engine.submit(&[edit], Lifetime::Observed, Timestamp::UNIX_EPOCH).unwrap());
        }
        assert_eq!(breaches(&engine, "case"), case.node_sets, "{}", case.pattern);
    }
}

#[test]
fn a_search_is_lazy_and_an_endless_one_is_given_up() {
    let graph = crowd(200);
    let pattern = pattern("a:Person | b:Person | c:Person | d:Person | e:Person", &graph);
    let mut found = 0;
    let first = pattern.search(&graph, Timestamp::UNIX_EPOCH, |_| {
        found += 1;
        ControlFlow::Break(())
    });
    assert_eq!((first, found), (Ok(()), 1));

    let costly = self::pattern(
        &format!("a:Person | b:Person | c:Person if [{0}] = [a.id, {0}]", "0, ".repeat(300)),
        &graph,
    );
    let all = costly.search(&graph, Timestamp::UNIX_EPOCH, |_| ControlFlow::Continue(()));
    assert!(all.unwrap_err().to_string().contains("passed the limit"));
}

#[test]
fn a_search_knows_the_controls_and_properties_that_its_graph_uses() {
    let mut graph = crowd(1);
    graph.add_spec(&node("kettle", "Kettle", "").with("addr:floor", 2)).unwrap();
    assert_eq!(node_sets("Kettle{`addr:floor` > 1}", &graph), [["kettle".into()].into()].into());
    let error = Pattern::compile(&Source::new("pattern", "Ketle"), &graph).unwrap_err().to_string();
    assert!(error.contains("did you mean `Kettle`?"), "{error}");
}
