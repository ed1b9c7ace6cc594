//! Reads tags from a table, as a spreadsheet saves it.

use std::collections::BTreeMap;

use alpine_protocol::Name;
use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// The header's names for the column of the terminal, and for that of the date.
const TERMINAL: [&str; 2] = ["terminal", "name"];
const FROM: &str = "from";
/// How far down the header may be, below a title.
const MAX_TITLE_LINES: usize = 10;

/// Tags for one terminal, which may be retired.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewTags {
    pub name: Name,
    /// The values by their keys. An empty value takes the tag away.
    pub tags: BTreeMap<String, String>,
    /// The time from which they hold. Without it they hold for all reports, the stored ones too.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub from: Option<String>,
}

/// A row for each terminal and date, and a column for each tag. An empty cell changes nothing.
pub(super) fn read(text: &str) -> Result<Vec<NewTags>> {
    let lines = || text.split_inclusive('\n');
    let starts = (0..MAX_TITLE_LINES).map(|above| (above, lines().take(above).map(str::len).sum::<usize>()));
    let mut layouts = starts
        .flat_map(|(above, start)| [b',', b';', b'\t', b'|'].map(|delimiter| (above, start, delimiter)));
    let found = layouts.find_map(|(above, start, delimiter)| {
        let mut table = csv::ReaderBuilder::new()
            .delimiter(delimiter)
            .flexible(true)
            .trim(csv::Trim::All)
            .from_reader(&text.as_bytes()[start..]);
        let header: Vec<String> = table.headers().ok()?.iter().map(Into::into).collect();
        let terminal =
            TERMINAL.iter().find_map(|name| header.iter().position(|cell| cell.eq_ignore_ascii_case(name)));
        terminal.filter(|_| header.len() > 1).map(|terminal| (above, table, header, terminal))
    });
    let (above, mut table, header, terminal) =
        found.context("the table needs a header with the column `terminal`, and one for each tag")?;
    let twice =
        header.iter().enumerate().find(|&(index, name)| !name.is_empty() && header[..index].contains(name));
    ensure!(twice.is_none(), "the table has the column {:?} twice", twice.map_or("", |(_, name)| name));

    let mut rows = BTreeMap::new();
    for record in table.records() {
        let record = record.context("the table cannot be read")?;
        let place = || format!("line {}", above as u64 + record.position().map_or(0, csv::Position::line));
        if record.iter().all(str::is_empty) {
            continue;
        }
        let name = record.get(terminal).unwrap_or_default().parse().with_context(place)?;
        let mut new = NewTags { name, tags: BTreeMap::new(), from: None };
        for (column, cell) in
            record.iter().enumerate().filter(|&(column, cell)| column != terminal && !cell.is_empty())
        {
            match header
                .get(column)
                .filter(|key| !key.is_empty())
                .with_context(|| format!("{}: a value has no column", place()))?
            {
                key if key.eq_ignore_ascii_case(FROM) => new.from = Some(cell.into()),
                key => drop(new.tags.insert(key.clone(), cell.into())),
            }
        }
        let key = (new.name.clone(), new.from.clone());
        ensure!(rows.insert(key, new).is_none(), "{}: its terminal has a row for that date already", place());
    }
    ensure!(!rows.is_empty(), "the table has no rows");
    Ok(rows.into_values().collect())
}
