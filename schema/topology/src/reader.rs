//! Walks a TOML document, and collects every fault with its line instead of stopping at the first.

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;
use std::str::FromStr;

use bifrost_bigraph::Value;
use bifrost_source::{Diagnostic, Diagnostics, Source};
use toml::Spanned;
use toml::de::DeValue;

use crate::Props;

/// Finding a fault's line costs a pass over the file, so faults past this many are dropped.
const MOST_FAULTS: usize = 1000;

/// A file, and the faults found so far in it and the files that are read with it.
pub struct Reader {
    pub source: Source,
    found: Rc<RefCell<Diagnostics>>,
}

impl Reader {
    pub fn new(source: Source) -> Self {
        Self { source, found: Rc::default() }
    }

    /// A reader of another file, whose faults are collected with this one's.
    pub fn beside(&self, source: Source) -> Self {
        Self { source, found: self.found.clone() }
    }

    pub fn report(&self, diagnostic: Diagnostic) {
        let mut found = self.found.borrow_mut();
        if found.0.len() < MOST_FAULTS && !found.0.contains(&diagnostic) {
            found.push(diagnostic);
        }
    }

    pub fn report_all(&self, diagnostics: Diagnostics) {
        diagnostics.0.into_iter().for_each(|diagnostic| self.report(diagnostic));
    }

    pub fn error(&self, at: &Range<usize>, message: impl Into<String>) -> Diagnostic {
        match self.found.borrow().0.len() < MOST_FAULTS {
            true => self.source.error(at.clone(), message),
            false => Diagnostic::in_file(&self.source.name, message),
        }
    }

    /// What was found: this file's faults first, each file's in the order of its lines.
    pub fn finish(&self) -> Diagnostics {
        let mut found = self.found.take();
        found.0.sort_by_key(|fault| (fault.file != self.source.name, fault.file.clone(), fault.line));
        found
    }
}

/// A value, with the key that it stands under.
#[derive(Clone)]
pub struct Item<'a> {
    pub reader: &'a Reader,
    pub key: &'a str,
    pub key_at: Range<usize>,
    pub value: &'a Spanned<DeValue<'a>>,
    /// For a table, another that gives the entries which it lacks: its layout's.
    pub defaults: Option<Rc<Self>>,
}

/// A table whose keys have been checked.
pub struct Table<'a> {
    owner: Item<'a>,
    items: Vec<Item<'a>>,
}

impl<'a> Table<'a> {
    pub fn get(&self, key: &str) -> Option<&Item<'a>> {
        self.items.iter().find(|item| item.key == key)
    }

    pub fn require(&self, key: &str, example: &str) -> Option<&Item<'a>> {
        if self.get(key).is_none() && self.owner.value.get_ref().is_table() {
            self.owner.refuse_key(format!("`{key}` is missing"), format!("add `{key} = {example}`"));
        }
        self.get(key)
    }

    pub fn list(&self, key: &str) -> Vec<Item<'a>> {
        self.items.iter().filter(|item| item.key == key).flat_map(Item::list).collect()
    }

    /// The entries under a key, from every file that has it. They are sorted, so moving one changes nothing.
    pub fn entries(&self, key: &str) -> Vec<Item<'a>> {
        let mut entries: Vec<_> =
            self.items.iter().filter(|item| item.key == key).flat_map(Item::entries).collect();
        entries.sort_by_key(|entry| entry.key);
        entries.dedup_by(|again, first| {
            if again.key == first.key {
                again.refuse_key(
                    format!("`{}` is declared at {} too", again.key, first.origin()),
                    "remove one of them",
                );
            }
            again.key == first.key
        });
        entries
    }

    /// Adds the keys of an included file.
    pub fn extend(&mut self, other: Self) {
        self.items.extend(other.items);
    }

    pub fn props(&self, key: &str) -> Props {
        let mut props = Props::new();
        self.entries(key).iter().for_each(|item| item.add_prop(item.key, &mut props));
        props
    }
}

impl<'a> Item<'a> {
    /// A whole file, which errors call `name`.
    pub fn root(reader: &'a Reader, name: &'a str, value: &'a Spanned<DeValue<'a>>) -> Self {
        Self { reader, key: name, key_at: 0..0, value, defaults: None }
    }

    /// The file and line of its key.
    pub fn origin(&self) -> String {
        format!("{}:{}", self.reader.source.name, self.reader.source.line_of(self.key_at.start))
    }

    pub fn at(&self) -> Range<usize> {
        self.value.span()
    }

    /// Reports a fault in the value, and gives no value.
    pub fn refuse<T>(&self, cause: impl Into<String>, remedy: impl Into<String>) -> Option<T> {
        self.reader.report(self.reader.error(&self.at(), cause).help(remedy));
        None
    }

    pub fn refuse_key(&self, cause: impl Into<String>, remedy: impl Into<String>) {
        self.reader.report(self.reader.error(&self.key_at, cause).help(remedy));
    }

    /// Reports that `word`, in the value, is not among the `known` ones of its kind.
    pub fn unknown<'k>(&self, kind: &str, word: &str, known: impl IntoIterator<Item = &'k str>) {
        self.reader.report(
            self.reader.error(&self.at(), format!("there is no {kind} `{word}`")).suggest(word, known),
        );
    }

    fn mistyped<T>(&self, wanted: &str, remedy: &str) -> Option<T> {
        let found = self.value.get_ref().type_str();
        let article = if found.starts_with(['a', 'i']) { "an" } else { "a" };
        self.refuse(format!("`{}` must be {wanted}, not {article} {found}", self.key), remedy)
    }

    pub fn text(&self) -> Option<&'a str> {
        self.value.get_ref().as_str().or_else(|| self.mistyped("text", "write it in double quotes"))
    }

    pub fn flag(&self) -> Option<bool> {
        self.value
            .get_ref()
            .as_bool()
            .or_else(|| self.mistyped("true or false", "write `true` or `false`, with no quotes"))
    }

    pub fn integer(&self) -> Option<i64> {
        let Some(digits) = self.value.get_ref().as_integer() else {
            return self.mistyped("a whole number", "write digits, with no quotes");
        };
        let parsed = i64::from_str_radix(digits.as_str(), digits.radix());
        parsed.ok().or_else(|| self.refuse("the number does not fit in 64 bits", "use a smaller one"))
    }

    pub fn number(&self) -> Option<f64> {
        match self.value.get_ref() {
            DeValue::Integer(_) => self.integer().map(|whole| whole as f64),
            DeValue::Float(digits) => {
                (digits.as_str().parse().ok().filter(|number: &f64| number.is_finite()))
                    .or_else(|| self.refuse("the number is not finite", "write an ordinary number"))
            }
            _ => self.mistyped("a number", "write digits, with no quotes"),
        }
    }

    /// Text that `read` understands, like `example`.
    pub fn read<T>(&self, what: &str, example: &str, read: impl FnOnce(&'a str) -> Option<T>) -> Option<T> {
        let text = self.text()?;
        read(text)
            .or_else(|| self.refuse(format!("`{text}` is not {what}"), format!("write it like {example}")))
    }

    pub fn parse<T: FromStr>(&self, what: &str, example: &str) -> Option<T> {
        self.read(what, example, |text| text.parse().ok())
    }

    pub fn choice<T: Copy>(&self, choices: &[(&str, T)]) -> Option<T> {
        let text = self.text()?;
        let chosen = choices.iter().find(|(name, _)| *name == text).map(|(_, choice)| *choice);
        if chosen.is_none() {
            self.unknown(&format!("`{}` setting", self.key), text, choices.iter().map(|(name, _)| *name));
        }
        chosen
    }

    /// The items of an array. A lone value counts as an array of one.
    pub fn list(&self) -> Vec<Self> {
        match self.value.get_ref() {
            DeValue::Array(values) => {
                values.iter().map(|value| Self { value, defaults: None, ..self.clone() }).collect()
            }
            _ => vec![self.clone()],
        }
    }

    /// The entries of a table whose keys are the user's own names.
    pub fn entries(&self) -> Vec<Self> {
        let Some(table) = self.value.get_ref().as_table() else {
            return self
                .mistyped("a table", &format!("write `{} = {{ key = value }}`", self.key))
                .unwrap_or_default();
        };
        let (reader, mut entries) = (self.reader, Vec::new());
        let mut defaults = self.defaults.as_deref().map(Self::entries).unwrap_or_default();
        for (key, value) in table {
            let default = defaults
                .iter()
                .position(|default| default.key == key.get_ref())
                .map(|at| defaults.remove(at));
            let defaults = default.filter(|default| default.value.get_ref().is_table()).map(Rc::new);
            entries.push(Self { reader, key: key.get_ref(), key_at: key.span(), value, defaults });
        }
        entries.extend(defaults);
        entries
    }

    /// A table that may hold only the `known` keys.
    pub fn table(&self, known: &[&str]) -> Table<'a> {
        let (items, strays): (Vec<_>, _) =
            self.entries().into_iter().partition(|item| known.contains(&item.key));
        for Self { key, key_at, reader, .. } in strays {
            let fault = reader.error(&key_at, format!("unknown key `{key}` in `{}`", self.key));
            self.reader.report(fault.suggest(key, known.iter().copied()));
        }
        Table { owner: self.clone(), items }
    }

    /// Adds the value as the property `name`. The entries of a table become `name_key`.
    pub fn add_prop(&self, name: &str, props: &mut Props) {
        if self.value.get_ref().is_table() {
            self.entries().iter().for_each(|item| item.add_prop(&format!("{name}_{}", item.key), props));
        } else if let Some(value) = self.property() {
            props.insert(name.to_owned(), value);
        }
    }

    pub fn property(&self) -> Option<Value> {
        match self.value.get_ref() {
            DeValue::String(text) => Some(text.as_ref().into()),
            DeValue::Integer(_) => self.integer().map(Value::Int),
            DeValue::Float(_) => self.number().map(Value::Float),
            DeValue::Boolean(flag) => Some(Value::Bool(*flag)),
            DeValue::Datetime(time) => (time.to_string().parse().ok().map(Value::Time)).or_else(|| {
                self.refuse("a time needs a date and an offset", "write it like 2027-03-01T09:00:00+01:00")
            }),
            DeValue::Array(_) => Some(Value::List(self.list().iter().filter_map(Self::property).collect())),
            DeValue::Table(_) => self.refuse("a property's list cannot hold a table", "use plain values"),
        }
    }
}
