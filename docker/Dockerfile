# From the top of the checkout: docker build -f docker/Dockerfile -t hvi .
FROM debian:trixie-slim

COPY docker/packages.txt /tmp/packages.txt
RUN apt-get update \
 && xargs apt-get install --yes --no-install-recommends < /tmp/packages.txt \
 && rm -rf /var/lib/apt/lists/* /tmp/packages.txt
RUN useradd --create-home --uid 1000 hvi

USER hvi
COPY --chown=hvi . /home/hvi/hvi_dolfinx
WORKDIR /home/hvi/hvi_dolfinx
RUN PIP_NO_CACHE_DIR=1 make setup

# One machine needs no network transport, and UCX fails on devices that a container may not open.
ENV PATH=/home/hvi/hvi_dolfinx/.venv/bin:$PATH UCX_TLS=self,sm,tcp
CMD ["hvi", "--help"]
