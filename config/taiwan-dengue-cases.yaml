# Seven years of single dengue cases in Taiwan, each with an age band and a sex.
#   streamscan replay -c config/taiwan-dengue-cases.yaml --report cases.html
monitors:
  - name: dengue-cases
    file: ../replay_data/taiwan-dengue-cases/feed.csv.gz    # read by `replay`
    topic: taiwan-dengue-cases                              # read by `run`
    locations: ../replay_data/taiwan-dengue-cases/locations.csv
    streams: [local]                                        # infected in Taiwan
    timezone: Asia/Taipei
    slice: 1w
    false_alarm_every: 5y
    baseline: {bandwidth: 2y, warmup: 26w}
    detectors:
      # A cluster may be confined to some ages or to one sex, and the alert then says which.
      - {kind: subgroup, attributes: [age, sex], neighbors: 10, window: 3w}
