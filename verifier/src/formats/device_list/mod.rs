//! Lists of devices as CSV.

mod row;

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Error, Result, anyhow, bail, ensure};
use avow_appraisal::time::Time;
use avow_host::text;

use self::row::COLUMNS;
pub(crate) use self::row::Row;
use super::formula;
use crate::model::Enrolment;

pub(crate) const MAX_SIZE: usize = 256 << 20;
/// How far down the header may be.
const TITLE_LINES: usize = 20;
const LONGEST_LINE: usize = 1 << 20;
/// Reading ends after this many bad rows.
const MOST_PROBLEMS: usize = 10_000;

/// The bad rows of a list, by their lines.
#[derive(Default)]
pub(crate) struct Problems(BTreeMap<u64, String>);

impl Problems {
    pub(crate) fn add(&mut self, line: u64, error: &Error) {
        self.0.insert(line, format!("{error:#}"));
        if self.0.len() > MOST_PROBLEMS {
            self.0.pop_last();
        }
    }

    fn are_too_many(&self) -> bool {
        self.0.len() == MOST_PROBLEMS
    }

    pub(crate) fn check(&self) -> Result<()> {
        let lines = self.0.iter().map(|(line, problem)| format!("\n  line {line}: {problem}"));
        let lines: String = lines.chain(self.are_too_many().then(|| "\n  and perhaps more".into())).collect();
        ensure!(self.0.is_empty(), "nothing was imported; correct these rows and import again:{lines}");
        Ok(())
    }
}

#[derive(Default)]
pub(crate) struct List {
    pub(crate) rows: Vec<Row>,
    pub(crate) problems: Problems,
    pub(crate) ignored_columns: Vec<String>,
    /// The last line, if it may have been cut off just before its last cell.
    pub(crate) unfinished_line: Option<u64>,
}

fn reader(text: &str, separator: u8) -> csv::Reader<&[u8]> {
    csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .trim(csv::Trim::All)
        .delimiter(separator)
        .from_reader(text.as_bytes())
}

/// "Instance ID" and "instance-id" are `instance_id`.
fn column_of(title: &str) -> Option<usize> {
    let letters = title.chars().filter(|c| c.is_alphanumeric()).collect::<String>().to_lowercase();
    COLUMNS.iter().position(|column| column.chars().filter(|c| *c != '_').eq(letters.chars()))
}

/// The number of lines above the header, and the separator.
fn find_header(text: &str) -> Option<(usize, u8)> {
    let is_header = |line: &str, separator: u8| {
        let titles = reader(line, separator).records().next().and_then(Result::ok).unwrap_or_default();
        let found: Vec<_> = titles.iter().filter_map(column_of).map(|index| COLUMNS[index]).collect();
        found.contains(&"instance_id") && found.contains(&"key")
    };
    let separator_of = |line: &str| b",;\t|".iter().copied().find(|separator| is_header(line, *separator));
    text.lines().take(TITLE_LINES).enumerate().find_map(|(index, line)| Some((index, separator_of(line)?)))
}

/// `folder` is where key files that rows name are looked for.
pub(crate) fn read(content: &[u8], folder: &Path, now: Time, progress: impl Fn()) -> Result<List> {
    ensure!(!content.starts_with(b"PK\x03\x04"), "it is a workbook; save the sheet as CSV");
    let (above, separator) = find_header(&text::decode_lossy(&content[..content.len().min(LONGEST_LINE)])?).with_context(|| {
        format!("within {TITLE_LINES} lines, it needs a header with the columns instance_id and key, between commas, semicolons or tabs")
    })?;
    let text = text::decode_lossy(content)?;
    if let Some(index) = text.lines().position(|line| line.len() > LONGEST_LINE) {
        bail!("line {} is longer than the limit of 1 MiB; check that it is the right file", index + 1);
    }
    let table = text.splitn(above + 1, '\n').last().unwrap_or_default();
    let mut records = reader(table, separator).into_records();
    let titles = records.next().context("it is empty")??;
    let columns: Vec<_> = titles.iter().map(column_of).collect();
    if let Some(index) =
        (0..columns.len()).find(|index| columns[*index].is_some() && columns[..*index].contains(&columns[*index]))
    {
        bail!("it has the column {} twice", &titles[index]);
    }
    let width = titles.len() - titles.iter().rev().take_while(|title| title.is_empty()).count();
    let mut list = List::default();
    let mut has_content: Vec<_> = titles.iter().map(|title| !title.is_empty()).collect();
    for record in records {
        if list.problems.are_too_many() {
            break;
        }
        let record = record?;
        progress();
        if record.iter().all(str::is_empty) {
            continue;
        }
        for (has_content, cell) in has_content.iter_mut().zip(&record) {
            *has_content |= !cell.is_empty();
        }
        // A record's position is before the empty lines that lead up to it.
        let (start, line) = record.position().map_or((0, 0), |position| (position.byte() as usize, position.line()));
        let line = line + (above + table.bytes().skip(start).take_while(|byte| *byte == b'\n').count()) as u64;
        // Every cell that is lost would take its default, and the default of `revoked` is no.
        if record.len() < width {
            let (found, last) = (record.len(), &titles[width - 1]);
            let problem = anyhow!(
                "it has fewer cells than the header, {found} of {width}; if it was not cut off, add separators up to the column {last}"
            );
            list.problems.add(line, &problem);
            continue;
        }
        let ends_in_separator = record.len() == width && record[width - 1].is_empty() && columns[width - 1].is_some();
        list.unfinished_line = (ends_in_separator && !table.ends_with('\n')).then_some(line);
        match read_row(line, &record, &columns, folder, now) {
            Ok(row) => list.rows.push(row),
            Err(error) => list.problems.add(line, &error),
        }
    }
    let ignored = titles.iter().enumerate().filter(|(index, _)| has_content[*index] && columns[*index].is_none());
    let name = |(index, title): (usize, &str)| match title {
        "" => format!("number {} (no title)", index + 1),
        _ => title.into(),
    };
    Ok(List { ignored_columns: ignored.map(name).collect(), ..list })
}

fn read_row(line: u64, record: &csv::StringRecord, columns: &[Option<usize>], folder: &Path, now: Time) -> Result<Row> {
    let fits = record.iter().skip(columns.len()).all(str::is_empty);
    ensure!(fits, "it has more cells than the header; quote a cell that holds the separator");
    let has_id = |line: &str| line.split(|c: char| !c.is_ascii_hexdigit()).any(|run| run.len() >= 14);
    let has_swallowed_rows =
        |cell: &str| cell.lines().skip(1).any(|line| has_id(line) && line.contains([',', ';', '\t', '|']));
    ensure!(!record.iter().any(has_swallowed_rows), "a quote is not closed, so the rows after it are part of a cell");
    let mut cells = <[Cow<'_, str>; COLUMNS.len()]>::default();
    for (column, cell) in columns.iter().zip(record).filter_map(|(column, cell)| Some(((*column)?, cell))) {
        ensure!(
            !cell.contains(text::UNREAD),
            "{} is not valid UTF-8; save the list as UTF-8, or name its code page, as in --encoding windows-1252",
            COLUMNS[column]
        );
        cells[column] = formula::unguarded(cell);
    }
    Row::parse(line, &cells.each_ref().map(AsRef::as_ref), folder, now)
}

/// A list that [`read`] takes back unchanged. HMAC and pre-shared keys are left out unless `with_secrets`.
pub(crate) fn write(devices: &[Enrolment], with_secrets: bool) -> Result<Vec<u8>> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(COLUMNS)?;
    for device in devices {
        writer.write_record(row::cells(device, with_secrets).map(|cell| formula::guarded(&cell)))?;
    }
    Ok(writer.into_inner()?)
}
