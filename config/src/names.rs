//! Rules for the names that a configuration defines, and for the spelling of its keys.

/// Checks the name of a virtual cluster or an emitter. Such names are used in metric labels and
/// file names.
pub(crate) fn check_name(name: &str) -> Result<(), String> {
    let is_plain = name.chars().all(|c| c.is_alphanumeric() || matches!(c, '.' | '-' | '_'));
    match name.len() {
        1..=100 if is_plain => Ok(()),
        _ => Err(format!("the name `{name}` must be 1 to 100 letters, digits, `.`, `-` or `_`")),
    }
}

/// Spells `whenFull` as `WHEN_FULL`.
pub(crate) fn screaming_snake(key: &str) -> String {
    let mut spelled = String::new();
    for c in key.chars() {
        if c.is_ascii_uppercase() {
            spelled.push('_');
        }
        spelled.push(c.to_ascii_uppercase());
    }
    spelled
}
