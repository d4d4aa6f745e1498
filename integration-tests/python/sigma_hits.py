"""Usage: sigma_hits.py RULE TRAIL. Converts a Sigma rule to SQL and prints the rows it finds."""

import json
import sqlite3
import sys
from pathlib import Path

from sigma.backends.sqlite import sqliteBackend
from sigma.collection import SigmaCollection

events = [json.loads(line) for line in Path(sys.argv[2]).read_text().splitlines()]
columns = sorted({field for event in events for field in event})
database = sqlite3.connect(":memory:")
database.row_factory = sqlite3.Row
database.execute(f"CREATE TABLE logs ({', '.join(f'`{column}`' for column in columns)})")
for event in events:
    values = [
        json.dumps(value) if isinstance(value, dict | list) else value
        for value in map(event.get, columns)
    ]
    database.execute(f"INSERT INTO logs VALUES ({', '.join('?' * len(columns))})", values)

for query in sqliteBackend().convert(SigmaCollection.from_yaml(Path(sys.argv[1]).read_text())):
    for row in database.execute(query.replace("<TABLE_NAME>", "logs")):
        print(json.dumps(dict(row)))
