//! Turns the names in `layouts.txt` into the `Field` enum and the API key constants, so that a
//! misspelt name does not compile.

use std::collections::BTreeSet;
use std::path::Path;
use std::{env, fs};

const LAYOUTS: &str = "src/layouts.txt";

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed={LAYOUTS}");
    let (layouts, out) = (fs::read_to_string(LAYOUTS)?, env::var("OUT_DIR")?);
    fs::write(Path::new(&out).join("field.rs"), fields(&layouts))?;
    fs::write(Path::new(&out).join("key.rs"), keys(&layouts))?;
    Ok(())
}

fn fields(layouts: &str) -> String {
    let lines = layouts.lines().filter(|line| line.starts_with(' '));
    let names: BTreeSet<_> = lines.filter_map(|line| line.split_whitespace().next()).collect();
    let entry = |name: &&str| format!("{}{} = {name:?},\n", name[..1].to_uppercase(), &name[1..]);
    format!("fields! {{\n{}}}\n", names.iter().map(entry).collect::<String>())
}

fn keys(layouts: &str) -> String {
    let constant = |line: &str| {
        let mut words = line.strip_prefix("request ")?.split(' ');
        let (key, name) = (words.next()?, words.next()?);
        let words = name.chars().flat_map(|c| [c.is_uppercase().then_some('_'), Some(c)]).flatten();
        let name = words.skip(1).collect::<String>().to_uppercase();
        Some(format!("pub const {name}: i16 = {key};\n"))
    };
    layouts.lines().filter_map(constant).collect()
}
