# One image for nodes, conductors and the command line: `docker build -t pruw:0.3.0 .`

FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked --package pruw

FROM debian:bookworm-slim
# The roots are for nodes whose certificates are not pinned.
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/*
# A new volume takes its owner from the folder that it is mounted on.
RUN install -d -m 0700 -o 65532 -g 65532 /var/lib/pruw /etc/pruw-keys
COPY --from=build /source/target/release/pruw /usr/local/bin/pruw
USER 65532:65532
WORKDIR /var/lib/pruw
ENTRYPOINT ["pruw"]
CMD ["--help"]
