//! Printing and asking. Results go to stdout and talk to stderr, and no control character to either.

use std::{
    fmt::Display,
    io::{self, BufRead, IsTerminal, Read, Write},
};

use anyhow::{Result, bail};
use comfy_table::{ContentArrangement, Table, presets};
use serde::Serialize;

use super::{Exit, Global};
use crate::{config::Invalid, event::Timestamp, text};

/// The longest line that is read. eBay's tokens have some 2,000 characters.
const MAX_LINE: u64 = 64 << 10;

pub fn say(line: impl Display) -> io::Result<()> {
    writeln!(io::stdout(), "{}", text::printable_lines(&line.to_string()))
}

pub fn tell(line: impl Display) {
    let _ = writeln!(io::stderr(), "{}", text::printable_lines(&line.to_string()));
}

pub fn say_json(value: &impl Serialize) -> Result<()> {
    Ok(writeln!(io::stdout(), "{}", text::printable_json(&serde_json::to_string(value)?))?)
}

pub fn clock(time: Timestamp) -> String {
    time.0.format("%Y-%m-%dT%H:%M:%SZ").to_string()
}

pub fn or_dash(value: &Option<impl ToString>) -> String {
    value.as_ref().map_or("-".to_owned(), ToString::to_string)
}

pub fn table<const N: usize>(
    head: Option<[&str; N]>,
    rows: impl Iterator<Item = [String; N]>,
) -> io::Result<()> {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).add_rows(head.map(|head| head.map(str::to_uppercase)));
    table.add_rows(rows.map(|row| row.map(|cell| text::printable(&cell))));
    table.set_content_arrangement(ContentArrangement::Dynamic);
    for (index, column) in table.column_iter_mut().enumerate() {
        column.set_padding((0, 2));
        // An id that is wrapped cannot be copied, so only the last column may be.
        if index + 1 < N {
            column.set_constraint(comfy_table::ColumnConstraint::ContentWidth);
        }
    }
    say(table.trim_fmt())
}

impl Global {
    /// Prints one thing, in words or as JSON.
    pub(super) fn print(&self, value: &impl Serialize, words: impl Display) -> Result<()> {
        if self.json { say_json(value) } else { Ok(say(words)?) }
    }

    /// Prints a table, or JSON. `none` is said of an empty table.
    pub(super) fn list<T: Serialize, const N: usize>(
        &self,
        items: &[T],
        none: &str,
        head: [&str; N],
        cells: impl Fn(&T) -> [String; N],
    ) -> Result<()> {
        match items {
            _ if self.json => items.iter().try_for_each(say_json)?,
            [] => tell(none),
            _ => table(Some(head), items.iter().map(cells))?,
        }
        Ok(())
    }
}

/// One line of stdin, without the quotes around it. There is a prompt if stdin is a terminal.
pub fn read_line(prompt: &str) -> Result<String> {
    read(prompt, false)
}

/// Like [`read_line`], but blank lines before the text are skipped.
pub fn read_pasted(prompt: &str) -> Result<String> {
    read(prompt, true)
}

fn read(prompt: &str, skip_blank_lines: bool) -> Result<String> {
    if io::stdin().is_terminal() {
        write!(io::stderr(), "{prompt} ")?;
    }
    let (mut input, mut bytes) = (io::stdin().lock().take(MAX_LINE), Vec::new());
    loop {
        let is_at_end = input.read_until(b'\n', &mut bytes)? == 0;
        // In UTF-16LE the line's end has a second byte, which has not been read.
        let text = text::decode(bytes.strip_suffix(b"\n").unwrap_or(&bytes), None)
            .or_else(|_| text::decode(&bytes, Some(encoding_rs::WINDOWS_1252)))?;
        let line = text::unquoted(&text);
        if is_at_end || !skip_blank_lines || !line.is_empty() {
            return Ok(line.to_owned());
        }
    }
}

/// A script that names exactly what is to be done needs no --yes.
pub fn is_script() -> bool {
    !io::stdin().is_terminal()
}

/// Returns only on a yes.
pub fn confirm(question: impl Display, yes: bool) -> Result<()> {
    if yes {
        return Ok(());
    } else if is_script() {
        bail!(Invalid::because(format_args!(
            "{question} There is no terminal to ask on; add --yes"
        )));
    }
    if !matches!(&*read_line(&format!("{question} [y/N]"))?.to_lowercase(), "y" | "yes") {
        tell("Nothing was changed.");
        bail!(Exit(1));
    }
    Ok(())
}
