# From the repository's root: docker build -f deploy/image/Dockerfile -t sidegate .
FROM rust:1.95-slim-bookworm AS build
# With 0 the build takes less than half the time, and requests cost more.
ARG PROFILE_GUIDED=1
# Where rustup has no network, the build goes on without a profile and says so.
RUN [ "$PROFILE_GUIDED" = 0 ] || rustup component add llvm-tools || true
WORKDIR /src
COPY . .
# The caches keep the dependencies built between edits.
RUN --mount=type=cache,target=/usr/local/cargo/registry --mount=type=cache,target=/src/target,sharing=locked \
    tests/training/build.sh \
    && deploy/image/assemble-root.sh target/profiled/sidegate /root-fs \
    && mkdir /empty

FROM scratch
COPY --from=build /root-fs /
# The only place that is written to, so the root can be read-only.
COPY --from=build --chown=65532:65532 /empty /data
USER 65532:65532
WORKDIR /data
ENV SIDEGATE_CONFIG=/etc/sidegate/sidegate.toml STATE_DIRECTORY=/data
EXPOSE 4180 4181
HEALTHCHECK --interval=10s --timeout=5s CMD ["/sidegate", "healthcheck"]
ENTRYPOINT ["/sidegate"]
CMD ["serve"]
