# These watch streamscan itself. Its incidents reach Alertmanager through the `alertmanager` sink.
groups:
  - name: streamscan
    rules:
      - alert: StreamscanDown
        expr: up{job="streamscan"} == 0 or absent(up{job="streamscan"})
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: A streamscan worker cannot be scraped.
      - alert: StreamscanStalled
        expr: streamscan_healthy == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} makes no progress; /healthz names the part."
      - alert: StreamscanNotReady
        expr: streamscan_ready == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} waits for a topic, its group or its state; /readyz says which."
      - alert: StreamscanFallingBehind
        expr: streamscan_lag_records > 100000 and deriv(streamscan_lag_records[10m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The backlog of {{ $labels.monitor }} grows on partition {{ $labels.partition }}."
      - alert: StreamscanTimeHeldBack
        expr: >-
          streamscan_partition_holds_watermark == 1
          and on (instance, monitor, shard) changes(streamscan_watermark_timestamp_seconds[15m]) == 0
          and streamscan_lag_records > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Partition {{ $labels.partition }} keeps {{ $labels.monitor }} from scanning."
      - alert: StreamscanOffsetsLost
        expr: increase(streamscan_lost_offsets_total[1h]) > 0 or (streamscan_lost_offsets_total > 0 unless streamscan_lost_offsets_total offset 1h)
        labels: {severity: critical}
        annotations:
          summary: "Kafka deleted records of {{ $labels.topic }} before they were read."
      - alert: StreamscanRejectingRecords
        expr: rate(streamscan_rejected_records_total[10m]) > 0.01 * rate(streamscan_records_total[10m])
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.monitor }} rejects over 1% of its records; see the dead letters."
      - alert: StreamscanDroppingLateRecords
        expr: rate(streamscan_dropped_records_total[10m]) > 0.01 * rate(streamscan_records_total[10m])
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over 1% of the records of {{ $labels.monitor }} come too late; raise `lateness`."
      - alert: StreamscanSinkFailing
        expr: increase(streamscan_sink_failures_total[5m]) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "Sink {{ $labels.sink }} does not take alerts. They are kept until it does."
      - alert: StreamscanRecoveringOften
        expr: increase(streamscan_recoveries_total[30m]) > 10
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps failing to commit; see its log."
      - alert: StreamscanLogReplaced
        expr: increase(streamscan_lost_positions_total[1h]) > 0 or (streamscan_lost_positions_total > 0 unless streamscan_lost_positions_total offset 1h)
        labels: {severity: warning}
        annotations:
          summary: "A partition of {{ $labels.topic }} no longer held the place to go on from; see the log."
      - alert: StreamscanSlicesOmitted
        expr: >-
          increase(streamscan_omitted_slices_total{cause!~"period|warm_up"}[1h]) > 0
          or (streamscan_omitted_slices_total{cause!~"period|warm_up"} > 0 unless streamscan_omitted_slices_total offset 1h)
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.monitor }} left out the step {{ $labels.step }} for some slices: {{ $labels.cause }}."
      - alert: StreamscanWarmingUpAgain
        expr: streamscan_warmup_ratio < 1 and on (monitor, shard, detector) max_over_time(streamscan_warmup_ratio[1d]) == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Detector {{ $labels.detector }} of {{ $labels.monitor }} was reset, and scans nothing for now."
      - alert: StreamscanAlertsUndelivered
        expr: increase(streamscan_undelivered_alerts_total{cause!="filtered"}[1h]) > 0 or (streamscan_undelivered_alerts_total{cause!="filtered"} > 0 unless streamscan_undelivered_alerts_total offset 1h)
        labels: {severity: critical}
        annotations:
          summary: "Sink {{ $labels.sink }} did not get some alerts whole: {{ $labels.cause }}. The log names them."
      - alert: StreamscanReloadFailed
        expr: streamscan_config_reload_failed == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused a new configuration, and runs the old one; see its log."
      - alert: StreamscanConfigurationsDiffer
        expr: streamscan_config_superseded == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} stands idle, since other workers have a newer configuration."
