//! Dates and times, as spreadsheets in different countries write them.

use jiff::Timestamp;
use jiff::civil::{Date, Time};
use jiff::tz::TimeZone;

pub(super) const NO_DATE: &str = "is not a date with a day, a month and a year of four digits";
const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];

/// What a cell says.
pub(super) enum Written {
    /// It has an offset from UTC.
    Exact(Timestamp),
    /// `day_first` is None for a date such as 01/03/2027, whose `numbers` could be in either order.
    Local { year: i16, numbers: [i8; 2], day_first: Option<bool>, time: Time },
}

impl Written {
    pub(super) fn read(cell: &str) -> Option<Self> {
        if let Ok(exact) = cell.parse() {
            return Some(Self::Exact(exact));
        }
        let cell = cell.to_lowercase();
        let (date, time) = match cell.find(':') {
            None => (&*cell, Time::midnight()),
            Some(colon) => {
                let date = cell[..colon].trim_end_matches(|it: char| it.is_ascii_digit());
                (date.strip_suffix('t').unwrap_or(date), time_of_day(&cell[date.len()..])?)
            }
        };
        let words = date.split(['-', '/', '.', ',', ' ', '\u{a0}']).filter(|word| !word.is_empty());
        let [first, second, third] = Vec::from_iter(words).try_into().ok()?;
        let (year, words) = if first.parse::<i16>().is_ok_and(|it| it > 31) {
            (first, [second, third])
        } else {
            (third, [first, second])
        };
        let month = |word: &str| {
            (1..).zip(MONTHS).find(|(_, name)| word.len() >= 3 && name.starts_with(word)).map(|it| it.0)
        };
        let [one, other] = words.map(|word| word.parse().ok().or(month(word)));
        let day_first = match words.map(month) {
            [Some(_), Some(_)] => return None,
            [Some(_), _] => Some(false),
            [_, Some(_)] => Some(true),
            _ if year == first => Some(false),
            // No country writes the month first with dots.
            _ if date.contains('.') => Some(true),
            _ => None,
        };
        Some(Self::Local {
            year: year.parse().ok().filter(|_| year.len() == 4)?,
            numbers: [one?, other?],
            day_first,
            time,
        })
    }

    /// For a date that could be written in either order, the order that its numbers give away.
    pub(super) fn is_day_first(&self) -> Option<bool> {
        match self {
            Self::Local { day_first: None, numbers: [first, second], .. }
                if (*first > 12) != (*second > 12) =>
            {
                Some(*first > 12)
            }
            _ => None,
        }
    }

    /// `column` says whether other dates of the column have the day first.
    pub(super) fn time(&self, column: Option<bool>, zone: &TimeZone) -> Result<Timestamp, &'static str> {
        let (year, [first, second], day_first, time) = match *self {
            Self::Exact(exact) => return Ok(exact),
            Self::Local { year, numbers, day_first, time } => (year, numbers, day_first, time),
        };
        let day_first = day_first.or(column).or((first == second).then_some(true));
        let (month, day) = if day_first.ok_or("could have its day or its month first")? {
            (second, first)
        } else {
            (first, second)
        };
        let date = Date::new(year, month, day)
            .map_err(|_| "is no day of the calendar, in the order of this column's other dates")?;
        zone.to_timestamp(date.to_datetime(time)).map_err(|_| NO_DATE)
    }
}

fn time_of_day(text: &str) -> Option<Time> {
    let text: String = text.split_whitespace().collect();
    ["%H:%M", "%H:%M:%S%.f", "%I:%M%p", "%I:%M:%S%p"]
        .iter()
        .find_map(|format| Time::strptime(format, &text).ok())
}
