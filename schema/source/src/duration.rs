//! The one reader of durations, for rules, stories, the topology and every flag.

use jiff::{SignedDuration, Span, SpanRelativeTo};

/// Reads `90s`, `1h 30m`, `90 min`, `1.5d`, `2 weeks` or `PT1H`. A day is 24 hours.
///
/// The result may be zero or negative, so each caller checks its own range.
pub fn duration(text: &str) -> Option<SignedDuration> {
    standard(text).or_else(|| sum_of_parts(text))
}

/// Like [`duration`], for a caller that has a date to count from, and so can also take months and years.
pub fn calendar_span(text: &str) -> Option<Span> {
    text.parse().ok().or_else(|| duration(text)?.try_into().ok())
}

fn standard(text: &str) -> Option<SignedDuration> {
    text.parse::<Span>().ok()?.to_duration(SpanRelativeTo::days_are_24_hours()).ok()
}

/// Takes what the standard forms do not: units in any order, and a fraction of any unit.
fn sum_of_parts(text: &str) -> Option<SignedDuration> {
    let (mut rest, mut seconds) = (text.trim(), None);
    while !rest.is_empty() {
        let (amount, after) = split_while(rest, |c| c.is_ascii_digit() || c == '.');
        let (unit, after) = split_while(after.trim_start(), char::is_alphabetic);
        let part = amount.parse::<f64>().ok()? * standard(&format!("1{unit}"))?.as_secs_f64();
        (rest, seconds) = (after.trim_start(), Some(seconds.unwrap_or(0.0) + part));
    }
    SignedDuration::try_from_secs_f64(seconds?).ok()
}

fn split_while(text: &str, keep: impl Fn(char) -> bool) -> (&str, &str) {
    text.split_at(text.find(|c| !keep(c)).unwrap_or(text.len()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_duration_means_the_same() {
        for text in ["1h30m", "1h 30m", "90 min", "1.5h", "30m1h", "1 hour, 30 minutes", "PT1H30M", "0.0625d"]
        {
            assert_eq!(duration(text), Some(SignedDuration::from_mins(90)), "{text}");
        }
        assert_eq!(duration("2w"), Some(SignedDuration::from_hours(14 * 24)));
        for text in ["", " ", "5", "h", "5 parsecs", "1h 30", "1mo", "1..5h", "99999999999999999999w"] {
            assert_eq!(duration(text), None, "{text}");
        }
    }
}
