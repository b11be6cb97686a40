"""The most that the readers take. docs/reference/limits.md states each of these."""

MAX_RECORD_BYTES = 1 << 20
MAX_MESSAGE_RECORDS = 100_000  # in the array of one Kafka message
MAX_RECORD_LINES = 200  # of one CSV row, whose quoted cells may hold line breaks
MAX_NESTING = 64
MAX_COLUMNS = 60_000
MAX_NUMBER = 1e15  # sums of whole numbers stay exact a little beyond this
MAX_PLACES = 50_000
MAX_EDGES = 2_000_000
MAX_SLICES = 10_000_000
REMEMBERED_IDS = 1_000_000  # of `unique_by`, at 8 bytes each
REMEMBERED_TOTALS = 500_000  # series under `cumulative`
MAX_LOADED_BYTES = 1 << 29  # for the forms that must be loaded whole: workbooks and JSON arrays

TOO_LARGE = f"the record is larger than the limit of {MAX_RECORD_BYTES >> 20} MiB"
