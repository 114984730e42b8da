//! Files are replaced whole or not at all, and stay private.

use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;

use bifrost_host::files;

#[test]
fn a_write_that_fails_half_way_leaves_the_old_file_and_no_draft() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("key");
    fs::write(folder.path().join("key.part"), "left by a crash, for all to read").unwrap();
    files::replace(&path, b"old").unwrap();
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let failed = files::replace_with(&path, |mut file, _| {
        file.write_all(b"half")?;
        Err(io::Error::other("the disk is full"))
    });
    assert!(failed.is_err() && files::create(&path, b"new").is_err());
    assert_eq!((fs::read(&path).unwrap(), fs::read_dir(&folder).unwrap().count()), (b"old".into(), 1));
    files::remove(&path).unwrap();
    files::remove(&path).unwrap();
    assert!(!path.exists());
}

#[test]
fn a_record_of_a_later_release_is_refused_by_name() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("new/count.json");
    assert_eq!(files::read_record::<u8>(&path).unwrap(), None);
    files::write_record(&path, &7, true).unwrap();
    assert_eq!(fs::read_to_string(&path).unwrap(), r#"{"format":1,"record":7}"#);
    fs::write(&path, r#"{"format":2,"record":7}"#).unwrap();
    let error = format!("{:#}", files::read_record::<u8>(&path).unwrap_err());
    assert!(error.contains("count.json") && error.contains("later release"), "{error}");
}
