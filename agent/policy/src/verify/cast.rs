//! Who takes part in a search: some of each kind of person, and as many as the rules can count.

use std::{collections::BTreeSet, rc::Rc};

use bifrost_bigraph::NodeSpec;
use bifrost_rules::Survey;

use super::likeness::{Census, Likeness, Onlookers, digest};
use crate::layout::{Spot, VISITOR};

/// The most kinds of people in one search. With more, the arrangements are too many to try.
pub const MAX_KINDS: usize = 8;
/// An agent holds no more people than this.
const MAX_PEOPLE: usize = 10_000;

#[derive(Clone, Default)]
pub struct Cast {
    pub kinds: Vec<Kind>,
    /// The most people in one place.
    pub crowd: usize,
    /// The most people in all the places.
    pub total: usize,
}

/// People whom the rules cannot tell apart.
#[derive(Clone)]
pub struct Kind {
    pub people: Vec<Rc<str>>,
    /// The most of them in one place.
    pub crowd: usize,
    /// The same for a place of a passive agent.
    pub far_crowd: usize,
}

/// What a cast is chosen for.
pub struct Call<'a> {
    pub census: &'a Census<'a>,
    pub places: &'a [&'a Spot],
    pub passive: &'a BTreeSet<usize>,
    pub surveys: Vec<&'a Survey>,
    pub onlookers: &'a Onlookers,
}

impl Call<'_> {
    /// These people, with no limit on where they are.
    pub fn named(&self, people: &[Rc<str>]) -> Cast {
        let kinds = self.sort(people.iter().cloned()).into_iter().map(|people| Kind {
            people,
            crowd: usize::MAX,
            far_crowd: usize::MAX,
        });
        Cast { kinds: kinds.collect(), crowd: usize::MAX, total: usize::MAX }
    }

    /// A cast for `occupied` places at once, of which one rule looks at `width`.
    pub fn sized(&self, occupied: usize, width: usize) -> Cast {
        let layout = self.census.layout;
        let listed = BTreeSet::from_iter(
            self.agents().into_iter().flat_map(|agent| layout.slices[agent].people.keys()),
        );
        let everyone = listed.into_iter().map(|name| Rc::from(name.as_str())).chain([VISITOR.into()]);
        // Where rules remember, one more lets a newcomer overlap with someone who is about to leave.
        let spare = usize::from(self.surveys.iter().any(|survey| survey.remembers()));
        let occupied = occupied.min(self.places.len());
        let kind = |mut people: Vec<Rc<str>>| {
            let nodes: Vec<_> =
                self.agents().into_iter().map(|agent| layout.slices[agent].person(&people[0], "")).collect();
            let most = |surveys: &mut dyn Iterator<Item = &Survey>| {
                let sizes = surveys.flat_map(|survey| nodes.iter().flat_map(|node| survey.sizes(Some(node))));
                sizes
                    .map(|size| size.people)
                    .max()
                    .filter(|most| *most > 0)
                    .map_or(1, |most| most.min(MAX_PEOPLE) + spare)
            };
            let crowd = most(&mut self.surveys.iter().copied());
            let has_strangers = people.iter().any(|name| layout.is_stranger(name));
            // Visitors never run out, so they stand for all who look the same from afar.
            let is_needed = has_strangers || self.seen_from_afar(&people[0]) != self.seen_from_afar(VISITOR);
            let far_crowd = if is_needed { most(&mut self.onlookers.surveys.iter()) } else { 0 };
            let more =
                (2..).map(|n| Rc::from(format!("{VISITOR}-{n}"))).filter(|name| layout.is_stranger(name));
            people.extend(more.take(if has_strangers { crowd * occupied } else { 0 }));
            people.truncate(crowd * occupied);
            Kind { people, crowd, far_crowd }
        };
        // Different rules may each need people of their own, and at the same time.
        let need = |survey: &Survey| {
            survey.sizes(None).iter().map(|size| size.people.min(MAX_PEOPLE)).sum::<usize>()
        };
        let own = self.surveys.iter().map(|survey| need(survey)).max().unwrap_or(0);
        let crowd = (own + self.onlookers.surveys.iter().map(need).sum::<usize>()).max(1) + spare;
        Cast { kinds: self.sort(everyone).into_iter().map(kind).collect(), crowd, total: crowd * width }
    }

    fn sort(&self, people: impl Iterator<Item = Rc<str>>) -> Vec<Vec<Rc<str>>> {
        let (agents, mut kinds) = (self.agents(), Vec::<(Likeness, Vec<Rc<str>>)>::new());
        for name in people {
            // Between agents, only someone who is on record is handed over.
            let is_handed_over = |agent: usize| {
                agents.len() > 1 && self.census.layout.slices[agent].people.contains_key(&*name)
            };
            let at =
                |agent: &usize| (self.census.person(*agent, &name, self.onlookers), is_handed_over(*agent));
            let active = agents.difference(self.passive);
            let likeness = digest((active.map(at).collect::<Vec<_>>(), self.seen_from_afar(&name)));
            match kinds.iter_mut().find(|(known, _)| *known == likeness) {
                Some((_, alike)) => alike.push(name),
                None => kinds.push((likeness, vec![name])),
            }
        }
        kinds.into_iter().map(|(_, people)| people).collect()
    }

    /// What onlookers can tell of someone at the passive agents.
    fn seen_from_afar(&self, name: &str) -> Likeness {
        let nodes = self.passive.iter().map(|agent| self.census.layout.slices[*agent].person(name, ""));
        let traits = |node: NodeSpec| {
            self.onlookers.surveys.iter().map(|survey| survey.traits(&node)).collect::<Vec<_>>()
        };
        digest(nodes.map(traits).collect::<Vec<_>>())
    }

    fn agents(&self) -> BTreeSet<usize> {
        self.places.iter().map(|place| place.agent).collect()
    }
}

impl Cast {
    /// Everyone, with the number of their kind.
    pub fn people(&self) -> impl Iterator<Item = (usize, &Rc<str>)> {
        self.kinds
            .iter()
            .enumerate()
            .flat_map(|(number, kind)| kind.people.iter().map(move |name| (number, name)))
    }

    /// The same as several casts, if it has too many kinds for one. The commonest kind and visitors are in each.
    pub fn split(mut self) -> Vec<Self> {
        if self.kinds.len() <= MAX_KINDS {
            return vec![self];
        }
        self.kinds.sort_by_key(|kind| {
            (kind.people.iter().any(|name| name.starts_with(VISITOR)), kind.people.len())
        });
        let (rare, common) = self.kinds.split_at(self.kinds.len() - 2);
        // Pairs keep each search small, which matters when there are hundreds.
        rare.chunks(2)
            .map(|kinds| Self { kinds: [kinds, common].concat(), crowd: self.crowd, total: self.total })
            .collect()
    }
}
