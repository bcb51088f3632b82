//! Lists of devices as CSV.

mod row;

use std::path::Path;

use anyhow::{Context, Error, Result, bail, ensure};
use avow_host::text;

pub(crate) use self::row::Row;
use self::row::{COLUMNS, Cells};
use crate::model::Enrolment;

pub(crate) const MAX_SIZE: usize = 256 << 20;
/// How far down the header may be.
const TITLE_LINES: usize = 20;

/// The bad rows of a list, by their lines.
#[derive(Default)]
pub(crate) struct Problems(Vec<(u64, String)>);

impl Problems {
    pub(crate) fn add(&mut self, line: u64, error: &Error) {
        self.0.push((line, format!("{error:#}")));
    }

    pub(crate) fn check(mut self) -> Result<()> {
        self.0.sort();
        let lines: String = self.0.iter().map(|(line, problem)| format!("\n  line {line}: {problem}")).collect();
        ensure!(self.0.is_empty(), "nothing was imported; correct these rows and import again:{lines}");
        Ok(())
    }
}

pub(crate) struct List {
    pub(crate) rows: Vec<Row>,
    pub(crate) problems: Problems,
    pub(crate) ignored_columns: Vec<String>,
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
    let letters = |text: &str| text.chars().filter(|c| c.is_alphanumeric()).collect::<String>().to_lowercase();
    COLUMNS.iter().position(|column| letters(column) == letters(title))
}

/// The number of lines above the header, and the separator.
fn find_header(text: &str) -> Option<(usize, u8)> {
    let is_header = |line: &str, separator: u8| {
        let titles = reader(line, separator).records().next().and_then(Result::ok).unwrap_or_default();
        ["instance_id", "key"].iter().all(|needed| titles.iter().any(|title| column_of(title) == column_of(needed)))
    };
    let separator_of = |line: &str| b",;\t|".iter().copied().find(|separator| is_header(line, *separator));
    text.lines().take(TITLE_LINES).enumerate().find_map(|(index, line)| Some((index, separator_of(line)?)))
}

/// `folder` is where key files that rows name are looked for.
pub(crate) fn read(content: &[u8], folder: &Path, progress: impl Fn()) -> Result<List> {
    let text = text::decode(content)?;
    let (above, separator) = find_header(&text).context("it needs a header with the columns instance_id and key")?;
    let table = text.splitn(above + 1, '\n').last().unwrap_or_default();
    let mut records = reader(table, separator).into_records();
    let titles = records.next().context("it is empty")??;
    let columns: Vec<_> = titles.iter().map(column_of).collect();
    if let Some(index) =
        (0..columns.len()).find(|index| columns[*index].is_some() && columns[..*index].contains(&columns[*index]))
    {
        bail!("it has the column {} twice", &titles[index]);
    }
    let ignored = titles.iter().filter(|title| !title.is_empty() && column_of(title).is_none());
    let mut list =
        List { rows: Vec::new(), problems: Problems::default(), ignored_columns: ignored.map(String::from).collect() };
    for record in records {
        let record = record?;
        progress();
        if record.iter().all(str::is_empty) {
            continue;
        }
        // A record's position is before the empty lines that lead up to it.
        let (start, line) = record.position().map_or((0, 0), |position| (position.byte() as usize, position.line()));
        let line = line + (above + table.bytes().skip(start).take_while(|byte| *byte == b'\n').count()) as u64;
        let mut cells = Cells::default();
        columns
            .iter()
            .zip(&record)
            .for_each(|(column, cell)| column.iter().for_each(|column| cells[*column] = unguarded(cell)));
        let row = match record.iter().skip(columns.len()).all(str::is_empty) {
            true => Row::parse(line, &cells, folder),
            false => Err(anyhow::anyhow!("it has more cells than the header; quote a cell that holds the separator")),
        };
        match row {
            Ok(row) => list.rows.push(row),
            Err(error) => list.problems.add(line, &error),
        }
    }
    Ok(list)
}

/// Whether a spreadsheet would run the text as a formula, once the quotes that guard it are gone.
fn needs_guard(text: &str) -> bool {
    text.trim_start_matches('\'').starts_with(['=', '+', '-', '@']) && text.parse::<i32>().is_err()
}

fn unguarded(cell: &str) -> &str {
    cell.strip_prefix('\'').filter(|text| needs_guard(text)).unwrap_or(cell)
}

/// A list that [`read`] takes back unchanged. HMAC and pre-shared keys are left out unless `with_secrets`.
pub(crate) fn write(devices: &[Enrolment], with_secrets: bool) -> Result<Vec<u8>> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(COLUMNS)?;
    for device in devices {
        let guarded = |cell: String| if needs_guard(&cell) { format!("'{cell}") } else { cell };
        writer.write_record(row::cells(device, with_secrets).map(guarded))?;
    }
    Ok(writer.into_inner()?)
}
