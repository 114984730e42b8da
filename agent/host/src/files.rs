//! Files that only their owner can read, and that a crash or a power cut leaves whole: old or new.
//!
//! A file has one writer at a time.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{LazyLock, mpsc};

use anyhow::{Context, Result, anyhow, ensure};
use bifrost_source::Source;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

const FORMAT: u32 = 1;
const MAX_TEXT: u64 = 4 << 20;

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format: u32,
    record: T,
}

/// Replaces a file, and returns once the change would outlast a power cut.
pub fn replace(path: &Path, bytes: &[u8]) -> io::Result<()> {
    replace_with(path, |mut file, _| file.write_all(bytes))
}

/// As [`replace`], for what is too large for memory. `fill` is given an empty draft, and the draft's path.
pub fn replace_with<E: From<io::Error>>(
    path: &Path,
    fill: impl FnOnce(&File, &Path) -> Result<(), E>,
) -> Result<(), E> {
    swap(path, |file, draft| fill(file, draft).and_then(|()| Ok(file.sync_all()?)))?;
    Ok(sync_folder_of(path)?)
}

/// Replaces a file without waiting for the disk. It outlasts the agent's death, but not a power cut.
pub fn replace_unsynced(path: &Path, bytes: &[u8]) -> io::Result<()> {
    swap(path, |mut file, _| file.write_all(bytes))
}

/// Makes a file durably, and never overwrites one.
pub fn create(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let mut file = create_new(path)?;
    file.write_all(bytes).and_then(|()| file.sync_all()).inspect_err(|_| _ = fs::remove_file(path))?;
    sync_folder_of(path)
}

/// Removes a file durably. It need not exist.
pub fn remove(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        removed => removed.and_then(|()| sync_folder_of(path)),
    }
}

/// Makes a private folder, and those above it, unless it exists.
pub fn make_folder(folder: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder)
}

/// The versioned JSON record in a file, or None if there is no such file.
pub fn read_record<T: DeserializeOwned>(path: &Path) -> Result<Option<T>> {
    let read = || {
        let bytes = match fs::read(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            other => other?,
        };
        let stored: Versioned<serde_json::Value> = serde_json::from_slice(&bytes)?;
        ensure!(stored.format == FORMAT, "a later release of bifrost wrote it");
        Ok(Some(serde_json::from_value(stored.record)?))
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}

/// Replaces a record, making its folder if need be. It outlasts a power cut if it is `durable`.
pub fn write_record(path: &Path, record: &impl Serialize, durable: bool) -> Result<()> {
    let write = || {
        let (bytes, folder) = (serde_json::to_vec(&Versioned { format: FORMAT, record })?, folder_of(path));
        make_folder(&folder)?;
        if !durable {
            return replace_unsynced(path, &bytes);
        }
        replace(path, &bytes)?;
        // The folder itself may be new.
        sync_folder_of(&folder)
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

/// A small text file that may hold a secret, so the error never quotes it.
pub fn read_text(path: &Path) -> Result<String> {
    Ok(Source::read(path, MAX_TEXT).map_err(|fault| anyhow!("{}: {}", path.display(), fault.message))?.text)
}

/// Queues work for a thread of its own, so that a slow card holds up no other task of an async caller.
///
/// Work is done in the order of the calls, even if the future is dropped, so a removal never overtakes a write.
pub fn in_turn<T: Send + 'static, Work: FnOnce() -> Result<T> + Send + 'static>(
    work: Work,
) -> impl Future<Output = Result<T>> + use<T, Work> {
    static QUEUE: LazyLock<mpsc::Sender<Box<dyn FnOnce() + Send>>> = LazyLock::new(|| {
        let (queue, queued) = mpsc::channel::<Box<dyn FnOnce() + Send>>();
        _ = std::thread::Builder::new()
            .name("files".into())
            .spawn(|| queued.into_iter().for_each(|work| work()));
        queue
    });
    let (done, result) = tokio::sync::oneshot::channel();
    // Without the thread, the work is dropped here, and the caller hears so below.
    _ = QUEUE.send(Box::new(move || _ = done.send(work())));
    async { result.await.context("there is no thread to write files")? }
}

fn swap<E: From<io::Error>>(path: &Path, fill: impl FnOnce(&File, &Path) -> Result<(), E>) -> Result<(), E> {
    let draft = path.with_added_extension("part");
    // A draft that an interrupted run left is not reused, since others may be able to read it.
    _ = fs::remove_file(&draft);
    let filled = fill(&create_new(&draft)?, &draft);
    filled.and_then(|()| Ok(fs::rename(&draft, path)?)).inspect_err(|_| _ = fs::remove_file(&draft))
}

fn create_new(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).create_new(true).mode(0o600).open(path)
}

fn folder_of(path: &Path) -> PathBuf {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new(".")).to_owned()
}

/// A file's name is kept in its folder, so a new name is not on the disk until the folder is.
fn sync_folder_of(path: &Path) -> io::Result<()> {
    match File::open(folder_of(path)).and_then(|folder| folder.sync_all()) {
        // Some shared and network file systems cannot sync a folder, and have nothing better to offer.
        Err(error) if matches!(error.kind(), ErrorKind::InvalidInput | ErrorKind::Unsupported) => Ok(()),
        synced => synced,
    }
}
