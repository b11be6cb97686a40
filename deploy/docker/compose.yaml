# A trial stack that replays five weeks of flights through Kafka in about five minutes:
#   docker compose -f deploy/docker/compose.yaml up --build
# Grafana is then at http://127.0.0.1:3000 and Prometheus at http://127.0.0.1:9090.
name: streamscan

x-streamscan: &streamscan
  build: {context: ../.., dockerfile: deploy/docker/Dockerfile}
  volumes:
    - ./streamscan.yaml:/etc/streamscan/streamscan.yaml:ro
    - ../../replay_data:/replay_data:ro
  depends_on:
    kafka: {condition: service_healthy}

services:
  kafka:
    image: apache/kafka:4.1.0
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_NUM_PARTITIONS: 3
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "localhost:9092", --list]
      interval: 10s
      retries: 12

  streamscan:
    <<: *streamscan
    restart: unless-stopped
    stop_grace_period: 40s
    ports: ["127.0.0.1:9464-9467:9464"]  # a range, so that `--scale streamscan=2` works

  feed:
    <<: *streamscan
    command: [publish, --config, /etc/streamscan/streamscan.yaml, --speed, "10000"]
    healthcheck: {disable: true}

  prometheus:
    image: prom/prometheus:v2.53.0
    volumes: ["../prometheus:/etc/prometheus:ro"]
    ports: ["127.0.0.1:9090:9090"]

  grafana:
    image: grafana/grafana:11.1.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/dashboards/streamscan.json
    volumes:
      - ../grafana/datasource.yaml:/etc/grafana/provisioning/datasources/datasource.yaml:ro
      - ../grafana/provider.yaml:/etc/grafana/provisioning/dashboards/provider.yaml:ro
      - ../grafana/dashboard.json:/etc/dashboards/streamscan.json:ro
    ports: ["127.0.0.1:3000:3000"]
