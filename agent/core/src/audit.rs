//! The lines of the audit log: one for each thing that crosses a boundary, and each that a program does.

use bifrost_bigraph::Edit;
use bifrost_rules::Act;
use jiff::Timestamp;
use serde::Serialize;

use crate::report::Limits;

const FORMAT: u32 = 1;

/// What crossed, or stopped crossing.
#[derive(Serialize)]
#[serde(tag = "event", rename_all = "snake_case")]
#[expect(missing_docs, reason = "the manual lists them")]
pub enum Crossing<'a> {
    ApertureOpened {
        outer: &'a str,
        member: &'a str,
        rules: &'a [String],
        allows: Vec<String>,
    },
    ApertureClosed {
        outer: &'a str,
        member: &'a str,
        rules: &'a [String],
    },
    GuestAdmitted {
        guest: &'a str,
        outer: &'a str,
        seconds: u64,
    },
    GuestRemoved {
        guest: &'a str,
    },
    NameExposed {
        name: &'a str,
        rules: &'a [String],
    },
    NameWithdrawn {
        name: &'a str,
        rules: &'a [String],
    },
    /// The entries of a view that changed, under the `shows` that lets them out.
    Shown {
        outer: &'a str,
        entries: Vec<&'a str>,
        shows: Vec<String>,
    },
    Shared {
        outer: &'a str,
        key: &'a str,
    },
    Granted {
        capability: &'a str,
        by: &'a str,
        #[serde(flatten)]
        limits: &'a Limits,
    },
    Revoked {
        capability: &'a str,
        by: &'a str,
    },
    Edited {
        capability: &'a str,
        edits: &'a [Edit],
    },
    Refused {
        capability: &'a str,
        reason: &'a str,
    },
    RulesAdded {
        capability: &'a str,
        set: &'a str,
        text: &'a str,
    },
    RulesRemoved {
        set: &'a str,
        reason: &'a str,
    },
    RuleActed(&'a Act),
    RuleAlarm {
        rule: &'a str,
        reason: &'a str,
    },
    Lost {
        lines: u64,
    },
}

impl Crossing<'_> {
    /// Its line of JSON.
    pub fn line(&self, time: Timestamp) -> String {
        #[derive(Serialize)]
        struct Line<'a> {
            format: u32,
            time: Timestamp,
            #[serde(flatten)]
            crossing: &'a Crossing<'a>,
        }
        serde_json::to_string(&Line { format: FORMAT, time, crossing: self }).unwrap_or_default()
    }
}
