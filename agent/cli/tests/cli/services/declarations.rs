//! What `bifrost check` says of services and effects that are declared or used wrongly.

use std::process::Command;

use super::*;

const DECLARED: &str = r#"
    [services.web]
    command = ["serve", "--for=${who}"]
    ports.http = "tcp/80"
    memory = "64M"
    sees = ["Display{blank}"]
    [effects.unlock]
    mqtt.url = "mqtt://broker"
    do = { topic = "door/${door}", payload = "OPEN" }
    undo = { topic = "door/${door}", payload = "LOCK" }
    [effects.call]
    http.url = "http://display:80"
    do.path = "/on"
    undo.path = "/off"
"#;
const RULES: &str = "hold all = Room.( any p:Person | ... )
    effect spawn_process(name = `web`, who = p.name), effect mqtt_publish(name = `unlock`, door = `front`);";

fn check(declared: &str, rules: &str) -> Result<(), String> {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("topology.toml"), site(declared)).unwrap();
    fs::write(folder.path().join("site.rules"), rules).unwrap();
    let output =
        Command::new(bed::BIFROST).args(["check", "topology.toml"]).current_dir(&folder).output().unwrap();
    if output.status.success() { Ok(()) } else { Err(String::from_utf8(output.stderr).unwrap()) }
}

#[test]
fn each_slip_is_refused_with_its_cause() {
    check(DECLARED, RULES).unwrap();
    for (right, wrong, cause) in [
        ("`web`", "`wbe`", "did you mean `web`?"),
        ("spawn_process", "spawn_container", "use `spawn_process`"),
        ("mqtt_publish", "http_call", "use `mqtt_publish`"),
        (", who = p.name", "", "uses `${who}`, which is not given"),
        ("door = ", "dor = ", "did you mean `door`?"),
        ("\"serve\"", "\"${who}\"", "may not choose the program"),
        ("\"serve\"", "\"sh\", \"-c\", \"echo ${who}\"", "a placeholder in a script"),
        ("=${who}", "=${who", "broken placeholder"),
        ("tcp/80", "udp/80", "one TCP port"),
        ("64M", "64", "\"512M\""),
        ("memory = \"64M\"", "host = \"gpu\"", "no host `gpu`"),
        ("memory = \"64M\"", "volumes = [\"/a:/b\"]", "only a container"),
        ("memory = \"64M\"", "env.BIFROST_NAME = \"x\"", "name of a variable"),
        ("{blank}", "{blnak}", "`blank`?"),
        ("undo.path = \"/off\"", "", "`undo` is missing"),
        ("\"LOCK\"", "\"LOCK\", confirm.topic = \"door\"", "does not say what to expect"),
        ("\"LOCK\"", "\"LOCK\", confirm = { topic = \"#\", payload = \"x\" }", "no wildcard"),
        ("\"LOCK\"", "\"LOCK\", confirm = { topic = \"${bolt}\", payload = \"x\" }", "uses `${bolt}`"),
        (
            "[effects.call]",
            "[certificates]\nexternal_account.id = \"x\"\n[effects.call]",
            "only an ACME server",
        ),
        ("door/${door}", "door/#", "no wildcard"),
        ("\"OPEN\"", "'{\"by\": \"${door}\"}'", "could change the structure"),
        ("http://display:80", "http://display:${door}", "an HTTP URL"),
        ("http://display:80", "http://user@display", "an HTTP URL"),
        ("\"/on\"", "\"${door}\"", "is not a path"),
    ] {
        let faults =
            check(&DECLARED.replacen(right, wrong, 1), &RULES.replacen(right, wrong, 1)).unwrap_err();
        assert!(faults.contains(cause), "{wrong}: {faults}");
    }
}
