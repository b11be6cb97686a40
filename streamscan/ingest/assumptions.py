"""What a live reader has had to assume. Unlike a whole file, a live feed cannot be surveyed to settle its doubts."""

from streamscan.ingest.columns import required_fields
from streamscan.ingest.records import RecordReader, own_name


def assumptions(reader: RecordReader) -> list[str]:
    """Call it only once some records have been read."""
    settings, notes = reader.settings, []
    if reader.times.unit_in_doubt:
        notes.append("the unit of numeric times is a guess; set `format.time_unit`")
    if reader.times.order_in_doubt:
        notes.append("dates do not show the order of day and month; set `format.date_order`")
    if reader.times.weeks_in_doubt:
        notes.append("week numbers are read as ISO's; set `format.weeks` to `iso` or `cdc`")
    if reader.numbers.in_doubt:
        notes.append("the decimal mark is a guess; set `format.decimal`")
    for field in required_fields(settings):
        if field not in reader.fields_seen:
            effect = ", so on Kafka the timestamps stand in" if field == "time" else ""
            notes.append(f"no record so far has the field {own_name(settings, field)!r}{effect}; see `fields`")
    return notes
