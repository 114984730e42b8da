//! A crash-safe, versioned file of records. A damaged one is reported, never replaced.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};

const RECORDS: TableDefinition<&str, &[u8]> = TableDefinition::new("records");
const FORMAT_KEY: &str = "format";
const FORMAT: &str = "1";
const CACHE_BYTES: usize = 256 << 10;

/// Every record of a store.
pub type Records = BTreeMap<String, Vec<u8>>;

/// One open store.
pub struct Store {
    path: PathBuf,
    /// None after a failed write: redb takes no more until it is opened again.
    database: Option<Database>,
}

impl Store {
    /// Opens the store at `path`, making it if there is none, and reads all of it.
    pub fn open(path: &Path) -> Result<(Self, Records)> {
        if !path.try_exists().with_context(|| format!("cannot look for {}", path.display()))? {
            create(path).map_err(|error| unwritable(path, &error))?;
        }
        // redb trusts its own pages, and panics on some that are damaged.
        let read = std::panic::catch_unwind(|| read(path))
            .unwrap_or_else(|_| Err(redb::Error::Corrupted("a page is unreadable".into())));
        let (database, mut records) = read.map_err(|error| unreadable(path, &error))?;
        match records.remove(FORMAT_KEY).as_deref().map(String::from_utf8_lossy) {
            Some(format) if format == FORMAT => {
                Ok((Self { path: path.to_owned(), database: Some(database) }, records))
            }
            Some(format) => bail!(
                "{} has format {format}, and this release reads format {FORMAT}. Upgrade Bifröst",
                path.display()
            ),
            None => Err(unreadable(path, &redb::Error::Corrupted("it has no format version".into()))),
        }
    }

    /// Writes all of the changes or none, durably. A None removes its record.
    pub fn commit<'a>(
        &mut self,
        changes: impl IntoIterator<Item = (&'a str, Option<&'a [u8]>)>,
    ) -> Result<()> {
        let attempt = || {
            let database = self.database.take().map_or_else(|| builder().open(&self.path), Ok)?;
            write(&database, changes)?;
            self.database = Some(database);
            Ok(())
        };
        std::convert::identity(attempt)().map_err(|error| unwritable(&self.path, &error))
    }
}

/// The JSON records whose keys start with `prefix`, by the rest of their keys.
pub fn read_under<T: serde::de::DeserializeOwned>(
    records: &Records,
    prefix: &str,
) -> Result<BTreeMap<String, T>> {
    let under = records.iter().filter_map(|(key, json)| Some((key.strip_prefix(prefix)?, json)));
    under.map(|(key, json)| Ok((key.to_owned(), serde_json::from_slice(json)?))).collect()
}

/// The error for a record that is there, but makes no sense.
pub fn damaged(path: &Path, cause: impl std::fmt::Display) -> anyhow::Error {
    anyhow!(
        "{} is damaged ({cause}), and has been left as it is. Put back a copy, or move it away to start without what it held",
        path.display()
    )
}

fn builder() -> redb::Builder {
    let mut builder = Database::builder();
    builder.set_cache_size(CACHE_BYTES);
    builder
}

/// Made under another name, so that an empty or partial file at `path` always means damage.
fn create(path: &Path) -> Result<(), redb::Error> {
    bifrost_host::files::replace_with(path, |_, draft| {
        write(&builder().create(draft)?, [(FORMAT_KEY, Some(FORMAT.as_bytes()))])
    })
}

fn read(path: &Path) -> Result<(Database, Records), redb::Error> {
    let mut database = builder().open(path)?;
    database.check_integrity()?;
    let mut records = Records::new();
    for record in database.begin_read()?.open_table(RECORDS)?.iter()? {
        let (key, value) = record?;
        records.insert(key.value().to_owned(), value.value().to_vec());
    }
    Ok((database, records))
}

fn write<'a>(
    database: &Database,
    changes: impl IntoIterator<Item = (&'a str, Option<&'a [u8]>)>,
) -> Result<(), redb::Error> {
    let mut transaction = database.begin_write()?;
    // With one phase, redb takes damage to the last commit for a crash, and quietly goes back one.
    transaction.set_two_phase_commit(true);
    let mut table = transaction.open_table(RECORDS)?;
    for (key, value) in changes {
        match value {
            Some(value) => table.insert(key, value)?,
            None => table.remove(key)?,
        };
    }
    drop(table);
    Ok(transaction.commit()?)
}

fn unreadable(path: &Path, error: &redb::Error) -> anyhow::Error {
    use std::io::ErrorKind::{InvalidData, UnexpectedEof};
    match error {
        redb::Error::DatabaseAlreadyOpen => {
            anyhow!("another agent has {} open. Stop it, or choose another `--state`", path.display())
        }
        redb::Error::Io(cause) if !matches!(cause.kind(), InvalidData | UnexpectedEof) => {
            unwritable(path, error)
        }
        _ => damaged(path, error),
    }
}

fn unwritable(path: &Path, error: &redb::Error) -> anyhow::Error {
    match error {
        redb::Error::Io(cause) if cause.kind() == std::io::ErrorKind::StorageFull => {
            anyhow!("cannot write {}: the disk is full. Free some space", path.display())
        }
        _ => {
            anyhow!("cannot write {}: {error}. Check the disk, and the folder's permissions", path.display())
        }
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    fn filled(folder: &Path) -> PathBuf {
        let path = folder.join("facts.redb");
        let (mut store, records) = Store::open(&path).unwrap();
        assert!(records.is_empty());
        store.commit([("gone", Some(&b"soon"[..]))]).unwrap();
        store.commit([("door", Some(&b"the-door-is-locked"[..])), ("gone", None)]).unwrap();
        path
    }

    #[test]
    fn records_come_back() {
        let folder = tempfile::tempdir().unwrap();
        let (_, records) = Store::open(&filled(folder.path())).unwrap();
        assert_eq!(records, Records::from([("door".to_owned(), b"the-door-is-locked".to_vec())]));
    }

    #[test]
    fn a_damaged_store_is_reported_and_never_replaced() {
        let folder = tempfile::tempdir().unwrap();
        let path = filled(folder.path());
        let whole = fs::read(&path).unwrap();
        let mut flipped = whole.clone();
        for at in (0..whole.len()).filter(|at| whole[*at..].starts_with(b"the-door")) {
            flipped[at] ^= 1;
        }
        for damage in [Vec::new(), whole[..whole.len() / 2].to_vec(), vec![0x5a; whole.len()], flipped] {
            fs::write(&path, &damage).unwrap();
            for _ in 0..2 {
                let error = Store::open(&path).err().unwrap().to_string();
                assert!(error.contains("is damaged") && error.contains("facts.redb"), "{error}");
                assert_eq!(fs::metadata(&path).unwrap().len(), damage.len() as u64);
            }
        }
    }

    #[test]
    fn a_later_format_asks_for_an_upgrade() {
        let folder = tempfile::tempdir().unwrap();
        let path = filled(folder.path());
        Store::open(&path).unwrap().0.commit([(FORMAT_KEY, Some(&b"2"[..]))]).unwrap();
        assert!(Store::open(&path).err().unwrap().to_string().contains("has format 2"));
    }
}
