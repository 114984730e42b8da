//! Wrong rule files: every error at once, each with its line and a remedy.

use bifrost_rules::{MAX_FILE_BYTES, Program};
use bifrost_source::{Diagnostic, Source};

use crate::site::{Site, context, node};

fn errors(rules: &str) -> Vec<Diagnostic> {
    Program::compile(&[Source::new("test.rules", rules)], &context()).err().unwrap_or_default().0
}

/// One wrong line, and what its error must say.
const WRONG: &[(&str, &str)] = &[
    ("hold a = MeetingRom;", "did you mean `MeetingRoom`?"),
    ("hold b = Room.(Persosn{n >= 2} | ...);", "did you mean `Person`?"),
    ("hold c = Person{authorised = true};", "did you mean `authorized`?"),
    ("hold d = Room effect open_aperture(outer = `intra_va`);", "did you mean `intra_av`?"),
    ("hold e = Net{outer = `intra`};", "there is no outer name `intra`"),
    ("hold f = Display[nett = x];", "did you mean `net`?"),
    ("hold g = Room effect open_apperture(outer = `av`);", "did you mean `open_aperture`?"),
    ("hold h = Room effect spawn_container(name = `transcibe.room`);", "did you mean `transcribe`?"),
    ("hold i = Room effect expose_dns(name = `a b`);", "is not a DNS name"),
    ("hold j = Room effect open_aperture();", "needs `outer`"),
    ("const quorum = 2; hold k = Room.(Persons{n >= quorom});", "did you mean `quorum`?"),
    ("hold l = Person{authorized = \"true\"};", "bool `=` text has no meaning"),
    ("hold m = Display --> Display{blank = 1};", "`blank` must be bool, not int"),
    ("hold n = Display --> Display{blank != true};", "cannot test them"),
    ("hold o = Room.(Mic | ...) --> Room.(Mic);", "leaves out the node's other children"),
    ("hold p = Room.(Person | ...) --> Room.(...);", "cannot hide anyone"),
    ("react q = Room --> Room effect expose_dns(name = `x`);", "nothing would ever end this effect"),
    ("react r = Net.(Display | ...) --> Net.(Display{blank = true} | ...);", "read-only"),
    ("react s = Room.($all) --> Room.($al);", "did you mean `all`?"),
    ("react t = Room --> Room wait 5s;", "no meaning in this kind of rule"),
    ("hold u = Room wait 5;", "`wait` must be duration"),
    ("hold v = x:Mic | y:Display if distance(x, y) < 5m;", "five minutes"),
    ("hold w = Room if now > 09:00;", "compare `time` with a time of day"),
    ("hold x = Room if time * 2 > 1h;", "can only be added to"),
    ("hold y = Room if weekday = \"Monday\";", "use mon, tue"),
    ("hold z = Room if date > 2026-02-30;", "is not a date"),
    ("hold y1 = r:Room effect open_aperture(outer = r.label);", "needs a name, not an expression"),
    ("hold y2 = r:Room.(Display[net = r.label]);", "needs a name here, not an expression"),
    ("hold y3 = r:Room wait r.label;", "must be a constant"),
    ("hold y4 = Room if now between 22:00 and 06:00;", "`between` takes `time`"),
    ("invariant y5 = never Room even in doubt;", "only a `hold`"),
    ("hold y6 = Room --> Room{doubt = false};", "only the agent sets"),
    ("hold aa = Room if time > 25:00;", "is not a time of day"),
    ("hold ab = Room.(Person | Mic;", "expected `|` or `)`"),
    ("hodl ac = Room;", "did you mean `hold`?"),
    ("hold ad = Room efect expose_dns(name = `x`);", "did you mean `effect`?"),
    ("hold ae = Room{label = “1.01”};", "straight double quotes"),
    ("hold af = Room -> Room;", "did you mean `-->`?"),
    ("hold ag = Room", "a `;` is missing"),
    ("invariant ah = Room;", "expected `never`"),
    ("hold ai = Room.(!Desk.(Person));", "cannot say what is inside"),
    ("hold aj = Room.(Persons{n > 3, n < 2});", "no number is within"),
    ("hold ak = Room if p.authorized;", "bind a node to it"),
    ("hold a = Room;", "two rules are called `a`"),
    ("control Kettle: Devise { hot: bool; } hold al = Kettle{hot = true};", "did you mean `Device`?"),
    ("control Urn { litres: flaot; }", "did you mean `float`?"),
    ("control Display { blank: int; }", "it is already bool"),
    ("const zero = 1 / 0; hold am = Room.(Persons{n > zero});", "division by zero"),
];

#[test]
fn every_error_is_reported_at_once_with_its_line_and_remedy() {
    let errors = errors(&WRONG.iter().map(|(line, _)| format!("{line}\n")).collect::<String>());
    for ((text, expected), line) in WRONG.iter().zip(1..) {
        let found: Vec<_> =
            errors.iter().filter(|error| error.line == Some(line)).map(Diagnostic::to_string).collect();
        assert!(
            matches!(&found[..], [only] if only.contains(expected) && only.contains("help: ")),
            "{text}\n{found:#?}"
        );
    }
}

#[test]
fn one_rule_can_have_several_errors() {
    assert_eq!(
        errors("hold a = Rom.(Person{authorised = true} | Mik | ...) effect open_aperture(outer = `va`);")
            .len(),
        4
    );
}

#[test]
fn past_a_limit_the_error_names_it() {
    let doubling: String = (0..40).map(|n| format!("const c{} = [c{n}] + c{n} + c{n};", n + 1)).collect();
    let excesses = [
        (" ".repeat(MAX_FILE_BYTES + 1), "limit of 1048576 bytes"),
        (format!("hold a = {}", "(".repeat(100_000)), "limit of 32"),
        (format!("const a = {}1;", "-".repeat(100_000)), "limit of 32"),
        (format!("hold a = Room{};", " | Room".repeat(32)), "limit of 32 nodes"),
        (format!("const a = 1{};", " + 1".repeat(100_000)), "limit of 256"),
        ((0..1001).map(|n| format!("hold r{n} = Room;")).collect(), "limit of 1000"),
        (format!("const c0 = [1]; {doubling}"), "too large"),
        (
            format!("const a = \"{}\"; const b = [{}];", "x".repeat(60_000), "len(a), ".repeat(40)),
            "limit of 2000000",
        ),
    ];
    for (rules, expected) in excesses {
        let errors = errors(&rules);
        assert!(
            matches!(&errors[..], [only] if only.to_string().contains(expected)),
            "{expected}: {errors:?}"
        );
    }
    assert_eq!(errors(&"hold a = @;\n".repeat(10_000)).len(), 200);
}

#[test]
fn controls_are_declared_in_any_order_and_refine_each_other() {
    let site = Site::with(
        "# Comments, and names in any script.
         hold chaud = Appareil{température > 90.5} --> Appareil{état = \"prêt\"}; // as here
         control Bouilloire: Appareil { température: float = 100 }
         control Appareil: Device { port secteur; température: float = 20; état: text; }",
        &[node("a", "Bouilloire", ""), node("b", "Appareil", "")],
    );
    assert_eq!([site.get("a", "état"), site.get("b", "état")], ["\"prêt\"", "none"]);
}

#[test]
fn the_examples_in_the_manual_compile() {
    let blocks = include_str!("../../../../docs/rules.md").split("```rules\n").skip(1);
    let examples: Vec<_> = blocks.map(|block| block.split_once("\n```").unwrap().0).collect();
    assert!(!examples.is_empty());
    for example in examples {
        assert_eq!(errors(example), []);
    }
}

#[test]
fn forty_thousand_unknown_constants_give_the_first_two_hundred_errors() {
    let rules: String = (0..40_000).map(|n| format!("const a{n} = b{n};\n")).collect();
    let lines: Vec<_> = errors(&rules).iter().map(|error| error.line.unwrap()).collect();
    assert_eq!(lines, Vec::from_iter(1..=200));
}
