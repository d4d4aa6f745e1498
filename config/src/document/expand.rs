//! Expands `${VAR}`, `${VAR:-default}` and `${file:PATH}` in values. `$${` stands for a literal
//! `${`.

use std::collections::BTreeMap;

use super::{Node, Value, secrets};
use crate::Error;

type Variables = BTreeMap<String, String>;

impl Node {
    /// Runs on the parsed tree, so the text of a variable or a file can never change the document's
    /// shape, and is not expanded in turn.
    ///
    /// Without `variables`, only `${file:PATH}` is expanded. That is for the value of an override,
    /// which a shell has already expanded, and which may be a password that holds `${`.
    pub fn expand(&mut self, variables: Option<&Variables>) -> Result<(), Error> {
        match &mut self.value {
            Value::Null => Ok(()),
            Value::List(items) => items.iter_mut().try_for_each(|node| node.expand(variables)),
            Value::Map(entries) => {
                entries.iter_mut().try_for_each(|(_, node)| node.expand(variables))
            }
            Value::Text(text) => {
                let text = std::mem::take(text);
                let expanded = self
                    .expanded(&text, variables)
                    .map_err(|cause| Error::new(self.place(), cause))?;
                self.value = Value::Text(expanded);
                Ok(())
            }
        }
    }

    fn expanded(
        &mut self,
        mut text: &str,
        variables: Option<&Variables>,
    ) -> Result<String, String> {
        let mut out = String::new();
        while let Some(start) = text.find(if variables.is_some() { "${" } else { "${file:" }) {
            let (before, after) = (&text[..start], &text[start + "${".len()..]);
            out += before;
            if before.ends_with('$') {
                out.push('{');
                text = after;
                continue;
            }
            let (inside, rest) = after
                .split_once('}')
                .ok_or("`${` is never closed; write `$${` for the characters themselves")?;
            let variable = |name| variables?.get(name).map(String::as_str);
            match (inside.strip_prefix("file:"), inside.split_once(":-")) {
                // `${file:-text}` is the variable `file` with a default.
                (Some(path), _) if !path.starts_with('-') => {
                    let secret = secrets::read(&self.origin.folder.join(path.trim()))?;
                    out += &secret;
                    self.secrets.push(secret);
                }
                (_, Some((name, default))) => {
                    out += variable(name).filter(|value| !value.is_empty()).unwrap_or(default);
                }
                _ => {
                    out += variable(inside)
                        .ok_or_else(|| format!("the environment variable {inside} is not set"))?
                }
            }
            text = rest;
        }
        Ok(out + text)
    }
}
