//! A crash-safe, versioned file of records. A damaged one is reported, never replaced.

use std::panic::UnwindSafe;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
pub use bifrost_core::{Records, read_under};
use redb::backends::InMemoryBackend;
use redb::{Database, ReadableDatabase, ReadableTable, StorageBackend, TableDefinition};

const RECORDS: TableDefinition<&str, &[u8]> = TableDefinition::new("records");
const FORMAT_KEY: &str = "format";
const FORMAT: &str = "1";
const CACHE_BYTES: usize = 256 << 10;

/// The error for a store that is damaged, or on a disk that takes no writes. An agent can go on without it.
#[derive(Debug)]
pub struct Unusable(String);

impl std::fmt::Display for Unusable {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Unusable {}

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
        // redb writes to a file as it tries to repair it, so damage is first looked for in a copy.
        // The copy of a store that another agent is writing may be torn, and that is no damage.
        let is_open =
            || matches!(builder().open_read_only(path), Err(redb::DatabaseError::DatabaseAlreadyOpen));
        if let Err(error) = Self::salvage(path)
            && !std::panic::catch_unwind(is_open).unwrap_or(false)
        {
            return Err(error);
        }
        let (database, records) = load(path, || Ok(builder().open(path)?))?;
        Ok((Self { path: path.to_owned(), database: Some(database) }, records))
    }

    /// Reads all of the store at `path`, and writes nothing there. After a crash redb must repair a file before
    /// it can read it, so this works on a copy in memory.
    pub fn salvage(path: &Path) -> Result<Records> {
        let copy = || {
            let (bytes, copy) = (std::fs::read(path)?, InMemoryBackend::new());
            copy.set_len(bytes.len() as u64).map_err(std::io::Error::other)?;
            copy.write(0, &bytes).map_err(std::io::Error::other)?;
            Ok(builder().create_with_backend(copy)?)
        };
        Ok(load(path, copy)?.1)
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

/// The error for a record that is there, but makes no sense.
pub fn damaged(path: &Path, cause: impl std::fmt::Display) -> anyhow::Error {
    anyhow!(Unusable(format!(
        "{} is damaged ({cause}), and has been left as it is. Put back a copy, or move it away to start without what it held",
        path.display()
    )))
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

fn load(
    path: &Path,
    open: impl FnOnce() -> Result<Database, redb::Error> + UnwindSafe,
) -> Result<(Database, Records)> {
    // redb trusts its own pages, and panics on some that are damaged.
    let read = std::panic::catch_unwind(|| read(open()?))
        .unwrap_or_else(|_| Err(redb::Error::Corrupted("a page is unreadable".into())));
    let (database, mut records) = read.map_err(|error| unreadable(path, &error))?;
    match records.remove(FORMAT_KEY).as_deref().map(String::from_utf8_lossy) {
        Some(format) if format == FORMAT => Ok((database, records)),
        Some(format) => {
            bail!(
                "{} has format {format}, and this release reads format {FORMAT}. Upgrade Bifröst",
                path.display()
            )
        }
        None => Err(unreadable(path, &redb::Error::Corrupted("it has no format version".into()))),
    }
}

fn read(mut database: Database) -> Result<(Database, Records), redb::Error> {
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
    let why = match error {
        redb::Error::Io(cause) if cause.kind() == std::io::ErrorKind::StorageFull => {
            "the disk is full. Free some space".to_owned()
        }
        _ => format!("{error}. Check the disk, and the folder's permissions"),
    };
    Unusable(format!("cannot write {}: {why}", path.display())).into()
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
                assert!(fs::read(&path).unwrap() == damage);
            }
        }
    }

    #[test]
    fn a_store_that_was_never_closed_is_salvaged_and_left_as_it_is() {
        let folder = tempfile::tempdir().unwrap();
        let (path, crashed) = (filled(folder.path()), folder.path().join("crashed.redb"));
        let (mut store, _) = Store::open(&path).unwrap();
        store.commit([("visitor", Some(&b"in"[..]))]).unwrap();
        fs::copy(&path, &crashed).unwrap();
        let before = fs::read(&crashed).unwrap();
        assert_eq!(Vec::from_iter(Store::salvage(&crashed).unwrap().into_keys()), ["door", "visitor"]);
        assert_eq!(fs::read(&crashed).unwrap(), before);
    }

    #[test]
    fn a_later_format_asks_for_an_upgrade() {
        let folder = tempfile::tempdir().unwrap();
        let path = filled(folder.path());
        Store::open(&path).unwrap().0.commit([(FORMAT_KEY, Some(&b"2"[..]))]).unwrap();
        assert!(Store::open(&path).err().unwrap().to_string().contains("has format 2"));
    }
}
