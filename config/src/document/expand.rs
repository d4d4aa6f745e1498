//! `${VAR}` and `${VAR:-default}` in values. `$${` stands for a literal `${`.

use std::collections::BTreeMap;

use super::{Node, Value};
use crate::Error;

impl Node {
    /// Runs on the parsed tree, so a variable's text can never change the document's shape.
    pub fn expand(&mut self, variables: &BTreeMap<String, String>) -> Result<(), Error> {
        match &mut self.value {
            Value::Null => Ok(()),
            Value::List(items) => items.iter_mut().try_for_each(|node| node.expand(variables)),
            Value::Map(entries) => {
                entries.iter_mut().try_for_each(|(_, node)| node.expand(variables))
            }
            Value::Text(text) => {
                self.value =
                    Value::Text(expand(text, variables).map_err(|cause| self.error(cause))?);
                Ok(())
            }
        }
    }
}

fn expand(mut text: &str, variables: &BTreeMap<String, String>) -> Result<String, String> {
    let mut out = String::new();
    while let Some((before, after)) = text.split_once("${") {
        out += before;
        if before.ends_with('$') {
            out.push('{');
            text = after;
            continue;
        }
        let (inside, rest) = after
            .split_once('}')
            .ok_or("`${` is never closed; write `$${` for the characters themselves")?;
        out += match inside.split_once(":-") {
            Some((name, default)) => {
                variables.get(name).filter(|value| !value.is_empty()).map_or(default, |value| value)
            }
            None => variables
                .get(inside)
                .ok_or_else(|| format!("the environment variable {inside} is not set"))?,
        };
        text = rest;
    }
    Ok(out + text)
}
