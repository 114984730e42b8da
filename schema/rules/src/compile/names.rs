//! Looks up controls, properties, ports and outer names, and suggests the nearest to an unknown one.

use bifrost_bigraph::{ControlId, Key, Type, geometry};

use super::{Checked, Compiler};
use crate::rule::Field;
use crate::syntax::Word;

/// A site that has a property of this name keeps it.
const WRITTEN_NAME: &str = "written_name";

pub(super) fn plural(control: &str) -> String {
    let vowel_before_y = ["ay", "ey", "oy", "uy"].iter().any(|end| control.ends_with(end));
    match control.strip_suffix('y') {
        Some(stem) if !vowel_before_y => format!("{stem}ies"),
        _ if ["s", "x", "z", "ch", "sh"].iter().any(|end| control.ends_with(end)) => format!("{control}es"),
        _ => format!("{control}s"),
    }
}

impl Compiler<'_> {
    /// The control, and whether the word is its plural.
    pub fn control(&mut self, word: &Word) -> Checked<(ControlId, bool)> {
        let text = word.text.as_str();
        let singulars = [
            text.strip_suffix('s').map(String::from),
            text.strip_suffix("es").map(String::from),
            text.strip_suffix("ies").map(|stem| format!("{stem}y")),
            (text == "People").then(|| "Person".into()),
        ];
        let counted = || singulars.iter().flatten().find_map(|singular| self.controls.control(singular));
        let found = self.controls.control(text).map(|one| (one, false)).or_else(|| Some((counted()?, true)));
        found.ok_or_else(|| {
            let mut known = self.control_names();
            if text.ends_with('s') {
                known.extend(self.control_names().iter().map(|name| plural(name)));
            }
            self.unknown(word, format!("there is no control `{text}`"), known)
        })
    }

    pub fn control_names(&self) -> Vec<String> {
        self.controls.iter().map(|control| self.controls.name(control).into()).collect()
    }

    pub fn is_a(&self, control: ControlId, base: &str) -> bool {
        self.controls.control(base).is_some_and(|base| self.controls.is_a(control, base))
    }

    /// A property that a node matched by this control may have, with its type if the control declares one.
    pub fn field(&mut self, control: ControlId, word: &Word) -> Checked<(Field, Option<Type>)> {
        match word.text.as_str() {
            "id" => return Ok((Field::Id, Some(Type::Text))),
            "name" => return Ok((Field::Name, Some(Type::Text))),
            _ => {}
        }
        if let Some(declared) =
            self.controls.key(&word.text).and_then(|key| self.controls.property(control, key))
        {
            self.novelties.extend((self.doubt == Some(declared.key)).then_some("doubt"));
            return Ok((Field::Property(declared.key), Some(declared.ty)));
        }
        let refined = self.refinements(control).flat_map(|control| self.controls.properties(control));
        let mut known: Vec<String> =
            refined.map(|property| self.controls.key_name(property.key).into()).collect();
        let is_own = |name: &String| name == WRITTEN_NAME;
        let in_graph = self.context.iter().flat_map(|context| &context.properties);
        if word.text == WRITTEN_NAME && !known.iter().chain(in_graph).any(is_own) {
            self.novelties.insert(WRITTEN_NAME);
            return Ok((Field::WrittenName, Some(Type::Text)));
        }
        known.extend(
            ["id", "name", WRITTEN_NAME].iter().chain(geometry::PROPERTIES).map(|name| name.to_string()),
        );
        Ok((Field::Property(self.key(control, word, "property", known)?), None))
    }

    pub fn port(&mut self, control: ControlId, word: &Word) -> Checked<Key> {
        let ports = self.refinements(control).flat_map(|control| self.controls.ports(control));
        let known = ports.map(|port| self.controls.key_name(*port).into()).collect();
        self.key(control, word, "port", known)
    }

    pub fn outer(&mut self, word: &Word) -> Checked<()> {
        if let Some(bounds) = self.bounds() {
            if bounds.has_outer(&word.text) {
                return Ok(());
            }
            let help = format!("ask for `--outer {}`", word.text);
            return Err(self.deny(&word.span, "use this outer name", &help));
        }
        match self.context {
            Some(context) if !context.outers.iter().any(|outer| *outer == word.text) => Err(self.unknown(
                word,
                format!("there is no outer name `{}`", word.text),
                context.outers.clone(),
            )),
            _ => Ok(()),
        }
    }

    fn refinements(&self, base: ControlId) -> impl Iterator<Item = ControlId> {
        self.controls.iter().filter(move |control| self.controls.is_a(*control, base))
    }

    fn key(&mut self, control: ControlId, word: &Word, what: &str, mut known: Vec<String>) -> Checked<Key> {
        let undeclared = self.context.map_or(&[][..], |context| &context.properties);
        let (submitted, met) = (self.submission.is_some(), self.controls.key(&word.text).is_some());
        // The graph of a submitted rule is already running, and would not know a new key.
        let listed = !submitted && known.iter().chain(undeclared).any(|name| *name == word.text);
        if listed || met && (submitted || self.context.is_none()) {
            let key = self.controls.intern_key(&word.text);
            return key.map_err(|error| self.error(&word.span, error.to_string(), "choose another name"));
        }
        known.extend_from_slice(undeclared);
        Err(self.unknown(
            word,
            format!("`{}` has no {what} `{}`", self.controls.name(control), word.text),
            known,
        ))
    }
}
