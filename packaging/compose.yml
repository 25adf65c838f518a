# From the repository's top, with a .env from `baygate init` that also has the passwords below:
#   docker compose -f packaging/compose.yml --env-file .env up -d
# That runs one gateway with a local store. For two gateways on PostgreSQL, name them after `-d`: first second
name: baygate
x-gateway: &gateway
  build: {context: .., dockerfile: packaging/Dockerfile}
  env_file: ../.env
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 25s
  restart: unless-stopped
x-settings: &settings
  AMQP_URL: amqp://baygate:${RABBIT_PASSWORD:?letters and digits}@rabbitmq:5672/%2f
  BAYGATE_ADMIN__LISTEN: 0.0.0.0:8081
  BAYGATE_ADMIN__PASSWORD: ${ADMIN_PASSWORD:?for the console}
x-on-postgres: &on-postgres
  <<: *gateway
  profiles: [postgres]
  environment:
    <<: *settings
    BAYGATE_STORE__URL: postgres://baygate:${POSTGRES_PASSWORD:-}@postgres/baygate
  volumes: ["../config.toml:/etc/baygate/config.toml:ro"]
  depends_on: {postgres: {condition: service_healthy}, rabbitmq: {condition: service_started}}
services:
  # The ports are for a proxy with HTTPS on this machine.
  baygate:
    <<: *gateway
    environment: *settings
    ports: ["127.0.0.1:8080:8080", "127.0.0.1:8081:8081"]
    volumes: ["store:/var/lib/baygate", "../config.toml:/etc/baygate/config.toml:ro"]
  first:
    <<: *on-postgres
    ports: ["127.0.0.1:8080:8080", "127.0.0.1:8081:8081"]
  second:
    <<: *on-postgres
    ports: ["127.0.0.1:8082:8080", "127.0.0.1:8083:8081"]
  postgres:
    image: postgres:17
    profiles: [postgres]
    environment:
      POSTGRES_USER: baygate
      # Letters and digits.
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:-}
    healthcheck: {test: [CMD, pg_isready, -h, 127.0.0.1, -U, baygate], interval: 2s}
    volumes: ["database:/var/lib/postgresql/data"]
    restart: unless-stopped
  rabbitmq:
    image: rabbitmq:4
    # RabbitMQ finds its data by the host's name.
    hostname: rabbitmq
    environment:
      RABBITMQ_DEFAULT_USER: baygate
      RABBITMQ_DEFAULT_PASS: ${RABBIT_PASSWORD}
    ports: ["127.0.0.1:5672:5672"]
    volumes: ["broker:/var/lib/rabbitmq"]
    restart: unless-stopped
volumes: {store: {}, database: {}, broker: {}}
