"""Writes the JSON Schemas beside this file from the code: `python -m deploy.schemas.generate`."""

import json
from pathlib import Path

import msgspec

from streamscan.alerts.alert import Alert
from streamscan.config.service import Config
from streamscan.ingest.limits import MAX_NUMBER
from streamscan.studies.forecast.message import Forecast

FOLDER = Path(__file__).parent
_DIALECT = {"$schema": "https://json-schema.org/draft/2020-12/schema"}


def _number(description, least=-MAX_NUMBER, most=MAX_NUMBER):
    return {"description": description, "type": ["number", "null"], "minimum": least, "maximum": most}


def _label(description):
    return {"description": description, "type": ["string", "number", "null"]}


# Records are read column by column, with no class to derive this from.
_RECORD = {
    "title": "Record",
    "description": "One Kafka message or JSON line, in its plain form. A monitor's `fields` can rename each field.",
    "type": "object",
    "properties": {
        "time": {
            "description": "ISO 8601, a date, or epoch seconds or milliseconds. On Kafka, the timestamp by default.",
            "type": ["string", "number"],
        },
        "stream": _label("What is counted."),
        "location": _label("Where."),
        "count": _number("1 if absent. Null means that the cell is missing.", least=0),
        "total": _number("What `count` is a part of, for `measure: proportion`."),
        "reported": {
            "description": "When it was reported, for `reporting_delay`. On Kafka, the timestamp by default.",
            "type": ["string", "number"],
        },
        "value": _number("A measurement, for `measure: value`."),
        "expected": _number("The baseline, for `baseline: {kind: given}`.", least=0),
        "lat": _number("Latitude, for `grid`.", -90, 90),
        "lon": _number("Longitude, for `grid`.", -180, 180),
        "text": {"description": "Free text, for the `topic` detector.", "type": ["string", "null"]},
    },
}


def _of_struct(struct):
    definitions = msgspec.json.schema(struct)["$defs"]
    schema = definitions.pop(struct.__name__)
    schema["required"] = list(schema["properties"])  # defaults are always written out
    return schema | ({"$defs": definitions} if definitions else {})


def texts():
    """By file name."""
    schemas = {
        "record": _RECORD,
        "alert": _of_struct(Alert),
        "forecast": _of_struct(Forecast),
        "configuration": Config.model_json_schema(),
    }
    return {f"{name}.schema.json": json.dumps(_DIALECT | schema, indent=2) + "\n" for name, schema in schemas.items()}


if __name__ == "__main__":
    for name, text in texts().items():
        (FOLDER / name).write_text(text)
