//! People from CSV, as spreadsheets save it.
//!
//! Each row becomes what an entry of `people` would be, with positions in the CSV file. So both are read and
//! checked by the same code.

mod dates;

use std::ops::Range;

use jiff::tz::TimeZone;
use toml::Spanned;
use toml::de::{DeArray, DeTable, DeValue};

use self::dates::Written;
use crate::reader::Reader;

const NAME: &str = "name";
/// A header is looked for in this many rows, below any title.
const TITLE_ROWS: usize = 30;
/// As spreadsheets write them in English, German, French, Spanish, Italian and Dutch.
const TRUE: [&str; 10] = ["true", "yes", "wahr", "ja", "vrai", "oui", "verdadero", "sí", "vero", "waar"];
const FALSE: [&str; 10] = ["false", "no", "falsch", "nein", "faux", "non", "falso", "onwaar", "nee", "nej"];

struct Row {
    at: Range<usize>,
    cells: Vec<String>,
}

/// What a column holds. All of its cells must agree, so that `007` in a column of codes stays text.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    List,
    Flag,
    Number,
    /// With whether the day comes before the month, if some cell shows that.
    Time(Option<bool>),
    Text,
}

/// For each person, a table whose one entry is their record.
pub(crate) fn people<'a>(reader: &'a Reader, timezone: &str) -> Vec<Spanned<DeValue<'a>>> {
    let refuse =
        |at: &Range<usize>, cause: String, remedy: &str| reader.report(reader.error(at, cause).help(remedy));
    let text = &reader.source.text;
    let Some((header, rows)) = [b';', b'\t', b',', b'|']
        .into_iter()
        .filter_map(|it| table(text, it))
        .max_by_key(|it| it.0.cells.len())
    else {
        refuse(
            &(0..0),
            "no row names a column `name`".into(),
            "start with a header, such as `name,authorized`",
        );
        return Vec::new();
    };
    let keys: Vec<_> = header.cells.iter().map(|cell| key(cell)).collect();
    for (column, key) in keys.iter().enumerate().filter(|(_, key)| !key.is_empty()) {
        if keys[..column].contains(key) {
            refuse(&header.at, format!("two columns are called `{key}`"), "rename or remove one");
        }
    }
    // The reader takes all that follows an open quote for one cell, and those people would silently be missing.
    if let Some(last) = rows.last().filter(|row| {
        text[row.at.start..].matches('"').count() % 2 == 1 && row.cells.iter().any(|it| it.contains('\n'))
    }) {
        refuse(
            &last.at,
            "a quote on this line is never closed".into(),
            "close it, and write a quote inside a cell as two",
        );
    }
    let cells = |column: usize| {
        rows.iter().filter_map(move |row: &Row| row.cells.get(column)).filter(|cell| !cell.is_empty())
    };
    let kinds: Vec<_> =
        keys.iter().enumerate().map(|(column, key)| kind(key, &Vec::from_iter(cells(column)))).collect();
    let zone = TimeZone::get(timezone).unwrap_or(TimeZone::UTC);

    let mut people = Vec::new();
    for row in &rows {
        let spanned = |value| Spanned::new(row.at.clone(), value);
        let (mut name, mut record) = (None, DeTable::new());
        for (column, cell) in row.cells.iter().enumerate().filter(|(_, cell)| !cell.is_empty()) {
            match keys.get(column).map(String::as_str) {
                None | Some("") => refuse(
                    &row.at,
                    format!("`{cell}` is in a column with no name"),
                    "name the column, or put a cell that holds the separator in quotes",
                ),
                Some(_) if is_damaged(cell) => refuse(
                    &row.at,
                    format!("the spreadsheet has replaced a value with `{cell}`"),
                    "mend that cell, or format its column as text",
                ),
                Some(NAME) => name = cell.contains(char::is_alphanumeric).then(|| cell.clone()),
                Some(key) => match value(cell, kinds[column], &zone, (text, &row.at)) {
                    Ok(value) => drop(
                        record.insert(Spanned::new(row.at.clone(), key.to_owned().into()), spanned(value)),
                    ),
                    Err((cause, remedy)) => {
                        refuse(&row.at, format!("`{cell}` under `{key}` {cause}"), remedy)
                    }
                },
            }
        }
        let Some(name) = name else {
            refuse(&row.at, "this row has no name".into(), "give it one, or remove the row");
            continue;
        };
        let mut entry = DeTable::new();
        entry.insert(Spanned::new(row.at.clone(), name.into()), spanned(DeValue::Table(record)));
        people.push(spanned(DeValue::Table(entry)));
    }
    people
}

/// The header and the rows below it, if there is a header when cells are split at `separator`.
fn table(text: &str, separator: u8) -> Option<(Row, Vec<Row>)> {
    let mut csv = csv::ReaderBuilder::new();
    let csv = csv.delimiter(separator).has_headers(false).flexible(true).from_reader(text.as_bytes());
    // Text in memory, in rows of any length, gives the reader nothing to fail on.
    let rows = csv.into_records().flatten().map(|record| {
        let rest = text[record.position().map_or(0, |it| it.byte() as usize)..].trim_start_matches('\n');
        let start = text.len() - rest.len();
        Row {
            at: start..start + rest.find('\n').unwrap_or(rest.len()),
            cells: record.iter().map(|it| it.trim().to_owned()).collect(),
        }
    });
    let mut rows = rows.filter(|row| row.cells.iter().any(|cell| !cell.is_empty()));
    let header = rows.by_ref().take(TITLE_ROWS).find(|row| row.cells.iter().any(|cell| key(cell) == NAME))?;
    // Exports that are joined, or printed in pages, repeat their header.
    let rows = rows.filter(|row| row.cells != header.cells).collect();
    Some((header, rows))
}

fn key(heading: &str) -> String {
    Vec::from_iter(heading.to_lowercase().split_whitespace()).join("_")
}

fn kind(key: &str, cells: &[&String]) -> Kind {
    let times: Vec<_> = cells.iter().filter_map(|cell| Written::read(cell)).collect();
    match key {
        "places" | "devices" => Kind::List,
        _ if key == "authorized" || cells.iter().all(|cell| flag(cell).is_some()) => Kind::Flag,
        _ if !["until", "expires"].contains(&key)
            && cells.iter().all(|cell| whole_number(cell).is_some()) =>
        {
            Kind::Number
        }
        // One date that cannot be read must not turn the others into text, which no rule would see expire.
        _ if ["until", "expires"].contains(&key) || 2 * times.len() >= cells.len() => {
            Kind::Time(times.iter().find_map(Written::is_day_first))
        }
        _ => Kind::Text,
    }
}

/// The value of a cell in the row `at` of a file. An error has the cause and a remedy.
fn value<'a>(
    cell: &str,
    kind: Kind,
    zone: &TimeZone,
    (file, at): (&'a str, &Range<usize>),
) -> Result<DeValue<'a>, (&'static str, &'static str)> {
    let text = |text: &str| DeValue::String(text.to_owned().into());
    Ok(match kind {
        Kind::Text => text(cell),
        Kind::Number => {
            // A TOML number can only be made from text that outlives it, so its digits are taken from the file.
            let digits = whole_number(cell).and_then(|digits| file[at.start..].matches(digits).next());
            digits
                .and_then(|digits| DeValue::parse(digits).ok())
                .map_or_else(|| text(cell), Spanned::into_inner)
        }
        Kind::Flag => {
            let digit = ["0", "1"].iter().position(|digit| *digit == cell).map(|digit| digit == 1);
            DeValue::Boolean(
                flag(cell).or(digit).ok_or(("is neither true nor false", "write `true` or `false`"))?,
            )
        }
        Kind::List => {
            let mut list = DeArray::new();
            let items = cell.split([',', ';', '|', '\n']).map(str::trim).filter(|item| !item.is_empty());
            items.for_each(|item| list.push(Spanned::new(at.clone(), text(item))));
            DeValue::Array(list)
        }
        Kind::Time(day_first) => {
            const REMEDY: &str = "write it like 2027-03-01 or 2027-03-01 17:00";
            let time = Written::read(cell).ok_or(dates::NO_DATE).and_then(|it| it.time(day_first, zone));
            let time = time.and_then(|time| time.to_string().parse().map_err(|_| dates::NO_DATE));
            DeValue::Datetime(time.map_err(|cause| (cause, REMEDY))?)
        }
    })
}

fn flag(cell: &str) -> Option<bool> {
    let word = cell.to_lowercase();
    [(TRUE, true), (FALSE, false)]
        .into_iter()
        .find(|(words, _)| words.contains(&&*word))
        .map(|(_, flag)| flag)
}

/// The digits of a plain whole number. `007`, `+44` and `1.10` are codes, and `1.000` differs between countries.
fn whole_number(cell: &str) -> Option<&str> {
    let digits =
        [".0", ",0", ".00", ",00"].iter().find_map(|zeroes| cell.strip_suffix(zeroes)).unwrap_or(cell);
    digits.parse::<i64>().is_ok_and(|number| number.to_string() == digits).then_some(digits)
}

/// Whether a spreadsheet has put an error, such as `#N/A`, or a rounded `1.23E+11` in place of what was typed.
fn is_damaged(cell: &str) -> bool {
    let is_error = cell == "#N/A" || cell.starts_with('#') && cell.ends_with(['!', '?']);
    is_error || cell.contains("E+") && cell.replace(',', ".").parse::<f64>().is_ok()
}
