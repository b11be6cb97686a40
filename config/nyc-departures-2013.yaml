# Five weeks of single flights from New York's three airports, around the blizzard of February 2013.
#   streamscan replay -c config/nyc-departures-2013.yaml --report departures.html
monitors:
  # Departures stop. They also stop every night, so the baseline learns the time of day.
  - name: departures
    file: ../replay_data/nyc-departures-2013/feed.csv.gz    # read by `replay`
    topic: nyc-departures-2013                              # read by `run`
    streams: [departed]
    timezone: America/New_York
    slice: 5m
    false_alarm_every: 1y
    baseline: {season: [day], warmup: 14d}
    detectors:
      - {kind: gap}

  # Cancellations surge.
  - name: cancellations
    file: ../replay_data/nyc-departures-2013/feed.csv.gz
    topic: nyc-departures-2013
    streams: [cancelled]
    timezone: America/New_York
    slice: 5m
    false_alarm_every: 1y
    baseline: {season: [day], warmup: 14d}
    detectors:
      - {kind: burst}
