//! OwnTracks' messages, plain and encrypted.

use bifrost_bigraph::geometry::Position;
use crypto_secretbox::{KeyInit, XSalsa20Poly1305, aead::Aead};
use jiff::SignedDuration;
use serde_json::Value as Json;

use super::message::{Fix, Message, Observation, Refusal, entered, name, number, object, timestamp};

/// A fix that is sent longer than this after it was taken is being repeated, and was not merely queued.
const FRESH: SignedDuration = SignedDuration::from_mins(2);

pub(super) fn read(message: &Message) -> Result<Observation, Refusal> {
    const OTHER: Observation = Observation::Status { sensor: None, online: true };
    if message.payload.trim_ascii().is_empty() {
        return Ok(OTHER);
    }
    let mut json = object(&message.payload)?;
    let (encrypted, passphrase) = (json["_type"] == "encrypted", message.passphrase.as_deref());
    if encrypted {
        let passphrase =
            passphrase.ok_or(Refusal::Malformed("it is encrypted, and the source has no passphrase_file"))?;
        json = object(
            &open(&json, passphrase).ok_or(Refusal::Malformed("the passphrase does not decrypt it"))?,
        )?;
    }
    // A waypoint has a position too, but not the phone's.
    if json["_type"] != "location" && json["_type"] != "transition" {
        return Ok(OTHER);
    }
    if passphrase.is_some() && !encrypted {
        return Err(Refusal::Untrusted("it is not encrypted, and the source has a passphrase"));
    }
    let id = identity(message, &json)?;
    let taken = timestamp(&json["tst"]).ok_or(Refusal::Malformed("`tst` is not a time"))?;
    let time = Some(taken);
    let accuracy = number(&json["acc"]);
    let at = number(&json["lon"]).zip(number(&json["lat"])).map(|(lon, lat)| Position::Earth { lon, lat });
    let fix = at.map(|at| Fix::new(at, accuracy, None)).transpose()?;
    if json["_type"] == "location" {
        let fix = fix.ok_or(Refusal::Malformed("`lat` or `lon` is missing"))?;
        let regions = json["inregions"].as_array().into_iter().flatten().filter_map(name).collect();
        // Android's ping repeats the last fix, with the time of sending in `created_at`.
        let repeated = timestamp(&json["created_at"]).filter(|sent| sent.duration_since(taken) > FRESH);
        return Ok(Observation::Fix { id, fix: Fix { regions, repeated, ..fix }, time });
    }
    // An `acc` of 0 is no sign of a beacon: it is also what a phone writes when it does not know.
    let by_beacon = json["t"] == "b" || json["trigger"] == "b";
    let sensor = name(&json["desc"]).unwrap_or_default();
    Ok(Observation::Crossing { id, sensor, entered: entered(&json["event"])?, certain: by_beacon, fix, time })
}

/// A region's own name. A beacon's is written `NAME:UUID:MAJOR:MINOR`, after a `-` if it is to be held down.
pub(super) fn region_name(region: &str) -> &str {
    let is_uuid =
        |rest: &str| rest.split(':').next().is_some_and(|it| it.len() == 36 && it.matches('-').count() == 4);
    let name = region.split_once(':').filter(|(_, rest)| is_uuid(rest)).map_or(region, |(name, _)| name);
    name.trim_start_matches('-')
}

/// `user/device`. A broker vouches for its topics, so the payload's own counts only where there is none.
fn identity(message: &Message, json: &Json) -> Result<String, Refusal> {
    let own = || json["topic"].as_str()?.split_once('/').map(|(_, below)| below);
    let topic = Some(message.topic.as_str())
        .filter(|topic| !topic.is_empty())
        .or_else(own)
        .unwrap_or_default()
        .to_lowercase();
    let mut parts = topic.split('/').filter(|part| !part.is_empty());
    let login = || message.user.as_deref().map(str::to_lowercase);
    let user = message
        .vouched(parts.next().map(String::from))?
        .or_else(login)
        .ok_or(Refusal::Malformed("it names no user"))?;
    Ok(format!("{user}/{}", parts.next().unwrap_or_default()))
}

/// A nonce and a secretbox, under the passphrase padded with zeros.
fn open(json: &Json, passphrase: &str) -> Option<Vec<u8>> {
    let text: Vec<u8> =
        json["data"].as_str()?.bytes().filter(|byte| !byte.is_ascii_whitespace() && *byte != b'=').collect();
    let sealed = data_encoding::BASE64_NOPAD.decode(&text).ok()?;
    let (nonce, secret) = sealed.split_first_chunk::<24>()?;
    let mut key = [0; 32];
    key.iter_mut().zip(passphrase.bytes()).for_each(|(slot, byte)| *slot = byte);
    XSalsa20Poly1305::new(&key.into()).decrypt(nonce.into(), secret).ok()
}
