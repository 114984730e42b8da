//! Gives the agent its identity at the start: from the store, or by redeeming an invitation.

use std::path::Path;

use anyhow::{Context, anyhow, bail};
use bifrost_source::{Diagnostic, Source};
use bifrost_sync::{Endpoint, Invitation, Now};

use super::{
    disk::{Changes, PROVEN, REDEEMED, Stores},
    parcel::Parcel,
};
use crate::store::Records;

const MAX_INVITATION: u64 = 8 << 20;

pub(super) struct Identity {
    pub(super) endpoint: Endpoint,
    /// The outline of the last parcel under which it was not cut off, and that parcel as it was signed.
    pub(super) proven: (Parcel, Vec<u8>),
}

/// None for an agent that has never been invited.
pub(super) fn resume(
    stores: &mut Stores,
    invitation: Option<&Path>,
    now: Now,
) -> anyhow::Result<Option<Identity>> {
    let mut stored = match restore(&stores.records, now) {
        Ok(stored) => stored,
        Err(cause) => {
            let error = stores.abandon(cause);
            Some(restore(&stores.records, now).ok().flatten().ok_or(error)?)
        }
    };
    // An operator does well to delete an invitation once it is used, and may leave the flag.
    let may_redeem = |path: &&Path| stored.is_none() || path.exists() && stores.failure().is_none();
    let Some(path) = invitation.filter(may_redeem) else { return Ok(stored) };
    let invitation = read(path)?;
    let mut redeemed = stores.records.get(REDEEMED).cloned().unwrap_or_default();
    let is_redeemed = redeemed.chunks(32).any(|key| key == invitation.key().0);
    // Whoever removes the store and brings a new invitation means to start afresh.
    stored.take_if(|_| stores.rebuilt && !is_redeemed);
    if let Some(Identity { endpoint, .. }) = &stored {
        let me = endpoint.member();
        if (me.site, me.place.as_str()) != (invitation.site(), invitation.place()) {
            bail!(
                "{} invites {} of site {}, but this state belongs to {} of site {}: give it a new --state",
                path.display(),
                invitation.place(),
                invitation.site(),
                me.place,
                me.site,
            );
        }
        if is_redeemed {
            return Ok(stored);
        }
        let status = endpoint.status(now);
        if status.enrolled && !status.revoked {
            tracing::warn!(file = %path.display(), "this agent is enrolled already, so the invitation stays unused");
            return Ok(stored);
        }
    }

    let outline = Parcel::decode_outline(invitation.slice()).with_context(|| path.display().to_string())?;
    let proven = (outline, invitation.slice().to_vec());
    let mut endpoint = Endpoint::redeem(&invitation, seed()?, now).map_err(|error| refusal(path, error))?;
    let mut changes: Changes =
        stores.records.keys().filter(|key| is_of_sync(key)).map(|key| (key.clone(), None)).collect();
    changes.extend(std::iter::from_fn(|| endpoint.poll_store()).map(|record| (record.key, record.value)));
    redeemed.extend(invitation.key().0);
    changes.extend([(REDEEMED.into(), Some(redeemed)), (PROVEN.into(), Some(invitation.slice().into()))]);
    stores.commit(changes)?;
    endpoint.handle_stored(now, endpoint.store_mark());
    tracing::info!(place = invitation.place(), key = %endpoint.key(), "made this agent's key");
    Ok(Some(Identity { endpoint, proven }))
}

fn restore(records: &Records, now: Now) -> anyhow::Result<Option<Identity>> {
    if !records.keys().any(|key| is_of_sync(key) || key == PROVEN) {
        return Ok(None);
    }
    let of_sync =
        records.iter().filter(|(key, _)| is_of_sync(key)).map(|(key, value)| (key.clone(), value.clone()));
    let proven = records.get(PROVEN).context("its topology is missing")?;
    Ok(Some(Identity {
        proven: (Parcel::decode_outline(proven)?, proven.clone()),
        endpoint: Endpoint::restore(of_sync, seed()?, now)?,
    }))
}

fn is_of_sync(key: &str) -> bool {
    !key.starts_with("agent/")
}

fn read(path: &Path) -> Result<Invitation, Diagnostic> {
    Invitation::from_text(Source::read(path, MAX_INVITATION)?.text.trim())
        .map_err(|error| refusal(path, error))
}

fn refusal(path: &Path, error: bifrost_sync::Error) -> Diagnostic {
    Diagnostic::in_file(path.display().to_string(), format!("this invitation cannot be used: {error}"))
        .help("make a new one with `bifrost invite PLACE`, and copy the whole file")
}

/// Fresh secret bytes from the system.
pub(super) fn seed() -> anyhow::Result<[u8; 32]> {
    let mut seed = [0; 32];
    getrandom::fill(&mut seed).map_err(|error| anyhow!("the system gives no random bytes: {error}"))?;
    Ok(seed)
}
