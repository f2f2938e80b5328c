# The `mra` shell, which starts as a worker. docs/cluster.md has its use.
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked -p mra-cli

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates curl \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /source/target/release/mra /usr/local/bin/mra
USER 65534:65534
EXPOSE 7700
HEALTHCHECK CMD ["curl", "--fail", "--silent", "http://127.0.0.1:7700/health"]
ENTRYPOINT ["mra"]
CMD ["worker", "--listen", "0.0.0.0:7700"]
