# The Compose stack's configuration. Its paths are those inside the container.
kafka: {brokers: "kafka:9092"}
monitors:
  - name: departures
    topic: nyc-departures-2013
    file: /replay_data/nyc-departures-2013/feed.csv.gz
    timezone: America/New_York
    slice: 5m
    baseline: {season: [day], warmup: 14d}
    detectors:
      - {kind: burst}
      - {kind: gap}
