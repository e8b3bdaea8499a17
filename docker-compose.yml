# `docker compose up`: the service, fed by a simulated line, with a broker and monitoring.
# Nothing here has a password, so every port is published on loopback only.
# docs/deployment.md lists the addresses.

x-confined: &confined
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  logging:
    driver: json-file
    options: {max-size: 10m, max-file: "3"}

services:
  # It has no no-new-privileges, which could keep CAP_NET_RAW from it on a process bus.
  svpmu:
    <<: *confined
    build: &build
      context: .
      dockerfile: deploy/Dockerfile
    command: [serve, --config, /etc/svpmu/svpmu.toml, --record, /var/lib/svpmu]
    environment:
      SVPMU_HOST: 0.0.0.0
      SVPMU_BROKER: mqtt://mosquitto:1883
      SVPMU_HTTP_HOSTS: svpmu
      # For real-time priority, uncomment this and `ulimits`.
      # SVPMU_REALTIME_PRIORITY: "10"
    # ulimits: {rtprio: 10}
    volumes:
      - ./deploy/compose/simulated.toml:/etc/svpmu/svpmu.toml:ro
      - records:/var/lib/svpmu
    ports:
      - 127.0.0.1:8000:8000
      - 127.0.0.1:4712:4712
    depends_on: [mosquitto]

  replayer:
    <<: *confined
    build: *build
    entrypoint: [sh, -c]
    command:
      - >-
        svpmu synth reclose --nominal 50 --seconds 12 --sv-id Line1 --output /scratch/line.pcap
        && exec svpmu replay /scratch/line.pcap --loop --to mqtt://mosquitto:1883
    tmpfs: ["/scratch:size=32m,mode=1777"]
    security_opt: ["no-new-privileges:true"]
    healthcheck: {disable: true}
    depends_on: [mosquitto]

  mosquitto:
    <<: *confined
    image: eclipse-mosquitto:2.0.22
    user: "1883:1883"
    command: [mosquitto, -c, /mosquitto/config/mosquitto.conf]
    volumes:
      - ./deploy/mosquitto:/mosquitto/config:ro
    ports:
      - 127.0.0.1:1883:1883
      - 127.0.0.1:9001:9001
    security_opt: ["no-new-privileges:true"]

  prometheus:
    <<: *confined
    image: prom/prometheus:v3.5.0
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.size=1GB
    volumes:
      - ./deploy/prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
    ports:
      - 127.0.0.1:9090:9090
    security_opt: ["no-new-privileges:true"]

  grafana:
    <<: *confined
    image: grafana/grafana:12.1.1
    environment:
      # Anyone on this host may look, and there is no admin account with a known password.
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_AUTH_BASIC_ENABLED: "false"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/svpmu.json
      # A substation has no internet.
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_ANALYTICS_CHECK_FOR_PLUGIN_UPDATES: "false"
      GF_PLUGINS_PREINSTALL_DISABLED: "true"
    volumes:
      - ./deploy/grafana/provisioning:/etc/grafana/provisioning:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    tmpfs: [/tmp]
    ports:
      - 127.0.0.1:3000:3000
    security_opt: ["no-new-privileges:true"]
    depends_on: [prometheus]

volumes:
  records:
  prometheus:
  grafana:
