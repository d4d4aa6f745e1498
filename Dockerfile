FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN MAKEFILES='' CARGO_PROFILE_RELEASE_LTO=thin cargo build --release --locked --package kwitness

FROM debian:bookworm-slim
# The roots that TLS to brokers and collectors trusts when no CA is configured.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /src/target/release/kwitness /usr/local/bin/
RUN install --directory --owner=65532 --group=65532 --mode=700 /var/lib/kwitness /var/log/kwitness
USER 65532:65532
EXPOSE 9190 9192
ENTRYPOINT ["kwitness"]
CMD ["run", "--config", "/etc/kwitness/kwitness.yaml"]
