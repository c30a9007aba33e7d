# From the top of a checkout:
#   docker build -f deploy/Dockerfile -t pcnode .
# With a Linux binary at bin/pcnode, or at pcnode as in an archive, and no other image:
#   docker build -f deploy/Dockerfile -t pcnode --target prebuilt .
ARG GO_IMAGE=golang:1.26

FROM scratch AS base
# Without a shell, copying a file is the way to make a directory that the user owns.
# A new volume takes its owner from here.
COPY --chown=65532:65532 deploy/.keep /etc/pcnode/
COPY --chown=65532:65532 deploy/.keep /var/lib/pcnode/
COPY --chown=65532:65532 deploy/.keep /tmp/
USER 65532:65532
ENV PCNODE_DATA_DIR=/var/lib/pcnode/store
ENTRYPOINT ["/usr/local/bin/pcnode"]
CMD ["serve"]

# The classic builder runs every stage up to its target. So this one comes before
# the one that needs Go, and uses patterns that may match nothing.
FROM base AS prebuilt
COPY deploy/.keep pcnod[e] bin/pcnod[e] /usr/local/bin/

FROM ${GO_IMAGE} AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG VERSION
RUN CGO_ENABLED=0 go build -trimpath -buildvcs=false -o /out/usr/local/bin/pcnode \
        -ldflags "-s -w -X $(go list -m)/internal/base/version.stamp=${VERSION}" ./cmd/pcnode \
    && roots=/etc/ssl/certs/ca-certificates.crt \
    && if [ -f $roots ]; then install -D -m 644 $roots /out$roots; fi

FROM base
COPY --from=build /out/ /
