//! Disk images: unpacking a stock one, and saving it with one Pi's setup.

use std::{
    env,
    fs::{self, File},
    io::{self, BufReader, Read, Seek},
    ops::Range,
    os::unix::fs::{FileExt, OpenOptionsExt},
    path::Path,
    process,
};

use anyhow::{Context, Result, ensure};
use bifrost_host::files;
use lzma_rust2::XzReader;
use mbrman::MBRHeader;

use crate::{
    Mechanism, Setup,
    boot::{self, Partition, RESULT, WANTED},
    fat,
    overlay::{Overlay, SECTOR},
    setup::INSTALLER,
};

const XZ: &[u8; 6] = b"\xfd7zXZ\0";
const FAT_TYPES: [u8; 4] = [0x06, 0x0b, 0x0c, 0x0e];
const CHUNK: usize = 1 << 20;
const MOST_BYTES: u64 = 64 << 30;
const MOST_XZ_MEMORY_KIB: u32 = 1 << 20;

/// The slow parts of the work.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    /// Decompressing the stock image.
    Unpacking,
    /// Writing a file or a card.
    Writing,
    /// Reading a card back.
    Verifying,
}

/// Is told the step, the bytes done, and the bytes in all.
pub type Progress<'a> = &'a dyn Fn(Step, u64, u64);

/// An image of Raspberry Pi OS as it was published.
pub struct Stock {
    file: File,
    length: u64,
    boot: Range<u64>,
}

/// A stock image with one Pi's setup.
pub struct Image<'a> {
    /// What will start its installer.
    pub mechanism: Mechanism,
    pub(crate) length: u64,
    overlay: Overlay<'a>,
}

impl Stock {
    /// Opens a `.img` or `.img.xz`, and refuses one that the installer would not work on.
    pub fn open(path: &Path, progress: Progress) -> Result<Self> {
        Self::read(path, progress).with_context(|| path.display().to_string())
    }

    /// Adds a setup, in memory.
    pub fn prepare(&self, setup: &Setup, invitation: &str) -> Result<Image<'_>> {
        let mut overlay = Overlay::new(&self.file, self.boot.clone());
        let fat = fat::mount(&mut overlay)?;
        let mechanism = boot::prepare(&fat, setup, invitation)?;
        fat.unmount()?;
        Ok(Image { mechanism, length: self.length, overlay })
    }

    fn read(path: &Path, progress: Progress) -> Result<Self> {
        ensure!(fs::metadata(path)?.is_file(), "this is no file: name a .img or .img.xz");
        let (mut file, mut magic) = (File::open(path)?, [0; 6]);
        if file.read_exact_at(&mut magic, 0).is_ok() && magic == *XZ {
            file = unpack(&file, scratch(path)?, progress)?;
        }
        let length = file.metadata()?.len();
        let table = MBRHeader::read_from(&mut file).ok();
        let table = table.with_context(|| format!("this is no disk image: {WANTED}, as .img or .img.xz"))?;
        let partitions: Vec<_> = (table.iter().filter(|(_, entry)| entry.is_used()))
            .map(|(_, entry)| {
                let [start, size] =
                    [entry.starting_lba, entry.sectors].map(|it| u64::from(it) * SECTOR as u64);
                (entry.sys, start..start + size)
            })
            .collect();
        ensure!(
            partitions.iter().all(|(_, range)| range.end <= length),
            "it ends before its partitions do: download it again"
        );
        let boot = partitions.into_iter().next().filter(|(kind, _)| FAT_TYPES.contains(kind));
        let (_, boot) = boot.with_context(|| format!("its first partition is not FAT: {WANTED}"))?;
        let stock = Self { file, length, boot };
        stock.check()?;
        Ok(stock)
    }

    fn check(&self) -> Result<()> {
        let mut overlay = Overlay::new(&self.file, self.boot.clone());
        let fat = fat::mount(&mut overlay).context("its boot partition is damaged, so download it again")?;
        boot::recognise(&fat)?;
        ensure!(
            !fat.has(INSTALLER) && !fat.has(RESULT),
            "it was flashed before, so a copy would carry another agent's secrets: use the stock image"
        );
        Ok(())
    }
}

impl Image<'_> {
    /// Writes a sparse file that only its owner can read. It replaces an earlier one whole, or not at all.
    pub fn save(&self, path: &Path, progress: Progress) -> Result<()> {
        files::replace_with(path, |file, _| {
            self.each_chunk(Step::Writing, progress, |chunk, at| Ok(write_sparse(file, chunk, at)?))?;
            anyhow::Ok(file.set_len(self.length)?)
        })
        .with_context(|| format!("cannot write {}", path.display()))
    }

    /// Hands over the whole image in order, each piece with its offset.
    pub(crate) fn each_chunk(
        &self,
        step: Step,
        progress: Progress,
        mut take: impl FnMut(&[u8], u64) -> Result<()>,
    ) -> Result<()> {
        let mut buffer = vec![0; CHUNK];
        for at in (0..self.length).step_by(CHUNK) {
            progress(step, at, self.length);
            let chunk = &mut buffer[..(self.length - at).min(CHUNK as u64) as usize];
            self.overlay.read_image(chunk, at)?;
            take(chunk, at)?;
        }
        progress(step, self.length, self.length);
        Ok(())
    }
}

/// A file with no name, beside the image if that can be, since /tmp is often too small.
fn scratch(image: &Path) -> Result<File> {
    let name = format!(".bifrost-unpacked-{}", process::id());
    let create = |path: &Path| create_private(path).and_then(|file| fs::remove_file(path).map(|()| file));
    create(&image.with_file_name(&name))
        .or_else(|_| create(&env::temp_dir().join(&name)))
        .context("there is nowhere to unpack it, so set TMPDIR to a folder that you can write in")
}

fn unpack(mut packed: &File, into: File, progress: Progress) -> Result<File> {
    let total = packed.metadata()?.len();
    let mut reader = XzReader::new_mem_limit(BufReader::new(packed), true, MOST_XZ_MEMORY_KIB);
    let (mut chunk, mut length) = (Vec::with_capacity(CHUNK), 0);
    loop {
        chunk.clear();
        let read = reader.by_ref().take(CHUNK as u64).read_to_end(&mut chunk);
        if read.context("it is damaged or cut short, so download it again")? == 0 {
            into.set_len(length)?;
            return Ok(into);
        }
        write_sparse(&into, &chunk, length).context("cannot unpack it")?;
        length += chunk.len() as u64;
        ensure!(length <= MOST_BYTES, "it unpacks to more than {} GiB: {WANTED}", MOST_BYTES >> 30);
        progress(Step::Unpacking, packed.stream_position()?, total);
    }
}

fn create_private(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).create_new(true).mode(0o600).open(path)
}

fn write_sparse(file: &File, chunk: &[u8], at: u64) -> io::Result<()> {
    // Each byte equals the next, and the first is zero.
    let is_blank =
        chunk.split_first().is_none_or(|(first, rest)| *first == 0 && *rest == chunk[..rest.len()]);
    if is_blank { Ok(()) } else { file.write_all_at(chunk, at) }
}
