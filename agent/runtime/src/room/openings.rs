//! Declared ways through the wall. Their rules always stand, and each passes only while its set holds a lease.

use std::time::Duration;

use anyhow::Result;

use super::ruleset;
use super::wall::nft;

/// Opens a way out of the room on the interface `lan` for a while or, with no `lease`, shuts it.
pub(crate) async fn lease_opening(lan: &str, opening: &str, lease: Option<Duration>) -> Result<()> {
    let set = format!("inet {} {}", ruleset::table_of(lan), ruleset::set_of(opening));
    let element =
        lease.map(|lease| format!("add element {set} {{ {lan:?} timeout {}s }}\n", lease.as_secs()));
    match nft(&["-f", "-"], &format!("flush set {set}\n{}", element.unwrap_or_default())).await {
        // The topology no longer has it.
        Err(cause) if lease.is_none() && cause.to_string().contains("No such file") => Ok(()),
        done => done.map(drop),
    }
}
