//! The parameters of a URL. Those that filter have the names of `query`'s flags.

use kwitness_events::text::{clipped, is_unsafe};
use kwitness_trail::filter::{Filter, parse};
use uuid::Uuid;

pub const FILTERS: [&str; 11] = [
    "principal",
    "topic",
    "topic-id",
    "partition",
    "offset",
    "event",
    "action",
    "session",
    "peer",
    "since",
    "until",
];
const OTHERS: [&str; 6] = ["after", "format", "from", "live", "order", "token"];
const MAX_PARAMS: usize = 64;

#[derive(Clone, Default)]
pub struct Params(Vec<(String, String)>);

impl Params {
    /// A field of a form that was left empty counts as absent.
    pub fn parse(query: &str) -> Self {
        let pairs = form_urlencoded::parse(query.as_bytes()).map(|(key, value)| {
            // A space can be what tells one name from another.
            let is_name = matches!(&*key, "principal" | "topic");
            (key.to_string(), if is_name { &value } else { value.trim() }.to_owned())
        });
        Self(pairs.filter(|(_, value)| !value.is_empty()).collect())
    }

    pub fn of(key: &str, value: &str) -> Self {
        Self::default().with(key, value)
    }

    pub fn get(&self, key: &str) -> Option<&str> {
        self.all(key).next()
    }

    pub fn all(&self, key: &str) -> impl Iterator<Item = &str> {
        self.pairs().filter(move |(own, _)| *own == key).map(|(_, value)| value)
    }

    pub fn pairs(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(key, value)| (&**key, &**value))
    }

    pub fn with(&self, key: &str, value: impl ToString) -> Self {
        let mut changed = self.without(&[key]);
        changed.0.push((key.into(), value.to_string()));
        changed
    }

    pub fn without(&self, keys: &[&str]) -> Self {
        Self(self.0.iter().filter(|(key, _)| !keys.contains(&&**key)).cloned().collect())
    }

    pub fn only(&self, keys: &[&str]) -> Self {
        Self(self.0.iter().filter(|(key, _)| keys.contains(&&**key)).cloned().collect())
    }

    pub fn period(&self) -> Self {
        self.only(&["since", "until"])
    }

    pub fn link(&self, path: &str) -> String {
        match form_urlencoded::Serializer::new(String::new()).extend_pairs(&self.0).finish() {
            query if query.is_empty() => path.into(),
            query => format!("{path}?{query}"),
        }
    }

    /// The filter, and the topic ids. A parameter that is not understood is an error, because
    /// ignoring it would answer a wider question than was asked.
    pub fn filter(&self) -> Result<(Filter, Vec<Uuid>), String> {
        let known = [&FILTERS[..], &OTHERS].concat();
        if let Some((key, _)) = self.pairs().find(|(key, _)| !known.contains(key)) {
            return Err(kwitness_config::Error::unknown_name(
                "parameter",
                &clipped(key, 64),
                &known,
            ));
        } else if self.0.len() > MAX_PARAMS {
            return Err(format!("a question can have at most {MAX_PARAMS} parameters"));
        }
        let whole_number = |_| "expected a whole number".to_owned();
        let filter = Filter {
            principals: self.all("principal").map(Into::into).collect(),
            topics: self.all("topic").map(Into::into).collect(),
            partition: self.one("partition", |text| text.parse().map_err(whole_number))?,
            offset: self.one("offset", |text| text.parse().map_err(whole_number))?,
            events: self.list("event", parse::event)?,
            actions: self.list("action", parse::action)?,
            session: self.one("session", |text| Ok(text.into()))?,
            peers: self.each("peer", self.all("peer"), str::parse)?,
            since: self.one("since", parse::time)?,
            until: self.one("until", parse::time)?,
        };
        match filter.since.zip(filter.until) {
            Some((since, until)) if since > until => Err("since is later than until".into()),
            _ => Ok((filter, self.each("topic-id", self.all("topic-id"), parse::topic_id)?)),
        }
    }

    fn one<T>(
        &self,
        key: &str,
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> Result<Option<T>, String> {
        let mut values = self.each(key, self.all(key), parse)?;
        if values.len() > 1 {
            Err(format!("{key} is given more than once"))
        } else {
            Ok(values.pop())
        }
    }

    fn list<T>(
        &self,
        key: &str,
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> Result<Vec<T>, String> {
        self.each(key, self.all(key).flat_map(|list| list.split(',')), parse)
    }

    fn each<'a, T>(
        &self,
        key: &str,
        values: impl Iterator<Item = &'a str>,
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> Result<Vec<T>, String> {
        values.map(|value| parse(value).map_err(|cause| format!("{key}: {cause}"))).collect()
    }

    /// The filters as the flags of a command.
    pub fn flags(&self) -> Vec<String> {
        let flag = |(key, value): (&str, &str)| match value.starts_with('-') {
            true => vec![format!("--{key}={value}")],
            false => vec![format!("--{key}"), value.into()],
        };
        self.pairs().filter(|(key, _)| FILTERS.contains(key)).flat_map(flag).collect()
    }
}

/// The text as one literal argument for a shell.
pub fn shell_word(text: &str) -> String {
    if !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "-_.,:/@+".contains(c))
    {
        return text.into();
    }
    let quoted = |c: char| match c {
        '\'' => r"'\''".into(),
        _ if is_unsafe(c) => {
            let bytes: String =
                c.to_string().bytes().map(|byte| format!("\\x{byte:02x}")).collect();
            format!("'$'{bytes}''")
        }
        _ => c.to_string(),
    };
    format!("'{}'", text.chars().map(quoted).collect::<String>())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shell_gives_each_word_back() {
        for text in
            ["plain", "", "a b", "it's", "$(id)`id`", "a\nb\u{1b}[2J", "\u{202e}x*", "~", "=x"]
        {
            let word = shell_word(text);
            assert!(!word.contains(is_unsafe), "{word}");
            let echo = std::process::Command::new("bash")
                .args(["-c", &format!("printf %s {word}")])
                .output();
            assert_eq!(echo.expect("bash runs").stdout, text.as_bytes());
        }
    }

    #[test]
    fn what_is_not_understood_is_refused() {
        for (query, cause) in [
            ("principle=alice", "did you mean `principal`"),
            ("offset=7x", "offset: expected a whole number"),
            ("offset=7&offset=8", "more than once"),
            ("event=Read,Wrote", "did you mean `Write`"),
            ("since=1h&until=2h", "later than"),
        ] {
            let error = Params::parse(query).filter().expect_err(query);
            assert!(error.contains(cause), "{error}");
        }
    }
}
