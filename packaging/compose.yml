# From the repository's top, with a .env from `baygate init` that also has the two passwords:
#   docker compose -f packaging/compose.yml --env-file .env up -d
name: baygate
services:
  baygate:
    build: {context: .., dockerfile: packaging/Dockerfile}
    env_file: ../.env
    environment:
      AMQP_URL: amqp://baygate:${RABBIT_PASSWORD:?letters and digits}@rabbitmq:5672/%2f
      BAYGATE_ADMIN__LISTEN: 0.0.0.0:8081
      BAYGATE_ADMIN__PASSWORD: ${ADMIN_PASSWORD:?for the console}
    # For a proxy with HTTPS on this machine.
    ports: ["127.0.0.1:8080:8080", "127.0.0.1:8081:8081"]
    volumes: ["store:/var/lib/baygate", "../config.toml:/etc/baygate/config.toml:ro"]
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    stop_grace_period: 25s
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
volumes: {store: {}, broker: {}}
