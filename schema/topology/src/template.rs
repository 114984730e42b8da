//! Text with placeholders, written `${name}`, that a rule's arguments fill.

use serde::{Deserialize, Serialize};

use crate::reader::Item;

/// Text with placeholders.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Template(String);

/// A part of a [`Template`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Piece<'a> {
    /// What the operator wrote.
    Text(&'a str),
    /// The name of an argument.
    Placeholder(&'a str),
}

impl Template {
    /// The placeholder that needs no argument: the label of the matched place.
    pub const PLACE: &str = "place";

    /// Text in which `${name}` is a placeholder, and `$$` a dollar.
    pub fn new(text: &str) -> Self {
        Self(text.to_owned())
    }

    /// Its parts, in order.
    pub fn pieces(&self) -> impl Iterator<Item = Piece<'_>> {
        let mut rest = self.0.as_str();
        std::iter::from_fn(move || {
            let first = rest.chars().next()?.len_utf8();
            let piece;
            (piece, rest) = if let Some(after) = rest.strip_prefix("$$") {
                (Piece::Text("$"), after)
            } else if let Some(inside) = rest.strip_prefix("${") {
                inside
                    .split_once('}')
                    .map_or((Piece::Placeholder(""), ""), |(name, after)| (Piece::Placeholder(name), after))
            } else {
                let (text, after) =
                    rest.split_at(rest[first..].find('$').map_or(rest.len(), |at| first + at));
                (Piece::Text(text), after)
            };
            Some(piece)
        })
    }

    pub(crate) fn placeholders(&self) -> impl Iterator<Item = &str> {
        self.pieces().filter_map(|piece| if let Piece::Placeholder(name) = piece { Some(name) } else { None })
    }

    /// What it is with every placeholder filled by `filler`.
    pub(crate) fn sample(&self, filler: &str) -> String {
        self.pieces().map(|piece| if let Piece::Text(text) = piece { text } else { filler }).collect()
    }

    pub(crate) fn read(item: &Item) -> Option<Self> {
        let template = Self::new(item.text()?);
        let is_name = |placeholder: &str| {
            placeholder.starts_with(|c: char| c.is_ascii_alphabetic())
                && placeholder.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
        };
        if let Some(placeholder) =
            template.placeholders().find(|placeholder| ["name", "at"].contains(placeholder))
        {
            return item.refuse(
                format!("every effect has an argument `{placeholder}` of its own"),
                "call the placeholder otherwise",
            );
        }
        if !template.placeholders().all(is_name) || template.0.contains('\0') {
            return item.refuse(
                "this text has a broken placeholder",
                "write a placeholder like ${who}, and a dollar as $$",
            );
        }
        Some(template)
    }
}

/// The arguments that a rule must give for these templates.
pub(crate) fn arguments<'a>(templates: impl IntoIterator<Item = &'a Template>) -> Vec<String> {
    let placeholders = templates
        .into_iter()
        .flat_map(Template::placeholders)
        .filter(|placeholder| *placeholder != Template::PLACE);
    placeholders.map(str::to_owned).collect::<std::collections::BTreeSet<_>>().into_iter().collect()
}
