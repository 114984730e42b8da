//! Writes a story that the search found as a policy test.

use std::collections::BTreeSet;

use bifrost_rules::{Alarm, AlarmKind};
use jiff::SpanRelativeTo;

use super::explore::{Wrong, finding};
use super::moves::State;
use super::terms::{Bounds, Counterexample};
use crate::layout::Layout;
use crate::story::{Failure, Fault, Never, Site, Step, Wait, quote};

/// Plays the story on the whole site, with none of the search's short cuts, so that it is sure to replay.
pub fn tell(
    mut state: State,
    story: &[Step],
    bounds: &Bounds,
    nevers: &[&Never],
) -> Result<Counterexample, Failure> {
    let layout = state.site.layout().clone();
    let mut lines = vec![format!("start {}", bounds.start.to_string().replace('T', " "))];
    let mut steps = 0;
    let wrong = loop {
        if let Some(wrong) = finding(&mut state, bounds, nevers)? {
            break wrong;
        }
        // Any alarm before the last step is a refusal that the bounds allow.
        let allowed: BTreeSet<_> = state.site.raised()?.drain(..).map(|(_, alarm)| alarm.rule).collect();
        lines.extend(allowed.iter().map(|rule| format!("expect alarm {}", quote(rule))));
        let step = story.get(steps).ok_or("nothing goes wrong in it")?;
        state.step(step)?;
        lines.push(write(step, &layout, &state)?);
        steps += 1;
    };
    let lines = lines.join("\n  ");
    let (agent, alarm, story) = match wrong {
        Wrong::Alarm(agent, alarm) => {
            let rule = quote(&alarm.rule);
            let story = format!("test {rule} raises no alarm\n  {lines}\n  expect not alarm {rule}");
            (layout.slices[agent].place.clone(), alarm, story)
        }
        Wrong::Never(Never { name, text, .. }) => {
            let message = format!("this breaks `never {name}`");
            let story =
                format!("never {name}\n  {}\n\ntest never {name}\n  {lines}\n  wait 0s", text.join("\n  "));
            (String::new(), Alarm { rule: name.clone(), kind: AlarmKind::Breach, message }, story)
        }
    };
    Ok(Counterexample { agent, alarm, steps, story: format!("format 1\n\n{story}\n") })
}

/// The line for a step that has just been played.
fn write(step: &Step, layout: &Layout, state: &State) -> Result<String, Failure> {
    let either = |begins: bool, [begin, end]: [&str; 2], name: &str| {
        format!("{} {}", if begins { begin } else { end }, quote(name))
    };
    Ok(match step {
        Step::Enter(people, place) => {
            let by_path = layout.node(&place.path).is_ok_and(|found| found.id == place.id);
            format!("enter {} at {}", quote(&people[0]), quote(if by_path { &place.path } else { &place.id }))
        }
        Step::Leave(people) => format!("leave {}", quote(&people[0])),
        Step::Wait(Wait::For(span)) => {
            let time = span.to_duration(SpanRelativeTo::days_are_24_hours())?;
            let local = layout.zone.to_datetime(state.site.now()).strftime("%a %F %T");
            match layout.programs.iter().any(|program| program.reads_clock()) {
                true => format!("wait {time:#}  # until {local}"),
                false => format!("wait {time:#}"),
            }
        }
        Step::Fault(Fault::Cut(path), begins) => either(*begins, ["cut", "heal"], path),
        Step::Fault(Fault::Silent(source), begins) => either(*begins, ["silence", "resume"], source),
        Step::Fault(Fault::Untrusted(path), begins) => {
            either(*begins, ["clock untrusted at", "clock trusted at"], path)
        }
        Step::Restart(path) => format!("restart {}", quote(path)),
        _ => return Err("the search takes no such step".into()),
    })
}
