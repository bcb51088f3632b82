//! The order in which people expect names: `sensor-2` before `sensor-10`.

/// Appends bytes that sort as `name` should. Each run of digits gets its length before it.
pub(crate) fn push_sort_key(name: &str, key: &mut Vec<u8>) {
    for run in name.as_bytes().chunk_by(|one, next| one.is_ascii_digit() == next.is_ascii_digit()) {
        if run[0].is_ascii_digit() {
            let digits = &run[run.iter().take_while(|digit| **digit == b'0').count()..];
            key.extend([b'0', digits.len() as u8]);
            key.extend(digits);
        } else {
            key.extend(run.iter().map(u8::to_ascii_lowercase));
        }
    }
}

pub(crate) fn sort_key(name: &str) -> Vec<u8> {
    let mut key = Vec::new();
    push_sort_key(name, &mut key);
    key
}

#[cfg(test)]
mod tests {
    #[test]
    fn numbers_in_names_sort_by_value() {
        let sorted =
            ["7", "pump", "Pump-1", "sensor-2", "sensor-2b", "sensor-009", "sensor-10", "sensor-10-2", "sensors"];
        let mut names = sorted;
        names.reverse();
        names.sort_by_key(|name| super::sort_key(name));
        assert_eq!(names, sorted);
    }
}
