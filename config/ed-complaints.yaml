# SYNTHETIC emergency-department complaints, with two planted outbreaks in words that no category foresees.
#   streamscan replay -c config/ed-complaints.yaml --report complaints.html
monitors:
  - name: synthetic-ed-complaints
    file: ../replay_data/synthetic-ed-complaints/feed.csv.gz    # read by `replay`
    topic: synthetic-ed-complaints                              # read by `run`
    slice: 1d
    false_alarm_every: 1y
    baseline: {warmup: 56d}
    detectors:
      # `quote` copies records into alerts. These are invented; leave it out for real patients.
      - {kind: topic, attributes: [age, sex], window: 3d, quote: 2}
