//! The `layouts` table: what is said once, for every place that is `like` it.

use std::rc::Rc;

use crate::places::PLACE_KEYS;
use crate::reader::{Item, Table};

/// The entries of `places`, each with its layout to give what it does not say itself.
pub(crate) fn places<'a>(root: &Table<'a>) -> Vec<Item<'a>> {
    let layouts = root.entries("layouts");
    // A slip in a layout is found even before a place uses it.
    for layout in &layouts {
        if let Some(like) = layout.table(PLACE_KEYS).get("like") {
            like.refuse_key("a layout cannot be `like` another", "repeat that layout's keys in this one");
        }
    }
    let layout_of = |place: &Item<'a>| {
        let like = place.entries().into_iter().find(|entry| entry.key == "like")?;
        let name = like.text()?;
        let layout = layouts.iter().find(|layout| layout.key == name);
        if layout.is_none() {
            like.unknown("layout", name, layouts.iter().map(|layout| layout.key));
        }
        layout.cloned().map(Rc::new)
    };
    root.entries("places").into_iter().map(|place| Item { defaults: layout_of(&place), ..place }).collect()
}
