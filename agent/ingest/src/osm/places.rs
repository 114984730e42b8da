//! From elements to the place graph: world, areas, campuses, buildings, levels and rooms, nested by geometry.

use std::collections::BTreeMap;

use bifrost_bigraph::{
    Geometry, NodeSpec,
    geometry::{Levels, metres_per_degree},
};
use geo::{Contains, Coord, Rect};
use rstar::{
    AABB, RTree,
    primitives::{GeomWithData, Rectangle},
};
use rustc_hash::FxHashSet;

use super::{
    Pool, doors,
    element::{Key, Kind},
    tags::{Role, Tags},
};
use crate::import::{
    Report,
    draft::{Draft, level_node, level_value},
};

const WORLD: &str = "osm:world";

/// Metres by which a room may stick out of the room that it is in.
const OVERHANG: f64 = 0.5;

/// Rooms in rooms go no deeper, so that no map can exceed the depth of a graph.
const MAX_NESTING: usize = 8;

/// An element in one of its roles.
pub(super) struct Feature<'a> {
    pub id: String,
    pub key: Key,
    pub role: Role,
    pub tags: &'a Tags,
    pub shape: Option<Geometry>,
    pub spot: Option<Coord>,
    pub area: f64,
    pub levels: Option<Levels>,
    /// Greater for what belongs further in.
    rank: (Role, u8),
}

/// The features, with those that have an inside in an R-tree.
pub(super) struct Map<'a> {
    pub features: Vec<Feature<'a>>,
    areas: RTree<GeomWithData<Rectangle<[f64; 2]>, usize>>,
}

impl Pool {
    pub fn draft(&self, report: &mut Report) -> Draft {
        let map = Map::new(self.features(report));
        let mut draft = Draft::default();
        let mut storeys = BTreeMap::new();
        let mut nodes = Vec::with_capacity(map.features.len());
        let hosts = map.hosts();
        for (at, feature) in map.features.iter().enumerate() {
            let sides = if feature.role == Role::Door {
                doors::connect(&map, feature, &hosts, &mut draft)
            } else {
                None
            };
            let mut parent = match sides.or(hosts[at]) {
                Some(host) => map.features[host].id.clone(),
                None => map.container(feature).map_or(WORLD.into(), |container| container.id.clone()),
            };
            if let Some(levels) = feature.levels.as_ref().filter(|_| sides.or(hosts[at]).is_none()) {
                let container = parent.clone();
                let mut storey = |level: f64| {
                    let id = format!("{container}/level/{level}");
                    storeys
                        .entry(id.clone())
                        .or_insert_with(|| level_node(id.clone(), Some(&container), level));
                    id
                };
                match (feature.role, levels.single()) {
                    (Role::Door, _) => {}
                    (_, Some(level)) => parent = storey(level),
                    // What is on several levels is in none of them.
                    _ => levels.as_slice().iter().for_each(|level| drop(storey(*level))),
                }
            }
            match storeys.get_mut(&parent) {
                Some(storey) if feature.role == Role::Level && storey.props.len() == 1 => {
                    storey.props = feature.node(parent).props;
                }
                _ if feature.role == Role::Level => {
                    report.skip("a level's outline, but not the only one of one level", feature.key)
                }
                _ => nodes.push(feature.node(parent)),
            }
        }
        draft.nodes.push(world());
        draft.nodes.extend(storeys.into_values().chain(nodes));
        draft
    }

    /// In the order in which they choose their labels: older elements first.
    fn features(&self, report: &mut Report) -> Vec<Feature<'_>> {
        let borders = self.tagged().filter(|(_, element)| element.tags.get("boundary").is_some());
        let borders: FxHashSet<i64> =
            borders.flat_map(|(_, element)| &element.ways).map(|way| way.0).collect();
        let mut features = Vec::new();
        for (key, element) in self.tagged() {
            let tags = &element.tags;
            for role in tags.roles() {
                let shape = self.outline(key, element, role == Role::Campus);
                let is_area = shape.as_ref().is_some_and(Geometry::is_area);
                let is_border =
                    key.0 == Kind::Way && (borders.contains(&key.1) || tags.get("name").is_none());
                let refusal = match role {
                    Role::Area if is_border => Some("a stretch of border, not an area"),
                    Role::Area | Role::Campus | Role::Building if key.0 == Kind::Node => {
                        Some("a point, not an outline")
                    }
                    Role::Area | Role::Campus if !is_area => {
                        Some("its boundary does not close within the file")
                    }
                    _ => None,
                };
                if let Some(reason) = refusal {
                    report.skip(reason, key);
                    continue;
                }
                if shape.is_none() {
                    report.note("has no shape: the file lacks some of its nodes or ways", key);
                } else if !is_area && role != Role::Door {
                    report.note("has no inside: it is a point, or a line that does not close", key);
                }
                let (levels, unread) = if role >= Role::Level { tags.levels() } else { (None, None) };
                if let Some(text) = unread {
                    report.note("its level could not be read", format!("{key} {text:?}"));
                }
                let second = role == Role::Building && tags.roles().any(|role| role >= Role::Room);
                features.push(Feature {
                    id: format!("osm:{key}{}", if second { "/building" } else { "" }),
                    spot: shape.as_ref().map(Geometry::spot).or_else(|| self.any_point(key, element)),
                    area: shape.as_ref().map_or(0.0, Geometry::area),
                    rank: (role, if role == Role::Area { admin_level(tags) } else { 0 }),
                    key,
                    role,
                    tags,
                    shape,
                    levels,
                });
            }
        }
        features.sort_by_key(|feature| {
            (feature.role, feature.key.1 < 0, feature.key.1.unsigned_abs(), feature.key.0)
        });
        features
    }
}

impl<'a> Map<'a> {
    fn new(features: Vec<Feature<'a>>) -> Self {
        let areas = features.iter().enumerate().filter_map(|(at, feature)| {
            let bounds = feature.shape.as_ref().filter(|shape| shape.is_area())?.bounds();
            Some(GeomWithData::new(Rectangle::from_corners(bounds.min().into(), bounds.max().into()), at))
        });
        Self { areas: RTree::bulk_load(areas.collect()), features }
    }

    /// The features whose bounds come within `metres` of `spot`, with their outlines.
    pub fn around(&self, spot: Coord, metres: f64) -> impl Iterator<Item = (usize, &Feature<'a>, &Geometry)> {
        let bounds = widened(Rect::new(spot, spot), metres);
        let found = self
            .areas
            .locate_in_envelope_intersecting(AABB::from_corners(bounds.min().into(), bounds.max().into()));
        found.filter_map(|leaf| {
            Some((leaf.data, &self.features[leaf.data], self.features[leaf.data].shape.as_ref()?))
        })
    }

    /// The innermost building, campus or area around a feature.
    fn container(&self, inner: &Feature) -> Option<&Feature<'a>> {
        let spot = inner.spot?;
        let mut outers: Vec<_> = self
            .around(spot, 0.0)
            .filter(|(_, outer, _)| {
                outer.role <= Role::Building
                && outer.rank < inner.rank
                // A kiosk on the square is not around the concourse beneath it.
                && (outer.role != Role::Building || outer.area * 2.0 > inner.area)
            })
            .collect();
        outers.sort_by(|(a_at, a, _), (b_at, b, _)| {
            let is_roof = |feature: &Feature| feature.tags.get("building") == Some("roof");
            b.rank
                .cmp(&a.rank)
                .then_with(|| is_roof(a).cmp(&is_roof(b)))
                .then(a.area.total_cmp(&b.area))
                .then(a_at.cmp(b_at))
        });
        // A door is on the outline, where rounding decides between in and out.
        let on_edge = |shape: &Geometry| {
            inner.role == Role::Door && shape.edge_distance(spot, metres_per_degree(spot.y)) < 0.05
        };
        let holds = |outer: &Feature, shape: &Geometry| {
            shape.covers(spot) || (outer.role == Role::Building && on_edge(shape))
        };
        outers.into_iter().find(|(_, outer, shape)| holds(outer, shape)).map(|(_, outer, _)| outer)
    }

    /// For each feature, the smallest room that it is drawn inside.
    fn hosts(&self) -> Vec<Option<usize>> {
        let host = |inner: &Feature| {
            let (spot, bounds) = (inner.spot?, inner.shape.as_ref()?.bounds());
            let rooms = self.around(spot, 0.0).filter(|(_, outer, shape)| {
                outer.role == Role::Room
                    && outer.area > inner.area * 1.05
                    && outer.levels == inner.levels
                    && widened(shape.bounds(), OVERHANG).contains(&bounds)
                    && shape.covers(spot)
            });
            rooms.min_by(|a, b| a.1.area.total_cmp(&b.1.area).then(a.0.cmp(&b.0))).map(|(at, ..)| at)
        };
        let hosts: Vec<_> =
            self.features.iter().map(|inner| inner.is_space().then(|| host(inner))?).collect();
        let shallow =
            |at: &usize| std::iter::successors(Some(*at), |at| hosts[*at]).nth(MAX_NESTING).is_none();
        hosts.iter().map(|host| host.filter(shallow)).collect()
    }
}

impl Feature<'_> {
    pub fn is_space(&self) -> bool {
        (Role::Room..=Role::Zone).contains(&self.role)
    }

    fn node(&self, parent: String) -> NodeSpec {
        let control = match self.role {
            Role::Door if self.tags.get("door") == Some("no") => "Opening".into(),
            role => format!("{role:?}"),
        };
        let name = self
            .tags
            .title(self.role)
            .unwrap_or_else(|| format!("{control} {}", self.key.1 % super::element::SCOPE));
        let mut node = NodeSpec {
            id: self.id.clone(),
            control,
            parent: Some(parent),
            name: Some(name),
            props: self.tags.properties().collect(),
        };
        if let Some(levels) = &self.levels {
            node.props.remove("tag_level");
            node.props.insert("level".into(), level_value(levels));
        }
        match &self.shape {
            Some(shape) => node.with("geom", shape.to_string()).with("crs", "EPSG:4326"),
            None => node,
        }
    }
}

fn admin_level(tags: &Tags) -> u8 {
    tags.get("admin_level").and_then(|level| level.parse().ok()).map_or(20, |level: u8| level.min(20))
}

fn widened(bounds: Rect, metres: f64) -> Rect {
    if metres == 0.0 {
        return bounds;
    }
    let scale = metres_per_degree(bounds.min().y);
    let margin = Coord { x: metres / scale.x, y: metres / scale.y };
    Rect::new(bounds.min() - margin, bounds.max() + margin)
}

/// The root of every map.
pub(crate) fn world() -> NodeSpec {
    NodeSpec::new(WORLD, "World", None).named("world")
}
