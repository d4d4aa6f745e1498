"""Usage: validate.py FORMAT FILE. Checks each line with a validator that is not ours."""

import functools
import json
import sys
from pathlib import Path

import jsonschema
from cloudevents.core.formats.json import JSONFormat
from cloudevents.core.v1.event import CloudEvent
from ocsf_json_schema import OcsfJsonSchemaEmbedded, get_ocsf_schema

EVENT_SCHEMA = Path(__file__).parents[2] / "docs/schema/events.json"


@functools.cache
def ocsf_validator(class_uid):
    schemas = OcsfJsonSchemaEmbedded(get_ocsf_schema(version="1.8.0"))
    name = schemas.lookup_class_name_from_uid(class_uid=class_uid)
    return jsonschema.Draft202012Validator(schemas.get_class_schema(class_name=name))


def check_ocsf(line):
    event = json.loads(line)
    ocsf_validator(event["class_uid"]).validate(event)
    return event["metadata"]["event_code"]


def check_cloudevents(line):
    event = JSONFormat().read(CloudEvent, line)
    assert event.get_specversion() == "1.0" and event.get_time() is not None
    return event.get_data()["event"]


def check_json(line):
    event = json.loads(line)
    jsonschema.Draft202012Validator(json.loads(EVENT_SCHEMA.read_text())).validate(event)
    return event["event"]


check = {"ocsf": check_ocsf, "cloudevents": check_cloudevents, "json": check_json}[sys.argv[1]]
for text in Path(sys.argv[2]).read_bytes().splitlines():
    print(check(text))
