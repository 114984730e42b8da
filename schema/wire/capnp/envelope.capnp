@0xfe9511b3030a391b;
# What agents send each other, and what they keep of it. Keys are 32 bytes and signatures 64 (ed25519).
# Times are Unix milliseconds unless they say otherwise.

struct Signed {
  # The signature covers a label that names the body's type and format, then the body as it is here.
  body @0 :Data;
  signature @1 :Data;
}

# Authority

struct Grant {
  # Signed by the root key: whoever holds the invitation's secret may take the place.
  site @0 :Data;
  place @1 :Text;
  parent @2 :Text;  # empty for a topmost agent
  invitation @3 :Data;
  issued @4 :UInt64;
  expires @5 :UInt64;
  retirement @6 :Signed;  # a Notice against the place's earlier agents
}

struct Link {
  grant @0 :Signed;
  key @1 :Data;
  binding @2 :Data;  # by the invitation's key, over the grant and the agent's key
  countersignature @3 :Data;  # by the next link's key, over the same
}

struct Credential {
  links @0 :List(Link);  # the agent, its parent, and so on up
}

struct Invitation {
  grant @0 :Signed;
  secret @1 :Data;
  sliceKey @2 :Data;
  parcel @3 :Signed;
}

enum NoticeKind {
  version @0;  # `number` is the site's newest topology version
  key @1;  # the key `subject` is revoked
  place @2;  # agents invited before `number` to the place whose hash is `subject` are revoked
}

struct Notice {
  # Signed by the root key.
  site @0 :Data;
  kind @1 :NoticeKind;
  subject @2 :Data;
  number @3 :UInt64;
  issued @4 :UInt64;
  agents @5 :UInt32;
}

struct Parcel {
  # Signed by the root key: one agent's slice, encrypted for its place.
  version @0 :UInt64;
  place @1 :Text;
  nonce @2 :Data;
  sealed @3 :Data;
}

struct Release {
  notices @0 :List(Signed);
  parcels @1 :List(Signed);
}

# Documents

struct Delta {
  # Signed by its author. A signed Delta is an envelope.
  site @0 :Data;
  outer @1 :Text;
  place @2 :Text;
  key @3 :Data;
  shared @4 :Bool;
  epoch @5 :UInt64;
  salt @6 :UInt64;
  sequence @7 :UInt64;  # 0 is the epoch's snapshot
  audience @8 :List(UInt64);  # in a snapshot: who may be sent this epoch
  change @9 :Data;  # one uncompressed Automerge change
}

struct Deltas {
  credentials @0 :List(Credential);  # of authors other than the sender
  envelopes @1 :List(Signed);
}

struct Slot {
  # A value in the shared document. A removed one has an empty key.
  id @0 :UInt64;
  stamp @1 :UInt64;
  key @2 :Text;
  value @3 :Data;
}

# Sessions

struct Head {
  author @0 :UInt64;
  invited @1 :UInt64;
  epoch @2 :UInt64;
  salt @3 :UInt64;
  extent @4 :UInt64;  # a view's count of envelopes, or the shared document's digest
}

struct Standing {
  outer @0 :Text;
  own @1 :Head;
  shared @2 :Head;
  wanted @3 :List(Head);
}

struct Digest {
  site @0 :Data;
  digest @1 :UInt64;
}

struct Tally {
  version @0 :UInt64;
  done @1 :UInt32;
  waiting @2 :List(Text);
}

struct Beat {
  number @0 :UInt64;
  version @1 :UInt64;
  notices @2 :List(Digest);
  standings @3 :List(Standing);
  signals @4 :UInt64;
  sentMicros @5 :UInt64;
  echoMicros @6 :UInt64;
  time @7 :UInt64;  # 0 unless the sender trusts its clock
  taken @8 :UInt64;
  below @9 :Tally;
  everywhere @10 :Tally;
  degraded @11 :Bool;  # since revision 2
}

struct Inventory {
  version @0 :UInt64;
  places @1 :List(UInt64);
}

struct Signal {
  number @0 :UInt64;
  outer @1 :Text;
  topic @2 :UInt8;
  bytes @3 :Data;
}

struct Refusal {
  reason @0 :Text;
  notices @1 :List(Signed);
}

struct Frame {
  format @0 :UInt16;
  session @1 :UInt64;
  echo @2 :UInt64;
  union {
    hello @3 :Credential;
    enrolled @4 :Credential;
    refusal @5 :Refusal;
    beat @6 :Beat;
    deltas @7 :Deltas;
    release @8 :Release;
    offer @9 :Inventory;
    want @10 :Inventory;
    signal @11 :Signal;
  }
  revision @12 :UInt16 = 1;  # the latest that the sender knows. The first release neither writes nor reads it
}

# Only on disk

struct Keys {
  secret @0 :Data;
  sliceKey @1 :Data;
  credential @2 :Credential;
}

struct Slots {
  outer @0 :Text;
  epoch @1 :UInt64;
  slots @2 :List(Slot);
}
