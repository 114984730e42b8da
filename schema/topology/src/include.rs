//! The files that a topology names: where they are, and the TOML of those that it includes.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use bifrost_source::{Diagnostic, Source};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::reader::{Item, Reader};

/// Of a topology file, and of each text file that it names.
pub(crate) const MAX_BYTES: u64 = 8 << 20;

/// A file's TOML as far as it can be made out, and the first slip on each line where it cannot.
pub(crate) fn parse(reader: &Reader) -> (Spanned<DeValue<'_>>, Vec<Diagnostic>) {
    let (document, errors) = DeTable::parse_recoverable(&reader.source.text);
    let mut lines = BTreeSet::new();
    let faults =
        errors.iter().take(100).map(|error| reader.error(&error.span().unwrap_or_default(), error.message()));
    let faults = faults.filter(|fault| lines.insert(fault.line));
    let faults =
        faults.map(|fault| fault.help("this is TOML: text goes in double quotes, and each key appears once"));
    (Spanned::new(0..0, DeValue::Table(document.into_inner())), faults.collect())
}

/// A reader for each file that a list names. A `*` in a file's name stands for any text.
pub(crate) fn readers(names: &[Item]) -> Vec<Reader> {
    let (mut readers, mut seen) = (Vec::new(), BTreeSet::new());
    for item in names {
        let Some(path) = path(item) else { continue };
        let sources = match path.file_name().and_then(|name| name.to_str()).filter(|name| name.contains('*'))
        {
            None => Vec::from_iter(read(item, MAX_BYTES)),
            Some(pattern) => {
                // Editors keep their drafts and locks under names like these.
                let is_meant = |name: &String| !name.starts_with(['.', '~']) && matches(pattern, name);
                let found: BTreeSet<_> =
                    siblings(&path).filter(is_meant).map(|name| path.with_file_name(name)).collect();
                if found.is_empty() {
                    item.refuse::<()>(
                        format!("no file matches {}", path.display()),
                        "`*` works only in the last name of a path",
                    );
                }
                let read =
                    |file| Source::read(file, MAX_BYTES).map_err(|fault| item.reader.report(fault)).ok();
                found.into_iter().filter_map(read).collect()
            }
        };
        let real = |name: &str| Path::new(name).canonicalize().ok();
        seen.insert(real(&item.reader.source.name));
        let unseen = sources.into_iter().filter(|source| seen.insert(real(&source.name)));
        readers.extend(unseen.map(|source| item.reader.beside(source)));
    }
    readers
}

/// The file that an item names.
pub(crate) fn read(file: &Item, max_bytes: u64) -> Option<Source> {
    let path = path(file)?;
    if !path.is_file() {
        let beside: Vec<String> = siblings(&path).take(1000).collect();
        let wanted = file.text()?.rsplit('/').next()?;
        let remedy = match bifrost_source::nearest(wanted, beside.iter().map(String::as_str)) {
            Some(near) if near != wanted => format!("did you mean `{near}`?"),
            _ => "a relative path starts at the folder of the file that it is written in".to_owned(),
        };
        return file.refuse(format!("there is no file {}", path.display()), remedy);
    }
    Source::read(path, max_bytes).map_err(|fault| file.reader.report(fault)).ok()
}

fn path(file: &Item) -> Option<PathBuf> {
    Some(Path::new(&file.reader.source.name).with_file_name("").join(file.text()?))
}

fn siblings(path: &Path) -> impl Iterator<Item = String> {
    let folder = std::fs::read_dir(path.with_file_name(".")).into_iter().flatten().flatten();
    folder.filter_map(|entry| entry.file_name().into_string().ok())
}

fn matches(pattern: &str, name: &str) -> bool {
    let mut parts = pattern.split('*');
    let (first, last) = (parts.next().unwrap_or_default(), parts.next_back().unwrap_or_default());
    let middle = name.strip_prefix(first).and_then(|rest| rest.strip_suffix(last));
    middle.and_then(|middle| parts.try_fold(middle, |rest, part| Some(rest.split_once(part)?.1))).is_some()
}
