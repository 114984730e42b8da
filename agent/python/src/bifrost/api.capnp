@0xd3b1f6c07a4e9285;
# What a program asks of an agent, on `api.sock` or over TLS. docs/api.md describes it.
#
# The text of every exception starts with its kind and a colon:
# `denied`, `ended`, `missing`, `invalid`, `breach` or `failed`.

const version :UInt16 = 1;

interface Entrance {
  # The bootstrap interface.

  open @0 (version :UInt16, token :Text) -> (capability :Capability);
  # On the socket, an empty token gives the operator's capability, which has no limits.
  # A connection opens one capability.
}

interface Capability {
  # Wherever a node is named, its id, its path or a label that only it has will do.

  describe @0 () -> (grants :List(Grant));
  # This capability, and then all that were narrowed from it.

  narrow @1 (name :Text, limits :Limits) -> (token :Text);
  revoke @2 (name :Text) -> ();
  # Ends this capability, or one narrowed from it, with all that were narrowed from that.

  read @3 (node :Text, shallow :Bool) -> (nodes :List(Node));
  # A node and, unless `shallow`, all inside it, parents first. With no node, all that may be seen.

  find @4 (pattern :Text) -> (nodes :List(Node), matches :List(List(UInt32)));
  # Each match has an index in `nodes` for each node of the pattern.

  query @5 (query :Query) -> (hits :List(Hit));

  edit @6 (edits :List(Edit)) -> ();
  # All or none. Returns once the rules have settled and the change is on disk.

  sight @7 (person :Text, place :Text, present :Bool)
    -> (person :Text, known :Bool, authorized :Bool, suggestion :Text);
  # As `bifrost enter` and `leave`. Only the operator may. Someone who is not `known` has no record, and is a
  # visitor. The first release leaves all the results empty.

  subscribe @8 (subscriber :Subscriber) -> ();
  # Returns only to say why the subscription ended. Cancel the call to end it.

  addRules @9 (name :Text, text :Text) -> (rules :List(Text));
  # Replaces this capability's set of that name, and gives the rules' full names.

  removeRules @10 (name :Text) -> ();
  why @11 (rule :Text) -> (holds :Bool, reasons :List(Text));

  report @12 (effect :Text, failure :Text) -> ();
  # How the `call` effect with this `text` went. An empty failure says that it works.
}

interface Subscriber {
  deliver @0 (events :List(Event)) -> ();
  # The next call comes once this one has returned.
}

struct Limits {
  place @0 :Text;
  # Empty keeps the place of the capability that is narrowed.

  write @1 :Bool;
  effects @2 :List(Text);
  # Each is an effect, such as `open_aperture`, or one with its name, such as `call:prewarm`.

  outers @3 :List(Text);
  until @4 :Int64;
  # Microseconds since 1970-01-01T00:00:00Z. 0 keeps the end, if any, of the capability that is narrowed.
}

struct Grant {
  name @0 :Text;
  limits @1 :Limits;
  rules @2 :List(Text);
  # The full names of its sets of rules.
}

struct Node {
  id @0 :Text;
  control @1 :Text;
  parent @2 :Text;
  # Empty for the capability's place, and for an outer name.

  name @3 :Text;
  props @4 :List(Property);
  path @5 :Text;
  kinds @6 :List(Text);
  # Its control, and each that this refines.

  ports @7 :List(Port);
  # The last three are ignored in an edit.
}

struct Port {
  name @0 :Text;
  link @1 :Text;
  outer @2 :Text;
}

struct Property {
  key @0 :Text;
  value @1 :Value;
}

struct Value {
  union {
    none @0 :Void;
    bool @1 :Bool;
    int @2 :Int64;
    float @3 :Float64;
    text @4 :Text;
    time @5 :Int64;
    # Microseconds since 1970-01-01T00:00:00Z.

    duration @6 :Int64;
    # Microseconds.

    list @7 :List(Value);
    geometry @8 :Text;
    # WKT.
  }
}

struct Edit {
  node @0 :Text;
  union {
    remove @1 :Void;
    add @2 :Node;
    move @3 :Text;
    # The new parent.

    set @4 :Property;
    # `none` goes back to what the topology says.

    link @5 :Port;
    # With neither a link nor an outer name, it takes the port off its link.
  }
}

struct Query {
  # Lengths are metres and angles degrees, as in docs/maps.md.

  ask @0 :Ask;
  enum Ask {
    contains @0;
    near @1;
    ray @2;
    cone @3;
    frustum @4;
  }

  frame @1 :Text;
  x @2 :Float64;
  y @3 :Float64;
  # With no frame, longitude and latitude.

  level @4 :Float64 = nan;
  z @5 :Float64 = nan;
  control @6 :Text;
  range @7 :Float64;
  heading @8 :Float64;
  pitch @9 :Float64;
  wide @10 :Float64;
  # Also the angle of a cone.

  tall @11 :Float64;
}

struct Hit {
  node @0 :Node;
  distance @1 :Float64;
}

struct Effect {
  kind @0 :Text;
  name @1 :Text;
  # For an aperture, its outer name.

  place @2 :Text;
  # An id.

  arguments @3 :List(Property);
  text @4 :Text;
  # As `bifrost status` spells it. No two effects have the same.
}

struct Event {
  time @0 :Int64;
  union {
    snapshot :group {
      # All that may be seen. It comes first, and again in place of events that were missed.

      nodes @1 :List(Node);
      effects @2 :List(Effect);
      missed @3 :Bool;
    }
    added @4 :Node;
    removed @5 :Node;
    changed :group {
      before @6 :Node;
      after @7 :Node;
    }
    started @8 :Effect;
    ended @9 :Effect;
    alarm :group {
      rule @10 :Text;
      message @11 :Text;
    }
    aperture :group {
      outer @12 :Text;
      member @13 :Text;
      open @14 :Bool;
    }
  }
}
