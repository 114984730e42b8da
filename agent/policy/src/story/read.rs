//! Reads a story file. Every name is checked, since an expectation about a misspelt one could never fail.

use std::{collections::BTreeSet, path::Path, rc::Rc};

use bifrost_source::{Diagnostic, Diagnostics, Source};
use bifrost_topology::Topology;

use super::command::{self, Host, Hosts};
use super::operands::{assignment, expectation, instant, not_a_time, people, wait};
use super::steps::{Claim, Fault, Never, Step, Story, StoryFile};
use super::words::Words;
use crate::layout::{Layout, Unknown};

const STEPS: &[&str] = &[
    "test", "never", "start", "enter", "leave", "wait", "set", "sense", "cut", "heal", "stop", "kill",
    "restart", "apply", "silence", "resume", "clock", "expect",
];
const MAX_FILE_BYTES: u64 = 1 << 20;
const MAX_FAULTS: usize = 100;

/// Reads story files against one topology.
pub struct Reader<'a> {
    /// The topology on which each story begins.
    pub layout: Rc<Layout>,
    /// The hosts of a testnet, if the stories are to run on one. Without it, hosts' names go unchecked.
    pub hosts: Option<&'a dyn Hosts>,
}

impl Reader<'_> {
    /// Reads files of tests, and reports the slips in all of them at once.
    pub fn tests(&self, paths: &[impl AsRef<Path>]) -> Result<Vec<StoryFile>, Diagnostics> {
        let (mut files, mut faults) = (Vec::new(), Diagnostics::default());
        for path in paths {
            match self.file(path.as_ref(), false) {
                Ok(file) => files.push(file),
                Err(more) => faults.0.extend(more.0),
            }
        }
        if faults.has_errors() { Err(faults) } else { Ok(files) }
    }

    /// Reads a `scenario.txt`, which is one story with no `test` line.
    pub fn scenario(&self, path: &Path) -> Result<StoryFile, Diagnostics> {
        self.file(path, true)
    }

    fn file(&self, path: &Path, is_scenario: bool) -> Result<StoryFile, Diagnostics> {
        let source = Source::read(path, MAX_FILE_BYTES)?;
        let lines = source.text.split_inclusive('\n').scan(0, |start, line| {
            *start += line.len();
            Some(Words::new(&source, *start - line.len(), line))
        });
        let mut lines = lines.filter(|words| !words.is_done());
        header(&source, lines.next())?;
        let mut draft = Draft {
            reader: self,
            folder: path.parent().unwrap_or(Path::new(".")),
            layout: self.layout.clone(),
            stories: Vec::from_iter(is_scenario.then(|| Story { is_scenario, ..Story::default() })),
            nevers: Vec::new(),
            in_never: false,
            appliances: BTreeSet::new(),
        };
        let mut faults: Vec<_> = lines.filter_map(|words| draft.line(words).err()).take(MAX_FAULTS).collect();
        let Draft { stories, nevers, .. } = draft;
        if faults.is_empty() {
            faults.extend(stories.iter().filter(|story| story.steps.is_empty()).map(|story| {
                if is_scenario {
                    return Diagnostic::in_file(&source.name, "this scenario does nothing")
                        .help("add a check, such as `sync`");
                }
                source.error(story.at.clone(), "this test has no step").help("add one, or remove it")
            }));
            faults.extend(nevers.iter().filter(|never| never.all.is_empty()).map(|never| {
                let remedy = "follow it with the `expect` lines that must never be true together";
                source.error(never.at.clone(), "this `never` says nothing").help(remedy)
            }));
        }
        if faults.is_empty() { Ok(StoryFile { source, stories, nevers }) } else { Err(Diagnostics(faults)) }
    }
}

fn header(source: &Source, first: Option<Words<'_>>) -> Result<(), Diagnostic> {
    let mut words = first.unwrap_or_else(|| Words::new(source, 0, ""));
    if !words.eat("format") {
        return Err(words.fault("this is not a file of stories", "one begins with the line `format 1`"));
    }
    words.eat("=");
    match words.word("a number")?.as_str() {
        "1" => words.finish(),
        other => Err(words.fault(
            format!("this release does not read format {other}"),
            "upgrade Bifröst, or write `format 1`",
        )),
    }
}

/// A file that is being read.
struct Draft<'a> {
    reader: &'a Reader<'a>,
    folder: &'a Path,
    /// The topology that the steps so far have applied.
    layout: Rc<Layout>,
    stories: Vec<Story>,
    nevers: Vec<Never>,
    /// Whether the last heading was a `never`, and not a `test`.
    in_never: bool,
    appliances: BTreeSet<String>,
}

impl Draft<'_> {
    fn line(&mut self, mut words: Words<'_>) -> Result<(), Diagnostic> {
        let whole = &words.source.text[words.whole.clone()];
        if let Some(read) = command::read(whole, self.reader.hosts, &mut self.appliances) {
            let command = read.map_err(|cause| words.source.error(words.whole.clone(), cause))?;
            self.story(&words)?.steps.push((words.whole.clone(), Step::Command(command)));
            return Ok(());
        }
        let verb = words.name("a step", |word| {
            STEPS.iter().find(|verb| **verb == word).ok_or_else(|| command::unknown(word, STEPS))
        })?;
        match *verb {
            "test" | "never" => self.heading(verb, &mut words)?,
            "expect" if self.in_never => self.forbid(&mut words)?,
            "start" if !self.names_agent(words.peek()) => self.start(&mut words)?,
            _ => {
                self.story(&words)?;
                let step = self.step(verb, &mut words)?;
                self.story(&words)?.steps.push((words.line.clone(), step));
            }
        }
        words.finish()
    }

    fn story(&mut self, words: &Words<'_>) -> Result<&mut Story, Diagnostic> {
        let story = self.stories.last_mut().filter(|_| !self.in_never);
        story.ok_or_else(|| words.fault("this step is in no test", "put `test NAME` above it"))
    }

    fn heading(&mut self, verb: &str, words: &mut Words<'_>) -> Result<(), Diagnostic> {
        if self.stories.first().is_some_and(|story| story.is_scenario) {
            return Err(words.fault("a scenario is one story", format!("put `{verb}` in a `*.tests` file")));
        }
        (self.layout, self.in_never) = (self.reader.layout.clone(), verb == "never");
        self.appliances.clear();
        // A heading with no name still begins its block, so that the steps below are not blamed too.
        let read = words.rest("a name");
        let (name, at) = (read.clone().unwrap_or_default().to_owned(), words.line.clone());
        if self.in_never {
            self.nevers.push(Never { name, at, all: Vec::new(), text: Vec::new() });
        } else {
            self.stories.push(Story { name, at, ..Story::default() });
        }
        read.map(drop)
    }

    fn forbid(&mut self, words: &mut Words<'_>) -> Result<(), Diagnostic> {
        let Step::Expect(expectation) = expectation(words, &self.layout)? else {
            return Err(words.fault("a `never` only looks at the site", "put `expect refused` in a test"));
        };
        // `verify` may never reach a state in which the pattern is looked at, so it is checked here.
        let pattern = match &expectation.claim {
            Claim::Open { agents, to: Some(pattern), .. } => Some((agents[0], pattern)),
            Claim::Match { agent, pattern } => Some((*agent, pattern)),
            _ => None,
        };
        if let Some((agent, pattern)) = pattern {
            let graph = self.layout.slices[agent].declared_graph(&self.layout.programs[agent]);
            graph.and_then(|graph| self.layout.pattern(pattern, &graph)).map_err(|faults| {
                let lines = faults.0.into_iter().flat_map(|fault| [Some(fault.message), fault.help]);
                words.fault("the pattern is wrong", lines.flatten().collect::<Vec<_>>().join("; "))
            })?;
        }
        if let Some(never) = self.nevers.last_mut() {
            never.all.push(expectation);
            never.text.push(words.source.text[words.line.clone()].to_owned());
        }
        Ok(())
    }

    /// `start` takes a time or an agent. What is neither is taken for whichever it resembles.
    fn names_agent(&self, text: &str) -> bool {
        instant(text, &self.layout).is_none()
            && (self.layout.agent(text).is_ok() || text.starts_with(|c: char| !c.is_ascii_digit()))
    }

    fn start(&mut self, words: &mut Words<'_>) -> Result<(), Diagnostic> {
        let story = self.story(words)?;
        if story.start.is_some() || !story.steps.is_empty() || story.is_scenario {
            return Err(
                words.fault("`start` must be a test's first step", "use `wait until` to move on in time")
            );
        }
        let text = words.rest("a date and time")?;
        self.story(words)?.start = Some(instant(text, &self.layout).ok_or_else(|| not_a_time(words))?);
        Ok(())
    }

    fn step(&mut self, verb: &str, words: &mut Words<'_>) -> Result<Step, Diagnostic> {
        let layout = &*self.layout;
        Ok(match verb {
            "enter" => match people(words, layout)? {
                (people, true) => {
                    Step::Enter(people, words.name("a place", |word| layout.place(word))?.clone())
                }
                _ => return Err(words.missing("`at PLACE`")),
            },
            "leave" => match people(words, layout)? {
                (people, false) => Step::Leave(people),
                _ => return Err(words.fault("`leave` takes no place", "people leave from wherever they are")),
            },
            "wait" => Step::Wait(wait(words, layout)?),
            "set" => Step::Set(assignment(words, layout)?),
            "sense" => Step::Sense(assignment(words, layout)?),
            "cut" | "heal" => Step::Fault(Fault::Cut(self.host(words, Host::Link)?), verb == "cut"),
            "stop" | "start" => Step::Fault(Fault::Down(self.host(words, Host::Agent)?), verb == "stop"),
            "kill" => Step::Kill(self.host(words, Host::Agent)?),
            "restart" => Step::Restart(self.host(words, Host::Agent)?),
            "silence" | "resume" => {
                let sources = layout.slices.iter().flat_map(|slice| slice.sources.running.keys());
                let source = words.one_of("source", &sources.map(String::as_str).collect::<Vec<_>>())?;
                Step::Fault(Fault::Silent(source), verb == "silence")
            }
            "clock" => {
                let trust = words.one_of("kind of clock", &["trusted", "untrusted"])?;
                if !words.eat("at") {
                    return Err(words.missing("`at AGENT`"));
                }
                let agent = words.name("an agent's place", |word| layout.agent(word))?;
                Step::Fault(Fault::Untrusted(layout.slices[agent].place.clone()), trust == "untrusted")
            }
            "apply" if words.is_done() => Step::Command(command::Command::Apply),
            "apply" => self.apply(words)?,
            _ => expectation(words, layout)?,
        })
    }

    /// The path of a link or an agent. A testnet also has devices' links, and the agents of other sites.
    fn host(&self, words: &mut Words<'_>, kind: Host) -> Result<String, Diagnostic> {
        let on_testnet = |path: &str| self.reader.hosts.map(|hosts| hosts.check(kind, path));
        // Scenarios have always split a path off as a shell would.
        if let Some([path]) = command::split(words.peek()).as_deref()
            && on_testnet(path) == Some(Ok(()))
        {
            return words.rest("a place").map(|_| path.clone());
        }
        let word = words.word("a place")?;
        let layout = &self.layout;
        let path = match kind {
            Host::Link => layout.place(&word).and_then(|place| {
                layout.branch(place).ok_or_else(|| {
                    Unknown(
                        "there is no agent at or below this place".into(),
                        "name a place that has one".into(),
                    )
                })
            }),
            _ => layout.agent(&word).map(|agent| layout.slices[agent].place.clone()),
        };
        path.map_err(|Unknown(cause, remedy)| {
            words.fault(on_testnet(&word).and_then(Result::err).unwrap_or(cause), remedy)
        })
    }

    fn apply(&mut self, words: &mut Words<'_>) -> Result<Step, Diagnostic> {
        let file = self.folder.join(words.word("a topology file")?);
        let next = Topology::load(file).and_then(|topology| Layout::new(&topology)).map_err(|faults| {
            let first = faults.0.first().map(|fault| format!("{}: {}", fault.file, fault.message));
            words.fault("this topology does not load", first.unwrap_or_default())
        })?;
        let agents =
            |layout: &Layout| -> Vec<_> { layout.slices.iter().map(|slice| slice.name.clone()).collect() };
        if agents(&next) != agents(&self.layout) {
            let remedy =
                "keep the domain, and the places that have an `agent`: a new agent needs an invitation";
            return Err(words.fault("this topology has other agents", remedy));
        }
        self.layout = Rc::new(next);
        Ok(Step::Apply(self.layout.clone()))
    }
}
