# A year of cancelled flights from New York, counted by day and destination.
#   streamscan replay -c config/nyc-flights-2013.yaml --report flights.html
# Through Kafka: `streamscan run` with this file, then `streamscan publish` with the feed.
monitors:
  - name: flights
    file: ../replay_data/nyc-flights-2013/feed.csv.gz    # read by `replay`
    topic: nyc-flights-2013                              # read by `run`
    locations: ../replay_data/nyc-flights-2013/locations.csv
    streams: [cancelled]                                 # the feed also has `delayed`
    slice: 1d
    false_alarm_every: 1y
    baseline: {bandwidth: 28d, warmup: 28d}
    detectors:
      # Trouble at a destination shows as a cluster among neighbouring airports. Weather in New York
      # raises every destination at once, which this scan allows for.
      - {kind: gpss, neighbors: 10, window: 1d}
