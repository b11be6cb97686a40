# Fourteen years of confirmed dengue in Taiwan, counted by day and township.
#   streamscan replay -c config/taiwan-dengue-daily.yaml --report dengue.html
#   streamscan forecast -c config/taiwan-dengue-daily.yaml --report forecast.html
monitors:
  - name: dengue
    file: ../replay_data/taiwan-dengue-daily/feed.csv.gz    # read by `replay` and `forecast`
    topic: taiwan-dengue-daily                              # read by `run`
    locations: ../replay_data/taiwan-dengue-daily/locations.csv
    timezone: Asia/Taipei
    slice: 1w
    false_alarm_every: 5y
    # Epidemics last for months, so the baseline must remember for longer than that.
    baseline: {bandwidth: 2y, warmup: 26w}
    detectors:
      - {kind: burst, window: 3w}                    # an epidemic, in the island's total
      - {kind: circle, neighbors: 15, window: 3w}    # where it starts, and small outbreaks
    # Where will next week's local cases be? Imported cases are tested as a leading indicator.
    forecast: {target: local}
