//! `bifrost status`, as text that fits a screen.

use bifrost_runtime::apertures::{ApertureStatus, State};
use bifrost_runtime::federation::PeerStatus;
use bifrost_runtime::report::Status;
use indicatif::BinaryBytes;

/// Past this many peers, those that are well are only counted.
const MOST_PEERS: usize = 12;
const MOST_DOUBTS: usize = 8;

pub fn render(status: &Status) -> String {
    let mesh = &status.federation;
    let mut lines = vec![format!("{}  ({})", status.place, status.name)];
    let mut row = |heading: &str, texts: Vec<String>| {
        let headings = [heading].into_iter().chain(std::iter::repeat(""));
        lines.extend(headings.zip(texts).map(|(heading, text)| format!("  {heading:<11}{text}")));
    };
    let standing = match (&mesh.key, mesh.in_sync) {
        (None, _) => "alone: not enrolled".to_owned(),
        (Some(key), true) => format!("in sync, topology version {}, key {key}", mesh.version),
        (Some(key), false) if mesh.peers.iter().all(|peer| peer.live) => {
            format!("catching up, topology version {}, key {key}", mesh.version)
        }
        (Some(key), false) => format!("NOT in sync, topology version {}, key {key}", mesh.version),
    };
    row("agent", vec![standing]);
    let lan =
        status.room.lan.as_ref().map(|lan| format!(" on {lan}, devices answering: {}", status.room.devices));
    row("wall", vec![format!("{}{}", status.room.wall, lan.unwrap_or_default())]);
    row("would stop", status.room.would_stop.clone());
    row("people", vec![status.people.to_string()]);
    let more = status
        .doubts
        .len()
        .checked_sub(MOST_DOUBTS + 1)
        .map(|more| format!("{} more; --json lists them", more + 1));
    row("in doubt", status.doubts.iter().take(MOST_DOUBTS).map(ToString::to_string).chain(more).collect());
    row("holds", vec![if status.holds.is_empty() { "none".to_owned() } else { status.holds.join(", ") }]);

    let (parent, peers): (Vec<_>, Vec<_>) =
        mesh.peers.iter().partition(|peer| Some(&peer.place) == mesh.parent.as_ref());
    row("parent", parent.into_iter().map(peer).collect());
    let (listed, well): (Vec<_>, Vec<_>) =
        peers.iter().partition(|peer| peers.len() <= MOST_PEERS || !peer.in_sync);
    let rest = (!well.is_empty()).then(|| format!("{} in sync; --json lists them", well.len()));
    row("peers", listed.into_iter().map(peer).chain(rest).collect());
    row("apertures", status.apertures.iter().map(aperture).collect());
    row("services", status.services.iter().map(|it| format!("{}: {}", it.name, it.state)).collect());
    row("guests", (!status.guests.is_empty()).then(|| status.guests.len().to_string()).into_iter().collect());
    row(
        "dropped",
        mesh.dropped
            .iter()
            .filter(|(_, count)| **count > 0)
            .map(|(cause, count)| format!("{count} {cause}"))
            .collect(),
    );
    lines.extend(
        mesh.warnings
            .iter()
            .map(|warning| format!("\nwarning: {}\n   help: {}", warning.problem, warning.remedy)),
    );
    lines.join("\n")
}

fn peer(peer: &PeerStatus) -> String {
    let standing = match (peer.live, peer.in_sync) {
        (false, _) => "offline",
        (true, false) => "catching up",
        (true, true) => "in sync",
    };
    let path = peer.path.as_ref().map(|path| format!(", {path}")).unwrap_or_default();
    let lag = peer.lag_ms.map(|lag| format!(", lag {lag:.1} ms")).unwrap_or_default();
    format!("{}: {standing}{path}{lag}", peer.place)
}

fn aperture(aperture: &ApertureStatus) -> String {
    let traffic = &aperture.traffic;
    let standing = match aperture.state {
        State::Waiting => "shut, waiting for the far end".to_owned(),
        State::Opening => "opening".to_owned(),
        State::Open => {
            let path = traffic
                .path
                .and_then(|path| Some(format!(" ({})", serde_json::to_value(path).ok()?.as_str()?)));
            let (sent, received) = (BinaryBytes(traffic.sent_bytes), BinaryBytes(traffic.received_bytes));
            format!("open{}, {sent} sent, {received} received", path.unwrap_or_default())
        }
    };
    format!("{} to {}: {standing}", aperture.outer, aperture.member)
}
