use kwitness_integration_tests::questions::{questions, run_sql};
use kwitness_integration_tests::trail::Trail;
use serde_json::Value;

use super::*;

fn assert_documented_sql_gives_the_answers_of_query(engine: &str) {
    let site = Site::archived(&several_days(20_000), 2);
    let questions = questions(&site.facts, 14);
    let mut statements: Vec<_> = questions.iter().map(|question| question.sql.as_str()).collect();
    statements.push("SELECT count(*) AS events, count(DISTINCT (processUuid, seq)) AS different, count_if(date <> CAST(timestamp AS DATE)) AS misplaced FROM events");
    let results = run_sql(engine, site.path("archive").to_str().unwrap(), &statements);
    for (question, result) in questions.iter().zip(&results) {
        let expected = site.run(&format!("query {} trail.jsonl", question.args.join(" ")));
        let (expected, rows) =
            (Trail::parse(expected.lines().map(str::as_bytes)), result["rows"].as_array().unwrap());
        assert!(!rows.is_empty(), "{}", question.title);
        let cells = |row: &Value| {
            let of_query = |column: &str| {
                if column == "address" { "other".to_owned() } else { column.to_owned() }
            };
            // A summary leaves out what is empty, and has 0 for a sum of nothing.
            let cell = |column: &String| {
                row.get(column)
                    .or(row.get(of_query(column)))
                    .filter(|cell| **cell != 0 || column == "partition")
            };
            let spelled = |cell: &Value| {
                cell.as_str().map_or(cell.to_string(), String::from).replace("null", "")
            };
            rows[0]
                .as_object()
                .unwrap()
                .keys()
                .map(|column| cell(column).map(spelled).unwrap_or_default())
                .collect::<Vec<_>>()
                .join(" ")
        };
        assert_eq!(
            sorted(rows.iter().map(cells)),
            sorted(expected.iter().map(cells)),
            "{}",
            question.title
        );
    }
    let count = site.lines.len();
    assert_eq!(
        results[5]["rows"][0].to_string().replace('"', ""),
        format!("{{events:{count},different:{count},misplaced:0}}")
    );
}

#[test]
#[ignore = "needs DuckDB"]
fn duckdb_gives_the_answers_of_query() {
    assert_documented_sql_gives_the_answers_of_query("duckdb");
}

#[test]
#[ignore = "needs Spark"]
fn spark_with_two_workers_gives_the_answers_of_query() {
    assert_documented_sql_gives_the_answers_of_query("spark");
}
