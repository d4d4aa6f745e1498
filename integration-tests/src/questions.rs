//! The five questions of `docs/query.md`, for `kwitness query` and in the SQL of `docs/archive-sql.md`.

use kwitness::events::Timestamp;

use crate::generated_trail::Facts;
use crate::repository;

pub struct Question {
    pub title: &'static str,
    pub args: Vec<String>,
    /// The statement in the docs, with this trail's values in place of the examples.
    pub sql: String,
}

fn sql_blocks() -> Vec<String> {
    let page = std::fs::read_to_string(repository().join("docs/archive-sql.md")).unwrap();
    page.split("```sql\n")
        .skip(1)
        .map(|rest| rest.split_once("```").unwrap().0.to_owned())
        .collect()
}

/// The documented statements that define the views, for `duckdb` or `spark`.
pub fn views(engine: &str, archive: &str) -> String {
    let is_of_engine = |block: &String| block.to_lowercase().starts_with(&format!("-- {engine}"));
    sql_blocks()
        .into_iter()
        .find(is_of_engine)
        .unwrap()
        .replace("/var/lib/kwitness/archive", archive)
}

/// The leaked account is asked about for `hours` around the read in `facts`.
pub fn questions(facts: &Facts, hours: i64) -> Vec<Question> {
    let read = facts.read.as_ref().unwrap();
    let [since, until] = [-1, 1].map(|side| {
        Timestamp::from_micros(read.time.micros() + side * hours * 1_800_000_000).to_string()
    });
    let record =
        format!("--topic {} --partition {} --offset {}", read.topic, read.partition, read.offset);
    let asked = [
        ("Who read", format!("--event Read {record}")),
        ("Who wrote", format!("--event Write {record}")),
        (
            "What did",
            format!("--principal {} --since {since} --until {until} --summary", read.principal),
        ),
        ("Which addresses", "--event ClientSaslAuthFailure --summary".into()),
        ("Who deleted", format!("--topic {} --action deleteTopic", facts.deleted_topic)),
    ];
    let question = |(title, args): (&'static str, String)| {
        let sql = sql_blocks()
            .into_iter()
            .find(|block| block.starts_with(&format!("-- {title}")))
            .unwrap();
        let topic = if title == "Who deleted" { &facts.deleted_topic } else { &read.topic };
        let values = [
            ("4711", read.offset.to_string()),
            ("partition = 3", format!("partition = {}", read.partition)),
            ("payments", topic.clone()),
            ("User:alice", read.principal.clone()),
            ("2026-12-19T18:00:00Z", since.clone()),
            ("2026-12-20T08:00:00Z", until.clone()),
        ];
        let sql = values.iter().fold(sql, |sql, (example, value)| sql.replace(example, value));
        Question { title, args: args.split(' ').map(String::from).collect(), sql }
    };
    asked.into_iter().map(question).collect()
}

/// Runs `queries` over the archive in `duckdb` or `spark`. Each result has `rows` and `seconds`.
pub fn run_sql(engine: &str, archive: &str, queries: &[&str]) -> Vec<serde_json::Value> {
    let job = crate::scratch();
    let path = job.path().join("job.json");
    std::fs::write(
        &path,
        serde_json::json!({"setup": views(engine, archive), "queries": queries}).to_string(),
    )
    .unwrap();
    let mut command = crate::process::python("run_sql.py");
    command
        .arg(engine)
        .arg(crate::free_ports(4).to_string())
        .stdin(std::fs::File::open(path).unwrap());
    crate::process::run(&mut command)
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}
