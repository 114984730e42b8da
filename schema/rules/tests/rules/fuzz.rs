//! Mutates rule files at random. Whatever the parser accepts is then run, and nothing may panic.

use bifrost_bigraph::Edit;
use bifrost_rules::{Context, Doubt, Program};
use bifrost_source::Source;
use rand::{RngExt, SeedableRng, seq::IndexedRandom};
use rand_chacha::ChaCha8Rng as Random;

use crate::site::{Site, context, linking, moving, node};

const PRELUDE: &str = "const q = 2; control Person { until: time; age: int = 3; } control Desk { seats: int = 9; } control Kettle: Device { port p; hot: bool; }";

/// Tokens are apart, so that cutting at spaces mutates the grammar rather than the words.
const SEEDS: [&str; 12] = [
    "hold j = Room .( any p: Person { authorized = false } | any m: Mic | ... ) even in doubt --> Room .( any p { age = 1 } | any m { label = p .written_name } | ... ) linger 1 min 30s ;",
    "hold k = Person | r: Desk { doubt = true } .( ) | c: Persons if time between 22:00 and 09:00 and c .n - 1 < r .seats even in doubt effect call ( name = `x` ) ;",
    "hold a = r: Room .( Persons { n >= q , authorized = true } | ! Person { authorized = false } | ... ) wait 1s linger 1m effect open_aperture ( outer = `av` , clients = present ) ;",
    "hold b = Room .( any p: Person | any Mic { live = true } | ... ) --> Room .( any p | any Mic { live = false } | Kettle [ p = y ] | ... ) priority 2 ;",
    "react c = ( Room .( Mic [ net = x ] | $rest ) || Net { outer = `intra_av` } ) --> ( Room .( Service [ net = x ] | Zone .( $rest ) ) || Net ) , effect spawn_process ( name = `transcribe` ) ;",
    "invariant d = never Room .( any Person | any Display { blank = true } ) while open_aperture ( ) ;",
    "hold e = p: Person || d: Display if now - p .until < 2 * 1h or distance ( p , d ) < 2.5 and time >= 09:00 --> p | d || nothing ;",
    "react f = r: Room .( c: Persons { age > 1 } | Desk .( ) | ... ) if c .n % 2 = 1 and weekday in [ mon , \"tue\" ] --> r { label = r .name + \"!\" } .( ... ) ;",
    "hold g = Room .( Desk | Display | Person | ... ) --> Room .( Person | ... ) linger 1s ;",
    "hold h = Desk .( $all ) || Room .( Person | ... ) --> Desk .( ) || Room .( Person | Zone .( $all ) | ... ) ;",
    "hold i = Display | Mic | ! Person { until < now } --> Display .( Mic | ... ) effect expose_dns ( name = `x` ) ;",
    "const z = [ 1 , - 2 ] + [ 2026-01-05T09:00 ] ; control Urn : Kettle { litres : float = min ( 1 , 2.0 ) ; }",
];

const ODD: [&str; 20] = [
    "",
    "\"",
    "`",
    "\\",
    "\n#",
    "\0",
    "é",
    "会",
    "\u{feff}",
    "9223372036854775807",
    "1e999",
    "99999999999w",
    "9999-12-31T23:59",
    "0000-01-01",
    "0:0",
    "2026-01-05T",
    "1.",
    "$",
    "4294967295",
    "none",
];

fn mutant(random: &mut Random) -> String {
    let pick = |random: &mut Random| SEEDS.choose(random).unwrap().split(' ').collect::<Vec<_>>();
    let mut tokens: Vec<&str> = (0..random.random_range(1..4)).flat_map(|_| pick(random)).collect();
    for _ in 0..random.random_range(0..3) {
        let (at, other) = (random.random_range(0..tokens.len()), pick(random));
        let from = random.random_range(0..other.len());
        let alike = |token: &&&str| {
            token.starts_with(char::is_uppercase) == tokens[at].starts_with(char::is_uppercase)
        };
        match random.random_range(0..7) {
            0 => drop(tokens.remove(at)),
            1 => tokens[at] = ODD.choose(random).unwrap(),
            2 => drop(tokens.splice(at..at, other[from..].iter().copied().take(random.random_range(1..5)))),
            3 => tokens[at] = &tokens[at][..tokens[at].floor_char_boundary(tokens[at].len() / 2)],
            _ => tokens[at] = other[from..].iter().find(alike).unwrap_or(&"Room"),
        }
    }
    format!("{PRELUDE}{}", tokens.join(if random.random_bool(0.05) { "" } else { " " }))
}

/// Says whether the rules compiled.
fn exercise(rules: &str) -> bool {
    let site = Some([node("room", "Room", "")].into());
    match Program::compile(&[Source::new("fuzz", rules)], &Context { site, ..context() }) {
        Ok(program) => {
            let mut site = Site::new(rules);
            let story = [
                vec![Site::sighting("ada", "room"), Site::sighting("grace", "lobby")],
                vec![linking("mic", "lan")],
                vec![Site::sighting("visitor", "desk")],
                vec![moving("grace", "desk")],
                vec![Edit::Remove { id: "ada".into() }],
                vec![Edit::Remove { id: "visitor".into() }, Edit::Remove { id: "grace".into() }],
            ];
            let doubts = [
                Doubt::Place("room".into()),
                Doubt::Presence("grace".into()),
                Doubt::Reading("mic".into(), "live".into()),
            ];
            for (step, edits) in story.iter().enumerate() {
                let doubt = (doubts[step % 3].clone(), step < 3);
                if let Ok(outcome) = site.engine.observe(edits, &[doubt], site.now) {
                    site.take(outcome);
                }
                site.pass("2s");
                assert!(program.rules().all(|(name, _)| !site.engine.why(name).unwrap().reasons.is_empty()));
            }
            for effect in site.engine.wanted() {
                site.call(|engine, now| engine.effect_failed(&effect, "fuzz", now));
            }
            site.restart(Vec::new());
            true
        }
        Err(errors) => {
            assert!(errors.0.iter().all(|error| error.line.is_some() && error.help.is_some()), "{errors}");
            false
        }
    }
}

fn fuzz(seeds: std::ops::Range<u64>) {
    let (mut compiled, mut failures) = (0, Vec::new());
    for seed in seeds.clone() {
        let rules = mutant(&mut Random::seed_from_u64(seed));
        match std::panic::catch_unwind(|| exercise(&rules)) {
            Ok(accepted) => compiled += usize::from(accepted),
            Err(_) => failures.push(format!("seed {seed}: {}", &rules[PRELUDE.len()..])),
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    assert!(compiled * 10 > seeds.count(), "only {compiled} mutants reached the engine");
}

#[test]
fn no_mutant_of_a_rule_file_panics() {
    fuzz(0..1000);
}

#[test]
#[ignore = "slow: five times as many mutants"]
fn no_mutant_of_a_rule_file_panics_at_length() {
    fuzz(1000..6000);
}

/// Mutation keeps patterns small, so it never reaches these.
#[test]
fn many_unwritten_positions_do_not_overflow_a_pattern() {
    assert!(!exercise(&format!("hold a = {}Room || Mic;", "nothing || ".repeat(70))));
    assert!(exercise(&format!("invariant a = never !Person{};", " while open_aperture".repeat(100))));
}
