# Two replicas, NATS and Envoy. Plants connect to 127.0.0.1:50051 with the token.
#
#   export DDFC_TOKEN=$(openssl rand -hex 32)
#   docker compose -f server/deploy/compose.yaml up --build
name: ddfc

services:
  nats:
    image: nats:2.15-alpine
    command: [--config=/etc/ddfc/nats.conf, --store_dir=/data, --http_port=8222]
    volumes: [nats:/data, ./nats.conf:/etc/ddfc/nats.conf:ro]
    networks: [cluster]
    healthcheck:
      test: [CMD, wget, -q, --spider, "http://127.0.0.1:8222/healthz"]
      interval: 2s
    restart: unless-stopped

  ddfc-replicas:
    build: ../..
    image: ddfc
    deploy:
      replicas: 2
    environment:
      DDFC_CLUSTER: nats://nats:4222
      DDFC_TOKEN: ${DDFC_TOKEN:?set DDFC_TOKEN to a long random string}
      # No TLS inside the private network. The token is still checked.
      DDFC_INSECURE: "true"
    networks: [cluster]
    depends_on:
      nats: {condition: service_healthy}
    cap_drop: [ALL]
    restart: unless-stopped

  envoy:
    image: envoyproxy/envoy:v1.40.2
    volumes: [./envoy.yaml:/etc/envoy/envoy.yaml:ro]
    # Add TLS to the listener in envoy.yaml before publishing this beyond loopback.
    ports: ["127.0.0.1:50051:50051"]
    networks: [cluster, default]
    depends_on:
      ddfc-replicas: {condition: service_healthy}
    restart: unless-stopped

networks:
  cluster:
    internal: true

volumes:
  nats:
