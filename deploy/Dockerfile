# From the root of the repository:
#   docker build -f deploy/Dockerfile --build-arg VERSION=$(git describe --tags --always) -t idemesh .

FROM --platform=$BUILDPLATFORM golang:1.26.8-alpine AS build
WORKDIR /src
COPY . .
ARG TARGETOS TARGETARCH VERSION=devel
RUN --mount=type=cache,target=/go/pkg/mod --mount=type=cache,target=/root/.cache/go-build \
    CGO_ENABLED=0 GOOS=$TARGETOS GOARCH=$TARGETARCH \
    go build -trimpath -ldflags "-s -w -X main.version=$VERSION" -o /out/ ./cmd/idemesh ./deploy/compose/payments

# Alpine brings the certificate authorities, and a wget for health checks.
FROM alpine:3.22.2 AS runtime
USER 65532:65532

# The sample application of docker-compose.multiregion.yml.
FROM runtime AS payments
COPY --from=build /out/payments /usr/local/bin/payments
EXPOSE 3000
ENTRYPOINT ["payments"]

FROM runtime AS idemesh
COPY --from=build /out/idemesh /usr/local/bin/idemesh
COPY LICENSE /usr/share/licenses/idemesh/LICENSE
ENV IDEMESH_CONFIG=/etc/idemesh/idemesh.yaml
EXPOSE 7070 7946/tcp 7946/udp 8080
ENTRYPOINT ["idemesh"]
CMD ["run"]
