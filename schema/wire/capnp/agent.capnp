@0xea65a5a72e87196a;
# What the `bifrost` command asks of an agent, over its Unix socket.
# A report is JSON, exactly as the command prints it with `--json`.

interface Agent {
  hello @0 () -> (version :UInt16);
  # The version of this interface: 1.

  status @1 () -> (report :Text);
  tree @2 () -> (report :Text);
  why @3 (rule :Text) -> (report :Text);
  # With no rule, a list that has every rule.

  ping @4 (name :Text) -> (report :Text);
  watch @5 (watcher :Watcher) -> ();
  # Returns only if the watcher fails.

  enter @6 (person :Text, at :Text) -> (report :Text);
  leave @7 (person :Text) -> (report :Text);
  set @8 (path :Text, settings :List(Setting)) -> (report :Text);
  # These return once whatever had to be withdrawn is withdrawn, and the change is on disk.

  backup @9 () -> (report :Text);
  restore @10 (backup :Text) -> (report :Text);

  query @11 (request :Text) -> (report :Text);
  guest @12 (request :Text) -> (report :Text);
  capability @13 (request :Text) -> (report :Text);
  reading @14 (outer :Text, member :Text) -> (report :Text);
  who @15 (place :Text) -> (report :Text);
}

struct Setting {
  key @0 :Text;
  value @1 :Text;
  # Empty returns the property to what the topology says.
}

interface Watcher {
  event @0 (report :Text) -> ();
}
