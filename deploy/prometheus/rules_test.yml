# promtool test rules deploy/prometheus/rules_test.yml
rule_files: [rules.yml]
tests:
  - name: each fault fires its rule
    interval: 1m
    input_series:
      - {series: 'up{job="streamscan"}', values: 0x40}
      - {series: streamscan_healthy, values: 0x40}
      - {series: streamscan_ready, values: 0x40}
      - {series: streamscan_lag_records, values: 200000+1000x40}
      - {series: streamscan_partition_holds_watermark, values: 1x40}
      - {series: streamscan_watermark_timestamp_seconds, values: 5x40}
      - {series: streamscan_lost_offsets_total, values: 7x40}
      - {series: streamscan_records_total, values: 0+100x40}
      - {series: streamscan_rejected_records_total, values: 0+5x40}
      - {series: streamscan_dropped_records_total, values: 0+5x40}
      - {series: streamscan_sink_failures_total, values: 0+2x40}
      - {series: streamscan_recoveries_total, values: 0+1x40}
      - {series: streamscan_lost_positions_total, values: 1x40}
      - {series: 'streamscan_omitted_slices_total{cause="missing_records"}', values: 0x20 3x20}
      - {series: streamscan_warmup_ratio, values: 1x10 0.5x30}
      - {series: streamscan_undelivered_alerts_total, values: 0x20 1x20}
      - {series: streamscan_config_reload_failed, values: 1x40}
      - {series: streamscan_config_superseded, values: 1x40}
    promql_expr_test:
      - expr: count(count by (alertname) (ALERTS{alertstate="firing"}))
        eval_time: 40m
        exp_samples: [{labels: "{}", value: 16}]
  - name: a busy, healthy worker fires none
    interval: 1m
    input_series:
      - {series: 'up{job="streamscan"}', values: 1x40}
      - {series: streamscan_healthy, values: 1x40}
      - {series: streamscan_ready, values: 1x40}
      - {series: streamscan_lag_records, values: 900000-1000x40}
      - {series: streamscan_partition_holds_watermark, values: 1x40}
      - {series: streamscan_watermark_timestamp_seconds, values: 0+60x40}
      - {series: streamscan_lost_offsets_total, values: 0x40}
      - {series: streamscan_records_total, values: 0+1000x40}
      - {series: streamscan_rejected_records_total, values: 0+1x40}
      - {series: streamscan_dropped_records_total, values: 0+1x40}
      - {series: streamscan_sink_failures_total, values: 3x40}
      - {series: streamscan_recoveries_total, values: 1x40}
      - {series: streamscan_lost_positions_total, values: 0x40}
      - {series: 'streamscan_omitted_slices_total{cause="missing_records"}', values: 0x40}
      - {series: 'streamscan_omitted_slices_total{cause="period"}', values: 0+1x40}
      - {series: 'streamscan_omitted_slices_total{cause="warm_up"}', values: 0+1x40}
      - {series: streamscan_warmup_ratio, values: 0+0.02x40}
      - {series: streamscan_undelivered_alerts_total, values: 0x40}
      - {series: streamscan_config_reload_failed, values: 0x40}
      - {series: streamscan_config_superseded, values: 0x10 1x10 0x20}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 40m, exp_samples: []}
