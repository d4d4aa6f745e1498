//! Kafka's `sasl.kerberos.principal.to.local.rules`.

use serde::Deserialize;

use crate::Regex;
use crate::mapping::replace;

/// Rules separated by commas, or a list of them: `RULE:[n:format](pattern)s/from/to/g/L` and
/// `DEFAULT`.
#[derive(Clone, Debug, PartialEq, Deserialize, schemars::JsonSchema)]
#[serde(try_from = "Vec<String>")]
#[schemars(!try_from, with = "Vec<String>", extend("type" = ["array", "string"]))]
pub struct LocalNameRules(Vec<Option<Rule>>);

#[derive(Clone, Debug, PartialEq)]
struct Rule {
    components: usize,
    format: String,
    filter: Option<Regex>,
    /// The pattern, its replacement, and how many matches are replaced.
    substitution: Option<(Regex, String, usize)>,
    case: Option<char>,
}

impl Default for LocalNameRules {
    fn default() -> Self {
        Self(vec![None])
    }
}

impl LocalNameRules {
    /// The short name of `components@realm`. `None` is where Kafka fails the login.
    pub fn apply(&self, components: &[&str], realm: &str, default_realm: &str) -> Option<String> {
        let is_simple = |text: &str| !text.contains(['/', '@']);
        if components.len() > 2 || !components.iter().chain([&realm]).all(|part| is_simple(part)) {
            return None;
        }
        let name = self.0.iter().find_map(|rule| match rule {
            None => {
                components.first().filter(|_| realm == default_realm).map(|name| (*name).into())
            }
            Some(rule) => rule.apply(components, realm),
        });
        name.filter(|name| is_simple(name))
    }
}

impl Rule {
    fn apply(&self, components: &[&str], realm: &str) -> Option<String> {
        if components.len() != self.components {
            return None;
        }
        let mut pieces = self.format.split('$');
        let mut name = pieces.next()?.to_owned();
        for piece in pieces {
            let rest = piece.trim_start_matches(|c: char| c.is_ascii_digit());
            let index: usize = piece[..piece.len() - rest.len()].parse().ok()?;
            name += index.checked_sub(1).map_or(Some(&realm), |index| components.get(index))?;
            name += rest;
        }
        if self.filter.as_ref().is_some_and(|filter| !filter.0.is_match(&name)) {
            return None;
        }
        if let Some((from, to, limit)) = &self.substitution {
            name = replace(&from.0, &name, to, *limit);
        }
        Some(match self.case {
            Some('L') => name.to_lowercase(),
            Some(_) => name.to_uppercase(),
            None => name,
        })
    }
}

impl TryFrom<Vec<String>> for LocalNameRules {
    type Error = String;

    fn try_from(items: Vec<String>) -> Result<Self, String> {
        let syntax: Regex =
            r"^(?:DEFAULT|RULE:\[([12]):([^\]]*)\](?:\(([^)]*)\))?(?:s/([^/]*)/([^/]*)/(g)?)?/?([LU])?)\s*(?:,|$)"
                .parse()?;
        let (text, mut rules) = (items.join(","), Vec::new());
        let mut rest = text.trim();
        while !rest.is_empty() || rules.is_empty() {
            let found = syntax.0.captures(rest).ok_or_else(|| {
                format!("`{rest}` is neither DEFAULT nor RULE:[n:format](pattern)s/from/to/")
            })?;
            let part = |number| found.get(number).map(|part| part.as_str());
            let rule = |format: &str| {
                let limit = if part(6).is_some() { usize::MAX } else { 1 };
                let substitution = part(4).map(str::parse).transpose()?.zip(part(5));
                Ok::<_, String>(Rule {
                    components: if part(1) == Some("1") { 1 } else { 2 },
                    format: format.into(),
                    filter: part(3).map(|filter| format!("^(?:{filter})$").parse()).transpose()?,
                    substitution: substitution.map(|(from, to)| (from, to.into(), limit)),
                    case: part(7).and_then(|case| case.chars().next()),
                })
            };
            rules.push(part(2).map(rule).transpose()?);
            rest = rest[found.get_match().end()..].trim_start();
        }
        Ok(Self(rules))
    }
}
