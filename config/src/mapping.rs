//! Kafka's `ssl.principal.mapping.rules`, with the behaviour of Java's regular expressions.

use serde::Deserialize;

use crate::Regex;

/// Rules separated by commas, or a list of them: `RULE:pattern/replacement/[LU]` and `DEFAULT`.
#[derive(Clone, Debug, PartialEq, Deserialize, schemars::JsonSchema)]
#[serde(try_from = "Vec<String>")]
#[schemars(!try_from, with = "Vec<String>", extend("type" = ["array", "string"]))]
pub struct MappingRules(Vec<Rule>);

#[derive(Clone, Debug, PartialEq)]
enum Rule {
    Default,
    Replace { whole: Regex, pattern: Regex, replacement: String, case: Option<char> },
}

impl Default for MappingRules {
    fn default() -> Self {
        Self(vec![Rule::Default])
    }
}

impl MappingRules {
    /// `None` when no rule matches, which Kafka treats as a failed login.
    pub fn apply(&self, name: &str) -> Option<String> {
        self.0.iter().find_map(|rule| match rule {
            Rule::Default => Some(name.into()),
            Rule::Replace { whole, pattern, replacement, case } => {
                whole.0.is_match(name).then(|| {
                    let mapped = replace(&pattern.0, name, replacement, usize::MAX);
                    match case {
                        Some('L') => mapped.to_lowercase(),
                        Some(_) => mapped.to_uppercase(),
                        None => mapped,
                    }
                })
            }
        })
    }
}

impl TryFrom<Vec<String>> for MappingRules {
    type Error = String;

    fn try_from(items: Vec<String>) -> Result<Self, String> {
        let (text, mut rules) = (items.join(","), Vec::new());
        let mut rest = text.as_str();
        loop {
            rest = rest.trim_start_matches(|c: char| c == ',' || c.is_whitespace());
            if let Some(after) = rest.strip_prefix("DEFAULT") {
                rules.push(Rule::Default);
                rest = after;
            } else if rest.is_empty() && !rules.is_empty() {
                return Ok(Self(rules));
            } else {
                let wrong = || {
                    format!(
                        "`{rest}` is neither DEFAULT nor RULE:pattern/replacement/ with an optional L or U"
                    )
                };
                let (pattern, after) =
                    rest.strip_prefix("RULE:").and_then(up_to_slash).ok_or_else(wrong)?;
                let (replacement, after) = up_to_slash(after).ok_or_else(wrong)?;
                let case = after.chars().next().filter(|c| matches!(c, 'L' | 'U'));
                let (parsed, whole) = (pattern.parse()?, format!("^(?:{pattern})$").parse()?);
                rules.push(Rule::Replace {
                    whole,
                    pattern: parsed,
                    replacement: replacement.into(),
                    case,
                });
                rest = &after[usize::from(case.is_some())..];
            }
        }
    }
}

/// Splits at the first `/` that is not escaped with a backslash.
fn up_to_slash(text: &str) -> Option<(&str, &str)> {
    let mut is_escaped = false;
    text.split_once(|c| {
        let was_escaped = is_escaped;
        is_escaped = c == '\\' && !was_escaped;
        c == '/' && !was_escaped
    })
}

/// Replaces up to `limit` matches as Java's `replaceAll` does. Unlike the regex crate, Java also accepts an empty
/// match directly after another match.
pub(crate) fn replace(
    pattern: &regex::Regex,
    name: &str,
    replacement: &str,
    mut limit: usize,
) -> String {
    let (mut out, mut copied, mut from) = (String::new(), 0, 0);
    while let Some(found) =
        (from <= name.len() && limit > 0).then(|| pattern.captures_at(name, from)).flatten()
    {
        limit -= 1;
        let all = found.get_match();
        out += &name[copied..all.start()];
        expand(&found, replacement, &mut out);
        copied = all.end();
        from = copied
            + if all.is_empty() {
                name[copied..].chars().next().map_or(1, char::len_utf8)
            } else {
                0
            };
    }
    out + &name[copied..]
}

/// Appends `replacement` with its group references expanded. As in Java, `$` takes the longest
/// number that is a valid group. As in Kafka, a reference to a group that does not exist stays
/// literal.
fn expand(found: &regex::Captures, replacement: &str, out: &mut String) {
    let mut chars = replacement.chars();
    while let Some(c) = chars.next() {
        let rest = chars.as_str();
        let numbered = (1..=3).rev().find_map(|digits| {
            let number = rest.get(..digits)?.parse().ok().filter(|number| *number < found.len())?;
            Some((found.get(number), &rest[digits..]))
        });
        let named = || {
            rest.strip_prefix('{')?.split_once('}').map(|(name, after)| (found.name(name), after))
        };
        match (c, numbered.or_else(named)) {
            ('\\', _) => out.extend(chars.next()),
            ('$', Some((group, after))) => {
                *out += group.map_or("", |group| group.as_str());
                chars = after.chars();
            }
            _ => out.push(c),
        }
    }
}
