//! Cuts a rule file into tokens.

use bifrost_bigraph::Value;
use jiff::SignedDuration;
use smol_str::SmolStr;

use super::Span;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Token {
    Word(SmolStr),
    /// In backticks.
    Name(SmolStr),
    /// After `$`.
    Site(SmolStr),
    Literal(Value),
    Date(SmolStr),
    Symbol(&'static str),
    /// The cause and the remedy.
    Bad(String, &'static str),
    End,
}

/// Longer ones come before their prefixes.
const SYMBOLS: [&str; 29] = [
    "-->", "...", "..", "||", "&&", "==", "!=", "<=", ">=", "->", "|", "=", "<", ">", "!", "(", ")", "{",
    "}", "[", "]", ",", ";", ":", ".", "+", "-", "*", "/",
];

/// The most words in one duration: an amount and a unit, for each unit from weeks to nanoseconds.
const DURATION_WORDS: usize = 16;

pub(super) fn tokens(text: &str) -> Vec<(Token, Span)> {
    let mut tokens = Vec::new();
    let mut rest = text;
    loop {
        rest = rest.trim_start_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
        if rest.starts_with('#') || rest.starts_with("//") {
            rest = rest.trim_start_matches(|c| c != '\n');
            continue;
        }
        let Some(first) = rest.chars().next() else { break };
        let (token, length) = token(first, rest);
        let start = text.len() - rest.len();
        tokens.push((token, start..start + length));
        rest = &rest[length..];
    }
    let end = tokens.last().map_or(0, |(_, span)| span.end);
    tokens.push((Token::End, end..end));
    tokens
}

fn token(first: char, rest: &str) -> (Token, usize) {
    match first {
        '"' | '`' => quoted(first, rest),
        '0'..='9' => number(rest),
        '%' => (Token::Symbol("%"), 1),
        '$' => match run(&rest[1..], in_word) {
            "" => (Token::Bad("this site has no name".into(), "write it like `$rest`"), 1),
            name => (Token::Site(name.into()), 1 + name.len()),
        },
        _ if in_word(first) => {
            let word = run(rest, in_word);
            (Token::Word(word.into()), word.len())
        }
        _ => match SYMBOLS.iter().find(|symbol| rest.starts_with(**symbol)) {
            Some(symbol) => (Token::Symbol(symbol), symbol.len()),
            None => (Token::Bad(format!("{first:?} has no meaning here"), remedy(first)), first.len_utf8()),
        },
    }
}

fn remedy(stray: char) -> &'static str {
    match stray {
        '\'' | '‘' | '’' | '“' | '”' | '„' => {
            "put text in straight double quotes, and names in backticks"
        }
        '…' => "write three dots: `...`",
        '–' | '—' | '→' | '−' => "write an arrow as `-->` and a minus as `-`",
        '≥' | '≤' | '≠' => "write `>=`, `<=` or `!=`",
        _ => "remove it, or start a comment with `#`",
    }
}

fn in_word(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}

fn run(text: &str, keep: impl Fn(char) -> bool) -> &str {
    &text[..text.find(|c| !keep(c)).unwrap_or(text.len())]
}

fn quoted(quote: char, rest: &str) -> (Token, usize) {
    let mut text = String::new();
    let mut fault = None;
    let mut chars = rest.char_indices().skip(1).take_while(|(_, c)| *c != '\n');
    while let Some((at, c)) = chars.next() {
        match c {
            '\\' if quote == '"' => match chars.next().map(|(_, c)| c) {
                Some('n') => text.push('\n'),
                Some('t') => text.push('\t'),
                Some(c @ ('"' | '\\')) => text.push(c),
                _ => fault = Some(Token::Bad("unknown escape".into(), r#"use \", \\, \n or \t"#)),
            },
            _ if c != quote => text.push(c),
            '"' => return (fault.unwrap_or(Token::Literal(text.into())), at + 1),
            _ => return (Token::Name(text.into()), at + 1),
        }
    }
    (
        Token::Bad(format!("this {quote} is never closed"), "close it on the same line"),
        run(rest, |c| c != '\n').len(),
    )
}

/// Whether the text starts like `shape`, in which `0` stands for any digit.
fn starts_like(text: &str, shape: &str) -> bool {
    let alike = |(have, want): (u8, u8)| if want == b'0' { have.is_ascii_digit() } else { have == want };
    text.len() >= shape.len() && text.bytes().zip(shape.bytes()).all(alike)
}

fn number(rest: &str) -> (Token, usize) {
    if starts_like(rest, "0000-00-00") {
        let mut length = 10;
        if rest[length..].starts_with('T') {
            length += 1 + run(&rest[11..], |c| c.is_ascii_digit() || matches!(c, ':' | '.')).len();
            let offset =
                rest[length..].strip_prefix(['+', '-']).is_some_and(|text| starts_like(text, "00:00"));
            length += if offset { 6 } else { usize::from(rest[length..].starts_with('Z')) };
        }
        return (Token::Date(rest[..length].into()), length);
    }
    if starts_like(rest, "0:0") || starts_like(rest, "00:0") {
        let text = run(rest, |c| in_word(c) || c == ':');
        let bad = || Token::Bad(format!("`{text}` is not a time of day"), "write it like 09:00 or 17:30:15");
        return (time_of_day(text).map_or_else(bad, |time| Token::Literal(time.into())), text.len());
    }
    let length = numeral(rest);
    if let Some((span, length)) = duration(rest, length) {
        return (Token::Literal(span.into()), length);
    }
    let text = rest[..length].replace('_', "");
    let value = if text.bytes().all(|byte| byte.is_ascii_digit()) {
        text.parse().ok().map(Value::Int)
    } else {
        text.parse().ok().filter(|float: &f64| float.is_finite()).map(Value::Float)
    };
    let help = "write it like 12, 2.5, 30s or 1h30m; the units are ms, s, m, h, d and w";
    let bad = || Token::Bad("this is neither a number nor a duration, or it is too large".into(), help);
    (value.map_or_else(bad, Token::Literal), length)
}

/// `9:00` or `17:30:15` as the time since midnight.
fn time_of_day(text: &str) -> Option<SignedDuration> {
    let mut parts = text.split(':');
    let hours: i64 = parts.next()?.parse().ok()?;
    let sixtieths = |part: &str| part.parse::<i64>().ok().filter(|value| part.len() == 2 && *value < 60);
    let seconds = hours * 3600 + sixtieths(parts.next()?)? * 60 + parts.next().map_or(Some(0), sixtieths)?;
    (parts.next().is_none() && seconds <= 86_400).then(|| SignedDuration::from_secs(seconds))
}

/// The length of the word at the start, with any decimal points in it.
fn numeral(text: &str) -> usize {
    let mut length = run(text, in_word).len();
    while length > 0 && starts_like(&text[length..], ".0") {
        length += 1 + run(&text[length + 1..], in_word).len();
    }
    length
}

/// The longest duration at the start, and its length. It may have spaces, as in `1h 30m` and `90 min`.
fn duration(text: &str, first_word: usize) -> Option<(SignedDuration, usize)> {
    let next_word = |end: &usize| {
        let start = end + run(&text[*end..], |c| c == ' ').len();
        Some(start + numeral(&text[start..])).filter(|end| *end > start)
    };
    let read = |end: usize| Some((bifrost_source::duration(&text[..end].replace('_', ""))?, end));
    let ends = std::iter::successors(Some(first_word), next_word).take(DURATION_WORDS);
    ends.filter_map(read).filter(|(span, _)| !span.is_negative()).last()
}
