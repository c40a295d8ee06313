ARG BUILDER=rust:1-bookworm
FROM ${BUILDER} AS build
WORKDIR /src
COPY . .
# Linked statically, so that the final image needs nothing else. Naming the target keeps that flag off the build scripts.
RUN target="$(rustc --print host-tuple)" \
    && RUSTFLAGS="-C target-feature=+crt-static" cargo build --release --locked --target "$target" \
    && cp "target/$target/release/hcran" /hcran \
    && rm -r target

FROM scratch
COPY --from=build /hcran /hcran
USER 65532:65532
ENTRYPOINT ["/hcran"]
