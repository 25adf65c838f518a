//! Reading entries from a CSV or JSON file, as people and spreadsheets save one. No I/O.
//!
//! A wrong number here is an item sold twice. So whatever could be read in two ways is an error that names the line.

use serde_json::{Map, Value};

use super::request::{self, FIELDS};
use crate::{model::stock::StockEntry, text};

/// The other names of each of the [`FIELDS`], in lower case and without spaces or punctuation. Seller Hub's are among them.
const ALIASES: [&[&str]; 5] = [
    &["customlabel", "customlabelsku"],
    &["itemnumber", "listingid"],
    &["qty", "availablequantity", "quantityavailable", "available", "stock"],
    &[],
    &[],
];
const DELIMITERS: [u8; 4] = *b",;\t|";
/// The header is looked for in so many first lines.
const HEADER_LINES: usize = 20;

pub struct Parsed {
    pub entries: Vec<StockEntry>,
    /// The names of the columns that were not read.
    pub ignored: Vec<String>,
}

pub fn parse(bytes: &[u8]) -> Result<Parsed, String> {
    if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xD0\xCF\x11\xE0") {
        return Err("this is a spreadsheet's own format; save it as CSV".to_owned());
    }
    let content =
        text::decode(bytes, None).or_else(|_| text::decode(bytes, Some(encoding_rs::WINDOWS_1252)));
    let content = content.map_err(|error| format!("{error}; save the file as UTF-8"))?;
    let content = content.replace("\r\n", "\n").replace('\r', "\n");
    let content = content.trim_end_matches(['\u{1a}', '\0']);
    let parsed =
        if content.trim_start().starts_with(['{', '[']) { json(content)? } else { csv(content)? };
    if parsed.entries.is_empty() { Err("it has no entries".to_owned()) } else { Ok(parsed) }
}

/// The body of a request, a list of its items, or one item a line.
fn json(content: &str) -> Result<Parsed, String> {
    let mut items = Vec::new();
    for value in serde_json::Deserializer::from_str(content).into_iter() {
        match value.map_err(|error| format!("it is not valid JSON: {error}"))? {
            Value::Array(list) => items.extend(list),
            body if body["items"].is_array() => {
                items.extend(body["items"].as_array().into_iter().flatten().cloned())
            }
            item => items.push(item),
        }
    }
    let entries = items
        .iter()
        .zip(1..)
        .map(|(item, number)| request::entry(item).map_err(|why| format!("item {number}: {why}")));
    Ok(Parsed { entries: entries.collect::<Result<_, _>>()?, ignored: Vec::new() })
}

fn csv(content: &str) -> Result<Parsed, String> {
    let has_header = |delimiter: &u8| {
        rows(content, *delimiter).take(HEADER_LINES).any(|(_, cells)| is_header(&cells))
    };
    let delimiter = DELIMITERS.into_iter().find(has_header);
    let delimiter = delimiter.ok_or("it has no header with the columns `sku` (or `item_id`) and `quantity`; add one as the first line")?;
    let mut rows = rows(content, delimiter).skip_while(|(_, cells)| !is_header(cells));
    let (_, header) = rows.next().unwrap_or_default();
    let columns = Vec::from_iter(header.iter().map(|name| field_of(name)));
    if let Some(field) =
        FIELDS.iter().find(|field| columns.iter().filter(|it| **it == Some(**field)).count() > 1)
    {
        return Err(format!("two columns mean `{field}`; remove or rename one"));
    }
    let mut entries = Vec::new();
    for (line, cells) in
        rows.filter(|(_, cells)| cells.iter().any(|cell| !cell.is_empty()) && *cells != header)
    {
        if cells.iter().skip(header.len()).any(|cell| !cell.is_empty()) {
            return Err(format!(
                "line {line} has more cells than the header; put quotes around a value that has a `{}` in it",
                delimiter as char
            ));
        }
        let fields = columns
            .iter()
            .zip(&cells)
            .filter_map(|(field, cell)| Some((field.filter(|_| !cell.is_empty())?, cell)));
        let item =
            Map::from_iter(fields.map(|(field, cell)| (field.to_owned(), value(field, cell))));
        entries.push(request::entry(&item.into()).map_err(|why| format!("line {line}: {why}"))?);
    }
    let ignored =
        header.into_iter().zip(columns).filter(|(name, field)| field.is_none() && !name.is_empty());
    Ok(Parsed { entries, ignored: ignored.map(|(name, _)| name).collect() })
}

/// Each with the number of its line.
fn rows(content: &str, delimiter: u8) -> impl Iterator<Item = (usize, Vec<String>)> {
    let reader = csv::ReaderBuilder::new()
        .delimiter(delimiter)
        .has_headers(false)
        .flexible(true)
        .from_reader(content.as_bytes());
    // Text is valid UTF-8 and rows may differ in length, so no record is an error.
    reader.into_records().flatten().map(|record| {
        let (start, line) =
            record.position().map_or((0, 1), |it| (it.byte() as usize, it.line() as usize));
        let blank_lines = content.bytes().skip(start).take_while(|byte| *byte == b'\n').count();
        (line + blank_lines, record.iter().map(cell).collect())
    })
}

/// Without the spaces around it, and without what makes a spreadsheet keep it as text.
fn cell(text: &str) -> String {
    let text =
        text.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}'));
    let quoted = text
        .strip_prefix('=')
        .unwrap_or(text)
        .strip_prefix('"')
        .and_then(|it| it.strip_suffix('"'));
    let digits = text.strip_prefix('\'').filter(|it| it.bytes().all(|byte| byte.is_ascii_digit()));
    quoted.or(digits).unwrap_or(text).to_owned()
}

fn is_header(cells: &[String]) -> bool {
    let has = |field| cells.iter().any(|name| field_of(name) == Some(field));
    has("quantity") && (has("sku") || has("item_id"))
}

fn field_of(name: &str) -> Option<&'static str> {
    let plain = |name: &str| {
        String::from_iter(name.chars().filter(char::is_ascii_alphanumeric)).to_ascii_lowercase()
    };
    let name = plain(name);
    FIELDS
        .into_iter()
        .zip(ALIASES)
        .find(|(field, aliases)| plain(field) == name || aliases.contains(&&*name))
        .map(|(field, _)| field)
}

/// What cannot be read stays text, and gets the error of its field.
fn value(field: &str, cell: &str) -> Value {
    match (field, &*cell.to_lowercase()) {
        ("or_end", "true" | "yes" | "y" | "1" | "x") => true.into(),
        ("or_end", "false" | "no" | "n" | "0") => false.into(),
        // With three zeros it could be thousands.
        ("quantity" | "sold_total" | "item_id", _) => [".0", ",0", ".00", ",00"]
            .iter()
            .find_map(|decimals| cell.strip_suffix(decimals))
            .unwrap_or(cell)
            .into(),
        _ => cell.into(),
    }
}
