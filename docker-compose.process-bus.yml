# Reads a real process bus in place of the simulated line. It needs Compose 2 or later, on Linux:
#   PROCESS_BUS=eth1 docker compose -f docker-compose.yml -f docker-compose.process-bus.yml up
# Compose warns that published ports are discarded: each service here binds to loopback itself.

x-on-host: &on-host
  network_mode: host
  extra_hosts: ["svpmu:127.0.0.1", "mosquitto:127.0.0.1", "prometheus:127.0.0.1"]

services:
  svpmu:
    <<: *on-host
    cap_add: [NET_RAW]
    environment:
      SVPMU_INTERFACE: ${PROCESS_BUS:?name the network interface, or two with a space for PRP}
      SVPMU_HOST: ${LISTEN_ON:-127.0.0.1}
    volumes:
      - ./deploy/compose/process-bus.toml:/etc/svpmu/svpmu.toml:ro

  replayer:
    profiles: [simulated]

  # These two follow, because only the host's network reaches the host's loopback.
  prometheus:
    <<: *on-host
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.size=1GB
      - --web.listen-address=127.0.0.1:9090

  grafana:
    <<: *on-host
    environment:
      GF_SERVER_HTTP_ADDR: 127.0.0.1
