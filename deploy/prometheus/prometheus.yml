global:
  scrape_interval: 15s

rule_files: [rules.yml]

scrape_configs:
  - job_name: streamscan
    dns_sd_configs:  # finds every worker behind the name
      - {names: [streamscan], type: A, port: 9464}
