//! Keeps a spreadsheet from running a cell, in a way that can be undone.

use std::borrow::Cow;

/// Where the decimal mark is a comma, a spreadsheet starts a new cell here, whatever the quotes say.
const OTHER_SEPARATOR: &str = ";";

/// Whether a spreadsheet would run the text, once the quotes that guard it are gone.
fn needs_guard(text: &str) -> bool {
    text.trim_start_matches(['\'', '"', ' ']).starts_with(['=', '+', '-', '@', '\t', '\r'])
        && text.parse::<i32>().is_err()
}

pub(super) fn guarded(cell: &str) -> String {
    let guard = |part: &str| if needs_guard(part) { format!("'{part}") } else { part.into() };
    cell.split(OTHER_SEPARATOR).map(guard).collect::<Vec<_>>().join(OTHER_SEPARATOR)
}

pub(super) fn unguarded(cell: &str) -> Cow<'_, str> {
    if !cell.contains('\'') {
        return cell.into();
    }
    let parts = cell
        .split(OTHER_SEPARATOR)
        .map(|part| part.strip_prefix('\'').filter(|rest| needs_guard(rest)).unwrap_or(part));
    parts.collect::<Vec<_>>().join(OTHER_SEPARATOR).into()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn no_part_runs_and_every_cell_comes_back(cell in r#"[-=+@'"; a1]{0,8}"#) {
            let written = guarded(&cell);
            let runs = |part: &str| part.trim_start_matches(['"', ' ']).starts_with(['=', '+', '-', '@']);
            prop_assert!(written.split(';').all(|part| !runs(part) || part.parse::<i32>().is_ok()));
            prop_assert_eq!(unguarded(&written), cell);
        }
    }
}
