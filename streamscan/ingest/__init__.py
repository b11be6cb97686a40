"""From bytes to records: `decoding` gives rows, `transforms` change them, and `records` reads their `values`."""
