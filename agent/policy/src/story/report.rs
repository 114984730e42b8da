//! Finds a site's tests, and says what came of them.

use std::{fs, path::PathBuf};

use bifrost_source::{Diagnostic, Diagnostics};
use bifrost_topology::Topology;
use serde::Serialize;

use super::steps::{Story, StoryFile};

/// What came of a site's tests.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Report {
    /// Every test that ran, in the order of the files.
    pub tests: Vec<Verdict>,
    /// The tests that could not run here. The `failure` of each is a warning that says why.
    pub skipped: Vec<Verdict>,
}

/// What came of one test.
#[derive(Clone, Debug, Serialize)]
pub struct Verdict {
    /// Its name.
    pub name: String,
    /// The file that it is in.
    pub file: String,
    /// The line on which it begins.
    pub line: usize,
    /// The first step that went wrong, with what was found instead.
    pub failure: Option<Diagnostic>,
}

impl Report {
    /// The failure of each test that failed.
    pub fn failures(&self) -> Diagnostics {
        Diagnostics(self.tests.iter().filter_map(|test| test.failure.clone()).collect())
    }
}

impl Verdict {
    /// The verdict on one of a file's stories.
    pub fn new(file: &StoryFile, story: &Story, failure: Option<Diagnostic>) -> Self {
        let line = file.source.line_of(story.at.start);
        Self { name: story.name.clone(), file: file.source.name.clone(), line, failure }
    }
}

/// The `*.tests` files in the topology's folder.
pub fn files_beside(topology: &Topology) -> Result<Vec<PathBuf>, Diagnostic> {
    let folder = topology.folder();
    let entries = fs::read_dir(folder).and_then(Iterator::collect::<Result<Vec<_>, _>>).map_err(|error| {
        Diagnostic::in_file(folder.display().to_string(), format!("cannot look for tests: {error}"))
    })?;
    // Editors and macOS leave hidden twins beside a file.
    let visible = entries.iter().filter(|entry| !entry.file_name().to_string_lossy().starts_with('.'));
    let mut paths: Vec<_> = visible.map(fs::DirEntry::path).collect();
    paths.retain(|path| path.extension().is_some_and(|ending| ending == "tests"));
    paths.sort();
    Ok(paths)
}
