# From the repository's top: docker build -f packaging/Dockerfile -t baygate .
FROM rust:1.95-slim-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked

FROM debian:bookworm-slim
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /src/target/release/baygate /usr/local/bin/
RUN install -d -o 10001 -g 10001 -m 700 /var/lib/baygate
USER 10001:10001
WORKDIR /etc/baygate
ENV BAYGATE_STORE__DIR=/var/lib/baygate
VOLUME /var/lib/baygate
EXPOSE 8080
ENTRYPOINT ["baygate"]
CMD ["serve"]
