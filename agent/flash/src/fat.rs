//! The FAT file system inside an image, as a boot partition.

use std::io::{self, Read, Write};

use fatfs::{Date, DateTime, FileSystem, FsOptions, Time, TimeProvider};

use crate::{
    boot::{MOST_TEXT, Partition},
    overlay::Overlay,
};

pub(crate) type Fat<'a, 'b> = FileSystem<&'a mut Overlay<'b>>;

pub(crate) fn mount<'a, 'b>(overlay: &'a mut Overlay<'b>) -> io::Result<Fat<'a, 'b>> {
    FileSystem::new(overlay, FsOptions::new().time_provider(&Clock))
}

impl Partition for Fat<'_, '_> {
    const IS_CARD: bool = false;

    fn has(&self, name: &str) -> bool {
        self.root_dir().open_file(name).is_ok()
    }

    fn read(&self, name: &str) -> io::Result<String> {
        io::read_to_string(self.root_dir().open_file(name)?.take(MOST_TEXT))
    }

    fn write(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        let mut file = self.root_dir().create_file(name)?;
        file.truncate()?;
        file.write_all(bytes)?;
        file.flush()
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.root_dir().remove(name)
    }

    fn free_bytes(&self) -> io::Result<u64> {
        let stats = self.stats()?;
        Ok(u64::from(stats.free_clusters()) * u64::from(stats.cluster_size()))
    }
}

/// Without one, `fatfs` dates files to day 0 of month 0.
#[derive(Debug)]
struct Clock;

impl TimeProvider for Clock {
    fn get_current_date(&self) -> Date {
        self.get_current_date_time().date
    }

    fn get_current_date_time(&self) -> DateTime {
        let now = jiff::tz::Offset::UTC.to_datetime(jiff::Timestamp::now());
        let [month, day, hour, min, sec] = [now.month(), now.day(), now.hour(), now.minute(), now.second()]
            .map(|it| it.unsigned_abs().into());
        let year = now.year().clamp(1980, 2107).unsigned_abs();
        DateTime { date: Date { year, month, day }, time: Time { hour, min, sec, millis: 0 } }
    }
}
